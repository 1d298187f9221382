"""Equations in which a row's score depends on other rows, so that all are computed at once."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from eivreg._data.rows.blocks import Block, Scorer
from eivreg._data.rows.tally import Tally
from eivreg._engine.equations.equations import Point
from eivreg._nonlinear.equations import OnReadings
from eivreg._nonlinear.readings import Readings
from eivreg._types import Array


class AllTerms(NamedTuple):
    """The weighted sum of the scores, and what computes the rest for those who need it."""

    total: Array
    jacobian: Callable[[], Array]
    # Of all rows, in the sample's order.
    scores: Callable[[], Array]
    effective: Callable[[], Array]


@dataclass(frozen=True)
class Joint(OnReadings):
    # All rows, in the order that suits the equations. It keeps their regressors between steps.
    whole: Block

    @abstractmethod
    def terms(self, point: Point) -> AllTerms: ...

    def _moved(self, moved: Callable[[float], Readings], step: float) -> Self:
        # What the moved readings compute must not outlive them.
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
