"""Equations whose scores are each of one row, so that they run on any blocks of rows."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import starmap
from typing import Self

import numpy as np

from eivreg._data.rows.blocks import Block, MemoryRows, Rows, Scorer, add
from eivreg._data.rows.tally import Tally
from eivreg._engine.equations.equations import Equations, Nuisance, Point
from eivreg._nonlinear.glm.scores import Score, ScoreTerms
from eivreg._nonlinear.readings import Cases, Readings
from eivreg._types import Array


@dataclass(frozen=True)
class OnReadings(Equations):
    """Equations in regressors whose errors may have been estimated."""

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


@dataclass(frozen=True)
class RowWise(OnReadings):
    score: Score
    stride: float = 0.25
    has_jacobian: bool = True

    @property
    def has_pilot(self) -> bool:
        return True

    def on(self, rows: MemoryRows) -> Self:
        return replace(self, rows=rows)

    def _terms(self, block: Block, point: Point) -> Iterator[tuple[Cases, ScoreTerms]]:
        for cases in self.readings.cases(block, point.share):
            # A step that overflows is refused by its result.
            with np.errstate(all="ignore"):
                terms = self.score(cases, point)
            yield cases, terms

    def _shared(self, block: Block, point: Point) -> list[tuple[Cases, ScoreTerms]]:
        """The same, computed once for all the sums of a pass."""
        key = id(self), point.share, point.coefficients.tobytes()
        if key not in block.shared:
            # A block that held itself would outlive its pass.
            bare, found = Block(block.rows, block.span, block.size), self._terms(block, point)
            block.shared[key] = [(cases._replace(block=bare), terms) for cases, terms in found]
        return block.shared[key]

    def scores(self, point: Point) -> Scorer:
        return lambda block: reduce(
            add, (cases.counted(terms.scores) for cases, terms in self._shared(block, point))
        )

    def effective(self, point: Point) -> Scorer:
        return lambda block: reduce(
            add, (cases.counted(terms.effective()) for cases, terms in self._shared(block, point))
        )

    def mean(self, point: Point) -> Tally[Array]:
        def total(block: Block) -> Array:
            with np.errstate(all="ignore"):
                return reduce(add, (t.scores @ c.weights for c, t in self._terms(block, point)))

        return Tally(self.rows, total, lambda found: found / self.rows.nobs)

    def linearised(self, point: Point) -> Tally[tuple[Array, Array]]:
        if not self.has_jacobian:
            return super().linearised(point)

        def of_case(cases: Cases, terms: ScoreTerms) -> tuple[Array, Array]:
            assert terms.jacobian is not None
            weights = cases.weights
            with np.errstate(all="ignore"):
                return terms.scores @ weights, terms.jacobian(weights)

        return Tally(
            self.rows,
            lambda block: reduce(add, starmap(of_case, self._shared(block, point))),
            lambda found: (found[0] / self.rows.nobs, found[1] / self.rows.nobs),
        )

    def start(self) -> Array:
        """The fit of a constant, as far as the exact regressors can give it."""

        def sums(block: Block) -> Array:
            cases = self.readings.recorded(block)
            baseline = np.broadcast_to(cases.distribution.baseline(cases.offset), block.size)
            return np.vstack([cases.y, baseline, cases.design]) @ cases.weights

        mean, baseline, *totals = self.rows.sum(sums) / self.rows.nobs
        is_exact = np.arange(len(totals)) < self.readings.predictor.n_controls
        return self.readings.distribution.constant(mean, baseline) * np.array(totals) * is_exact
