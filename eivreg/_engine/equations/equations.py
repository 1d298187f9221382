"""The form in which an estimator states its equations."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from eivreg._data.rows.blocks import MemoryRows, Rows, Scorer
from eivreg._data.rows.tally import Tally
from eivreg._types import Array

# The step of a central difference, in working units.
DIFFERENCE_STEP = 1e-5


class Point(NamedTuple):
    """Coefficients at which equations are evaluated."""

    coefficients: Array
    # The share of the measurement error that the equations correct for. At 0 they are the score of
    # the naive likelihood, and at 1 they are fully corrected.
    share: float = 1.0


class Nuisance(NamedTuple):
    """A nuisance parameter: an estimate, such as an error variance, that the equations use."""

    # Returns the equations with this parameter moved by so many units.
    moved: Callable[[float], "Equations"]
    # Its influence function. None means that it was estimated from external data, and its unit is
    # then its standard error.
    influence: Scorer | None


class Equations(ABC):
    """Estimating equations: the weighted mean of the rows' scores is zero at the estimate.

    A subclass gives `scores` and `effective`, and `start` if `roots` is to find its naive fit.
    """

    rows: Rows
    # The first step in `Point.share` from the naive fit. Equations with a single root may take 1.
    stride = 0.25

    @abstractmethod
    def scores(self, point: Point) -> Scorer:
        """The function that gives each row's unweighted score at this point."""

    @abstractmethod
    def effective(self, point: Point) -> Scorer:
        """The effective regressors, whose cross-products set each row's leverage for HC3."""

    def start(self) -> Array:
        """Coefficients from which `roots` looks for the naive fit."""
        raise NotImplementedError

    def nuisances(self) -> Sequence[Nuisance]:
        return ()

    @property
    def has_pilot(self) -> bool:
        """Whether the root on a pilot subsample is a good start for the root on all rows."""
        return False

    def on(self, rows: MemoryRows) -> "Equations":
        """The same equations on the rows of a pilot subsample."""
        raise NotImplementedError

    def at_root(self, point: Point) -> tuple[Tally[tuple[Array, Array]], Scorer, Scorer]:
        """The Jacobian, the scores and the effective regressors, which a subclass may share."""
        return self.linearised(point), self.scores(point), self.effective(point)

    def mean(self, point: Point) -> Tally[Array]:
        scores, nobs = self.scores(point), self.rows.nobs
        return Tally(
            self.rows, lambda block: block.weighted(scores(block)).sum(axis=1), lambda s: s / nobs
        )

    def directions(self, point: Point) -> Array:
        """Directions for finite differences: each column changes the scores by about 1."""
        return np.eye(len(point.coefficients))

    def linearised(self, point: Point) -> Tally[tuple[Array, Array]]:
        """The mean score and its Jacobian, by finite differences unless a subclass knows it."""
        coefficients, directions = point.coefficients, self.directions(point)
        columns = [
            derivative(
                lambda step, unit=unit: self.mean(  # type: ignore[misc]
                    point._replace(coefficients=coefficients + step * unit)
                )
            )
            for unit in directions.T
        ]
        return Tally.of_all([self.mean(point), *columns]).then(
            lambda found: (found[0], np.linalg.solve(directions.T, found[1:]).T)
        )


def derivative(at: Callable[[float], Tally[Array]]) -> Tally[Array]:
    return Tally.of_all([at(DIFFERENCE_STEP), at(-DIFFERENCE_STEP)]).then(
        lambda ends: (ends[0] - ends[1]) / (2 * DIFFERENCE_STEP)
    )
