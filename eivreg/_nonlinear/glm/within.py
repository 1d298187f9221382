"""Poisson regression within the levels of one absorbed factor."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from eivreg._data.effects.fixed_effects import FixedEffects
from eivreg._engine.equations.equations import Point
from eivreg._nonlinear.equations import AllTerms, Joint
from eivreg._nonlinear.readings import Readings
from eivreg._types import Array, Indices


@dataclass(frozen=True)
class _WithinLevels(Joint):
    levels: Indices

    @classmethod
    def of(cls, readings: Readings) -> Self:
        rows = readings.predictor.rows.in_memory("absorb()")
        assert isinstance(rows.effects, FixedEffects)
        return cls(rows, readings, rows.whole(), rows.effects.factors[0])

    def _sums(self, values: Array) -> Array:
        if values.ndim == 1:
            return np.asarray(np.bincount(self.levels, values), float)
        return np.array([self._sums(each) for each in values])

    def for_predictions(self, coefficients: Array) -> dict[str, Any]:
        """Each level's multiplicative effect: its sum of y over that of exp(offset + b'x), x
        demeaned.
        """
        (cases,) = self.readings.cases(self.whole)
        q = coefficients @ cases.errors.times(coefficients) if cases.errors else 0
        expected = np.exp(cases.eta(coefficients) - q / 2)
        observed = self._sums(cases.weights * cases.y)
        return {"effects": observed / self._sums(cases.weights * expected)}


class ConditionalPoisson(_WithinLevels):
    """The likelihood given each level's total, which is also that with a dummy for each."""

    def terms(self, point: Point) -> AllTerms:
        cases, levels = self.readings.recorded(self.whole), self.levels
        weights, relative = cases.weights, np.exp(cases.eta(point.coefficients))
        sizes = self._sums(weights * relative)
        mean = relative * (self._sums(weights * cases.y) / sizes)[levels]
        w = cases.design - (self._sums(cases.design * (weights * relative)) / sizes)[:, levels]
        return AllTerms(
            w @ (weights * (cases.y - mean)),
            lambda: -(w * (weights * mean)) @ w.T,
            lambda: w * (cases.y - mean),
            lambda: w * np.sqrt(mean),
        )


class PairwisePoisson(_WithinLevels):
    """The sum over pairs of a level's rows of y_i exp((eta_j - eta_i) / 2) (x_i - x_j), corrected.

    With g = y exp(-eta/2 - q/8), h = exp(eta/2 - q/8), u = w + s/2 and v = w - s/2, a level of T
    rows has the score (sum gu sum h - sum g sum hv - sum ghs) / T. Its rows share that score.
    """

    def terms(self, point: Point) -> AllTerms:
        (cases,), b = self.readings.cases(self.whole, point.share), point.coefficients
        errors, weights, levels = cases.errors, cases.weights, self.levels
        s = errors.times(b) if errors else np.zeros((len(b), 1))
        eta, u, v = cases.eta(b), cases.design + s / 2, cases.design - s / 2
        g = weights * cases.y * np.exp(-eta / 2 - b @ s / 8)
        h = weights * np.exp(eta / 2 - b @ s / 8)
        sizes = self._sums(weights)
        mean_hv = self._sums(h * v) / sizes
        # Each row is paired with all rows of its level. `own` takes out its pair with itself.
        first, second = g * (self._sums(h) / sizes)[levels], h * (self._sums(g) / sizes)[levels]
        own = g * h / sizes[levels]
        scores = first * u - g * mean_hv[:, levels] - own * s

        def jacobian() -> Array:
            both = self._sums(g * u) @ mean_hv.T
            total = both + both.T - (u * first) @ u.T - (v * second) @ v.T
            if errors:
                total += (s * own) @ np.broadcast_to(s, u.shape).T
                total += errors.total(first + second - 2 * own)
            return total / 2

        return AllTerms(
            scores.sum(axis=1),
            jacobian,
            lambda: (self._sums(scores) / sizes)[:, levels],
            lambda: cases.design * np.sqrt((first + second) / (2 * weights)),
        )
