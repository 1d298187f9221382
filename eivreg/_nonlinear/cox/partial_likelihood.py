"""The score of Cox's partial likelihood, and its conditional form (Tsiatis and Davidian 2001).

A row has the readings w, with the error covariance S. For the coefficients b, let s = S b, and let
q = b'S b be the error variance of the linear predictor; without error both are 0. The row's risk is
r = exp(b'w - q/2), and at its own event r* = r exp(q) and w* = w + s. For the k-th of d tied
events, f is k/d under Efron's rule and 0 under Breslow's, and the denominator is

    D = sum(at risk) r - f sum(tied) r + sum(tied) (r* - r) / d,

with N the same of r w and r* w*. The score is the sum over the events of w* - N/D.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple, Self

import numpy as np

from eivreg._data.effects.demeaning import before_demeaning
from eivreg._data.rows.blocks import Block, MemoryRows, Rows, weighted_products
from eivreg._engine.equations.equations import Point
from eivreg._nonlinear.cox.risk_sets import STRATUM_KEY, TIME, RiskSets
from eivreg._nonlinear.equations import AllTerms, Joint
from eivreg._nonlinear.readings import Cases, Readings
from eivreg._types import Array

# With more strata, a pilot subsample would leave each too few rows.
_MAX_STRATA_FOR_PILOT = 200


class _Risks(NamedTuple):
    """For one supposed true class: r and s for each row, and r* and w* for each event."""

    cases: Cases
    r: Array
    s: Array
    own_r: Array
    own_w: Array


@dataclass(frozen=True)
class PartialLikelihood(Joint):
    """The score of the partial likelihood, or its conditional form if it `corrects`."""

    sets: RiskSets
    is_efron: bool
    # For each event: the size d of its tied set, its fraction f, and the mean weight in that set.
    ties: Array
    fractions: Array
    tied_weights: Array
    # Whether to correct for the errors. If not, S is a calibration's Var(x | w).
    corrects: bool = True
    stride: float = 0.25

    @classmethod
    def of(cls, rows: Rows, readings: Readings, is_efron: bool) -> Self:
        sets = RiskSets.of(rows)
        (counts, places), whole = sets.places(), rows.part(sets.order).whole()
        event_weights = sets.tied(whole.weighted(np.ones(whole.size))[sets.events]) / counts
        # Efron's rule takes k/d of the tied events out of the risk set of the k-th. Breslow's: 0.
        fractions = places / counts if is_efron else np.zeros(len(counts))
        return cls(rows, readings, whole, sets, is_efron, counts, fractions, event_weights)

    @property
    def has_pilot(self) -> bool:
        return sum(count for _, count, _ in self.sets.runs) <= _MAX_STRATA_FOR_PILOT

    def on(self, rows: MemoryRows) -> Self:
        equations = self.of(rows, self.readings, self.is_efron)
        return replace(equations, corrects=self.corrects, stride=self.stride)

    def _risks(self, cases: Cases, b: Array) -> _Risks:
        errors, events = cases.errors if self.corrects else None, self.sets.events
        s = errors.times(b) if errors else np.zeros((len(b), 1))
        r, own_s = cases.weights * np.exp(cases.eta(b) - b @ s / 2), s
        if s.shape[1] > 1:
            own_s = s.take(events, 1)
        own_w = cases.design.take(events, 1)
        own_w += own_s
        return _Risks(cases._replace(errors=errors), r, s, r[events] * np.exp(b @ own_s), own_w)

    def _over_sets(self, of_rows: Array, own: Array) -> Array:
        """Each event's denominator D, from the rows' r and the events' r*. Efron's rule is here."""
        sets = self.sets
        totals, at_event = sets.at_risk(of_rows), of_rows[sets.events]
        if not sets.has_ties:
            return totals + (own - at_event)
        return totals - self.fractions * sets.tied(at_event) + sets.tied(own - at_event) / self.ties

    def _over_times(self, values: Array) -> tuple[Array, Array]:
        """The derivative of sum(`values` times D) in each row's r, and in each event's r*."""
        sets = self.sets
        of_rows, own = sets.so_far(values), sets.tied(values) / self.ties
        of_rows[sets.events] -= sets.tied(values * self.fractions) + own
        return of_rows, own

    def terms(self, point: Point) -> AllTerms:
        """The score and its Jacobian. They are built a regressor at a time, to save memory."""
        b, sets, events = point.coefficients, self.sets, self.sets.events
        risks = [self._risks(each, b) for each in self.readings.cases(self.whole, point.share)]
        r, own_r = _sum(each.r for each in risks), _sum(each.own_r for each in risks)
        event_weights = [each.cases.weights[events] for each in risks]

        def times(j: int) -> tuple[Array, Array]:
            own = _sum(each.own_r * each.own_w[j] for each in risks)
            return _sum(each.r * each.cases.design[j] for each in risks), own

        sizes, means = self._over_sets(r, own_r), np.empty((len(b), len(events)))
        # Under misclassification some weights are negative, so a small risk set's sum may be too.
        sizes[sizes <= 0] = np.nan
        for j in range(len(b)):
            np.divide(self._over_sets(*times(j)), sizes, out=means[j])
        hazards = self.tied_weights / sizes

        def jacobian() -> Array:
            cumulated, own = self._over_times(hazards)
            total = weighted_products(means, self.tied_weights, means)
            for (cases, risk, s, own_risk, own_w), weight in zip(risks, event_weights, strict=True):
                total -= weighted_products(cases.design, cumulated * risk, cases.design)
                total -= weighted_products(own_w, own * own_risk, own_w)
                if cases.errors is None:
                    continue
                counted = np.zeros(len(risk))
                counted[events] = weight - own * own_risk
                total += cases.errors.total(counted)
                # The derivative of r is r (w - s).
                for j in range(cases.errors.n_controls, len(b)):
                    total[:, j] += cases.design @ (cumulated * risk * s[j])
                    total[:, j] -= means @ (hazards * self._over_sets(risk * s[j], 0 * own))
            return total

        def score(j: int, cumulated: Array, own: Array) -> Array:
            (of_rows, of_events), (rw, own_rw) = self._over_times(hazards * means[j]), times(j)
            found, centre = of_rows * r - cumulated * rw, sets.tied(means[j]) / self.ties
            observed = _sum(
                m * (each.own_w[j] - centre) for m, each in zip(event_weights, risks, strict=True)
            )
            found[events] += observed + of_events * own_r - own * own_rw
            return found

        def scores() -> Array:
            both = self._over_times(hazards)
            weights = self.whole.weighted(np.ones(len(r)))
            return self._unsorted(len(b), lambda j: score(j, *both) / weights)

        def effective() -> Array:
            cumulated = np.maximum(sets.so_far(hazards), 1e-300)
            w = self.readings.recorded(self.whole).design
            roots = np.sqrt(np.maximum(cumulated * r, 0) / self.whole.weighted(np.ones(len(r))))
            return self._unsorted(
                len(b), lambda j: (w[j] - sets.so_far(hazards * means[j]) / cumulated) * roots
            )

        observed = _sum(each.own_w @ m for m, each in zip(event_weights, risks, strict=True))
        return AllTerms(observed - means @ self.tied_weights, jacobian, scores, effective)

    def _unsorted(self, count: int, column: Callable[[int], Array]) -> Array:
        found = np.empty((count, self.whole.size))
        for j in range(count):
            np.take(column(j), self.sets.places_of_rows, out=found[j], mode="clip")
        return found

    def _mean_risks(self, coefficients: Array) -> Array:
        risks = np.zeros(self.whole.size)
        for cases in self.readings.cases(self.whole):
            q = coefficients @ cases.errors.times(coefficients) if cases.errors else 0
            # Measurement error inflates a row's mean risk, as does a calibration's Var(x | w).
            risks += cases.weights * np.exp(
                cases.eta(coefficients) + (-q if self.corrects else q) / 2
            )
        return risks

    def hazards(self, coefficients: Array) -> Array:
        """Breslow's step of the baseline hazard at each event, at working regressors of 0."""
        totals = self.sets.at_risk(self._mean_risks(coefficients))
        return self.tied_weights / np.where(totals > 0, totals, np.inf)

    def for_predictions(self, coefficients: Array) -> dict[str, Any]:
        return {"baseline": self._baseline(coefficients)}

    def _baseline(self, coefficients: Array) -> dict[str, Any]:
        """The baseline hazard as plain data, from which `predict_survival` works.

        For each stratum it holds the key, the x'b at which the hazard applies, the last time, and
        the position of the first event. For each event it holds the time and the hazard's step.
        """
        rows, predictor, events = self.whole.rows, self.readings.predictor, self.sets.events
        times = rows.extras[TIME]
        keys = rows.extras.get(STRATUM_KEY, np.zeros(rows.nobs, np.uint64))
        firsts = np.flatnonzero(np.r_[True, keys[1:] != keys[:-1]])
        some = rows.take(firsts)
        raw = (
            before_demeaning(some)
            .raw()
            .collect(Block.values)[list(predictor.regression.layout.coefficients)]
        )
        return {
            "keys": keys[firsts],
            "centres": predictor.params(coefficients) @ raw
            - coefficients @ some.collect(predictor.design),
            "ends": np.maximum.reduceat(times, firsts),
            "starts": np.searchsorted(events, [*firsts, rows.nobs]),
            "times": times[events],
            "steps": self.hazards(coefficients),
        }

    def residuals(self, coefficients: Array) -> Array:
        """The martingale residuals, in the sample's order."""
        risks = self._mean_risks(coefficients) / self.whole.weighted(np.ones(self.whole.size))
        found = -risks * self.sets.so_far(self.hazards(coefficients))
        found[self.sets.events] += 1
        return found[self.sets.places_of_rows]


def _sum(parts: Iterable[Array]) -> Array:
    return reduce(np.add, parts)
