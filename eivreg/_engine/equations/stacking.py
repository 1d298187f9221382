"""From a root to an estimate, with the nuisance parameters' equations stacked on its own.

Let J be the mean derivative of the scores in the coefficients, and G that in the nuisance
parameters. A row's influence is -J^-1 (its score + G times its influence on those parameters).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from eivreg._data.algebra.coordinates import Coordinates
from eivreg._data.rows.blocks import Block, Scorer, cross_products
from eivreg._data.rows.tally import Tally
from eivreg._engine.equations.equations import Equations, Nuisance, Point, derivative
from eivreg._engine.estimate import Estimate, LeaveOut, OwnCovariance, Words
from eivreg._types import Array


@dataclass(frozen=True)
class Root:
    """A solution of estimating equations, with what its covariance needs."""

    coefficients: Array
    influence: Scorer
    # A square root of the covariance that nuisance parameters from external data add.
    external: Array
    # The information -J, and the effective regressors with their mean cross-products.
    information: Array
    effective: tuple[Scorer, Array]

    def estimate(self, coordinates: Coordinates, words: Words, nonrobust: str = "") -> Estimate:
        """The estimate. `nonrobust` is the reason if the inverse information is invalid."""
        formula = nonrobust or (lambda: np.linalg.inv(self.information) / coordinates.nobs)
        external = (lambda: self.external) if self.external.size else None
        return Estimate(
            coordinates,
            self.coefficients,
            self.influence,
            words,
            own_covariance=OwnCovariance({"nonrobust": formula}, external),
            leave_out=LeaveOut(lambda: self.effective),
        )


def stacked(every: Sequence[Equations], points: Sequence[Point]) -> list[Root]:
    """The root of each set of equations with its influence function, all in one pass."""
    return Tally.of_all([_root(*pair) for pair in zip(every, points, strict=True)]).take()


def _mean_at(nuisance: Nuisance, point: Point, step: float) -> Tally[Array]:
    return nuisance.moved(step).mean(point)


def _root(equations: Equations, point: Point) -> Tally[Root]:
    rows, nuisances = equations.rows, equations.nuisances() if point.share else ()
    linearised, scores, effective = equations.at_root(point)
    influences = [each.influence for each in nuisances if each.influence]
    is_own = np.array([each.influence is not None for each in nuisances], bool)

    def squares(block: Block) -> Array:
        weights = block.weights
        return cross_products(effective(block) * (1 if weights is None else np.sqrt(weights)))

    def finish(totals: tuple[tuple[tuple[Array, Array], list[Array]], Array]) -> Root:
        ((_, jacobian), derivatives), gram = totals
        bread = np.linalg.inv(-jacobian)
        through = bread @ np.reshape(derivatives, (len(nuisances), len(bread))).T

        def influence(block: Block) -> Array:
            own = bread @ scores(block)
            if influences:
                own += through[:, is_own] @ np.vstack([each(block) for each in influences])
            return own

        external = through[:, ~is_own]
        return Root(point.coefficients, influence, external, -jacobian, (effective, gram))

    moved = Tally.of_all([derivative(partial(_mean_at, each, point)) for each in nuisances])
    gram = Tally(rows, squares, lambda total: total / rows.nobs)
    return linearised.beside(moved).beside(gram).then(finish)
