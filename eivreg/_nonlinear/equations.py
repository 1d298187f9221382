"""Estimating equations in the regressors that a `Readings` gives."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from eivreg._data.rows.blocks import Block, Rows, Scorer
from eivreg._data.rows.tally import Tally
from eivreg._engine.equations.equations import Equations, Nuisance, Point
from eivreg._nonlinear.readings import Readings
from eivreg._types import Array


@dataclass(frozen=True)
class OnReadings(Equations):
    """Equations in regressors whose errors may have nuisance parameters."""

    rows: Rows
    readings: Readings

    def nuisances(self) -> Sequence[Nuisance]:
        return [
            Nuisance(partial(self._moved, moved), influence)
            for moved, influence in self.readings.nuisances()
        ]

    def _moved(self, moved: Callable[[float], Readings], step: float) -> Self:
        return replace(self, readings=moved(step))

    def start(self) -> Array:
        return np.zeros(len(self.readings.predictor.basis))

    def for_predictions(self, coefficients: Array) -> dict[str, Any]:
        """Plain data that predictions need beside the coefficients, such as a baseline hazard."""
        return {}


class AllTerms(NamedTuple):
    """The weighted sum of the scores, and functions that compute the rest when it is needed."""

    total: Array
    jacobian: Callable[[], Array]
    # These two are for all rows, in the sample's order.
    scores: Callable[[], Array]
    effective: Callable[[], Array]


@dataclass(frozen=True)
class Joint(OnReadings):
    """Equations in which a row's score depends on other rows, so that all are computed at once."""

    # All rows, in the order that suits the equations. It keeps their regressors between steps.
    whole: Block

    @abstractmethod
    def terms(self, point: Point) -> AllTerms: ...

    def _moved(self, moved: Callable[[float], Readings], step: float) -> Self:
        # The moved readings get a cache of their own, so that their values are not reused.
        whole = replace(self.whole, shared=dict(self.whole.shared))
        return replace(self, readings=moved(step), whole=whole)

    def scores(self, point: Point) -> Scorer:
        return self.at_root(point)[1]

    def effective(self, point: Point) -> Scorer:
        return self.at_root(point)[2]

    def at_root(self, point: Point) -> tuple[Tally[tuple[Array, Array]], Scorer, Scorer]:
        terms = self.terms(point)
        scores, effective = terms.scores(), terms.effective()
        return self._linearised(terms), lambda b: scores[:, b.span], lambda b: effective[:, b.span]

    def mean(self, point: Point) -> Tally[Array]:
        mean = self.terms(point).total / self.rows.nobs
        return Tally.without_pass(lambda: mean)

    def linearised(self, point: Point) -> Tally[tuple[Array, Array]]:
        return self._linearised(self.terms(point))

    def _linearised(self, terms: AllTerms) -> Tally[tuple[Array, Array]]:
        found = terms.total / self.rows.nobs, terms.jacobian() / self.rows.nobs
        return Tally.without_pass(lambda: found)
