"""The form in which an estimator states its equations."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from eivreg._data.rows.blocks import MemoryRows, Rows, Scorer
from eivreg._data.rows.tally import Tally
from eivreg._types import Array

# Of a central difference, in working units.
STEP = 1e-5


class Point(NamedTuple):
    coefficients: Array
    # How much of the errors the equations allow for. At 0 they are the score of a likelihood.
    share: float = 1.0


class Nuisance(NamedTuple):
    """Something estimated that the equations take as given, such as an error's variance."""

    # The equations with the figure moved by so many units.
    moved: Callable[[float], "Equations"]
    # Each row's influence on it. Without one it comes from other data, and its unit is its
    # standard error.
    influence: Scorer | None


class Equations(ABC):
    """The weighted mean of the rows' scores is zero. Coefficients are in working units."""

    rows: Rows
    # The first stride from the naive fit to the root. Equations with a single root may take 1.
    stride = 0.25

    @abstractmethod
    def scores(self, point: Point) -> Scorer: ...

    @abstractmethod
    def effective(self, point: Point) -> Scorer:
        """The regressors that set a row's leverage."""

    def start(self) -> Array:
        """Coefficients from which `roots` looks for the naive fit."""
        raise NotImplementedError

    def nuisances(self) -> Sequence[Nuisance]:
        return ()

    @property
    def has_pilot(self) -> bool:
        """Whether the root on some of the rows is a good start for that on all."""
        return False

    def on(self, rows: MemoryRows) -> "Equations":
        """The same equations on the rows of a pilot."""
        raise NotImplementedError

    def at_root(self, point: Point) -> tuple[Tally[tuple[Array, Array]], Scorer, Scorer]:
        """All that the influence needs, for equations that can save work by giving it at once."""
        return self.linearised(point), self.scores(point), self.effective(point)

    def mean(self, point: Point) -> Tally[Array]:
        scores, nobs = self.scores(point), self.rows.nobs
        return Tally(
            self.rows, lambda block: block.weighted(scores(block)).sum(axis=1), lambda s: s / nobs
        )

    def directions(self, point: Point) -> Array:
        """Its columns are moves of the coefficients that each change the scores by about 1."""
        return np.eye(len(point.coefficients))

    def linearised(self, point: Point) -> Tally[tuple[Array, Array]]:
        """The mean score and its derivative, by differences unless the estimator knows it."""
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
    return Tally.of_all([at(STEP), at(-STEP)]).then(lambda ends: (ends[0] - ends[1]) / (2 * STEP))
