"""The outcome of Cox's model: the time and the status, with any entry times and strata."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from eivreg._data.algebra.regression import RankErrors, regress
from eivreg._data.effects.demeaning import demean
from eivreg._data.effects.fixed_effects import FixedEffects
from eivreg._data.formula.expressions import Value
from eivreg._data.formula.factor import Factor
from eivreg._data.formula.outcome import Outcome
from eivreg._data.formula.parser import Formula, enclosing, term_name
from eivreg._data.formula.scope import Scope
from eivreg._data.rows.blocks import Columns, MemoryRows, Rows
from eivreg._data.rows.layout import RESPONSE, Layout
from eivreg._data.rows.tally import Tally
from eivreg._data.sample.sample import Problem, Sample
from eivreg._data.table import levels
from eivreg._data.table.dtypes import as_levels
from eivreg._data.table.table import Table
from eivreg._engine.estimate import Details
from eivreg._exceptions import EIVError, SpecificationError
from eivreg._nonlinear.cox.partial_likelihood import PartialLikelihood
from eivreg._nonlinear.cox.risk_sets import ENTRY, STATUS, STRATUM, STRATUM_KEY, TIME
from eivreg._nonlinear.distributions import Distribution, Poisson
from eivreg._nonlinear.outcome import NonlinearOutcome, finite_numbers
from eivreg._nonlinear.readings import Predictor, Readings
from eivreg._types import Array, Indices, Labels, Mask

# The rough cumulative hazard of `_with_null_residuals` has so many steps.
_HAZARD_STEPS = 64


# The extra that holds the default clusters: each small stratum, and each row of the other strata.
SMALL_STRATUM = "the small strata"
# With fewer validated rows in a stratum, their fit on the proxies and that of all rows differ.
_MIN_VALIDATED_IN_STRATUM = 10


@dataclass(frozen=True)
class SurvivalOutcome(NonlinearOutcome):
    name: str = "cox"
    # "efron" or "breslow". `partial_likelihood.py` applies the rule.
    ties: str = "efron"

    model = "PHReg"
    assumptions = "proportional hazards and uninformative censoring; "
    # The baseline hazard takes its place.
    has_intercept = False

    @property
    def distribution(self) -> Distribution:
        # The partial likelihood is Poisson's, with a free rate at each time.
        return Poisson()

    def adopt(self, formula: Formula) -> Formula:
        formula = super().adopt(formula)
        if formula.response.replicates or formula.response.versions:
            raise SpecificationError(
                f"PHReg cannot correct {formula.response.name}. Its outcome must be one exact "
                "column."
            )
        if formula.absorbed:
            raise SpecificationError(
                "PHReg takes no absorb(). Give the factor as strata=, which gives each level a "
                "baseline hazard of its own."
            )
        if not (formula.mismeasured or formula.error_free):
            raise SpecificationError(
                "Cox's model has no intercept, so it needs a regressor. Name one."
            )
        _check_outcome_unused(formula, self)
        # Dummies are coded as beside an intercept, even after "- 1".
        return replace(formula, intercept="Intercept")

    def read(
        self, name: str, response: Value, table: Table, keep: Mask | None, scope: Scope
    ) -> dict[str, Any]:
        return _survival(self, name, response, table, slice(None) if keep is None else keep)

    def derived_extras(self, extras: Mapping[str, Any]) -> dict[str, Any]:
        if STRATUM_KEY not in extras:
            return {}
        strata = pd.factorize(extras[STRATUM_KEY])[0]
        found, sizes = {STRATUM: strata.astype(np.uint64)}, np.bincount(strata)
        # With more strata than the root of n, the scores within each small one are correlated.
        if len(sizes) ** 2 > len(strata):
            is_small = sizes[strata] ** 2 < 4 * len(strata)
            own = np.where(is_small, strata, len(sizes) + np.arange(len(strata)))
            found[SMALL_STRATUM] = pd.factorize(own)[0].astype(np.uint64)
        return found

    def resampled_extras(
        self, extras: Mapping[str, Any], key: str, chosen: Indices, copies: Indices
    ) -> dict[str, Any]:
        """A stratum that lies within one cluster is a new stratum each time that is drawn."""
        if STRATUM not in extras:
            return {}
        strata = extras[STRATUM].astype(np.intp)
        is_within = pd.Series(extras[key]).groupby(strata).transform("nunique").to_numpy() == 1
        numbers = np.where(is_within[chosen], copies + 1, 0) * (strata.max() + 1) + strata[chosen]
        return {STRATUM: pd.factorize(numbers)[0].astype(np.uint64)}

    def predictor(self, problem: Problem) -> Predictor:
        rows, layout = _with_null_residuals(problem.rows.in_memory("Cox's model")), problem.layout
        if STRATUM in rows.extras:
            # Only variation within a stratum is informative, of the slopes or of the errors.
            strata = np.unique(rows.extras[STRATUM], return_inverse=True)[1]
            if strata.max() + len(layout.coefficients) + 1 >= rows.nobs:
                raise EIVError(
                    f"The {rows.nobs:,} rows are in {strata.max() + 1:,} strata, and rows are "
                    "compared only within one. Use wider strata."
                )
            effects = FixedEffects((strata,))
            rows, layout = demean(rows, effects), layout.with_effects(effects.counted, effects.rank)
        regression = regress(rows, layout, refuse=_RankErrorsInStrata)
        # The baseline hazards cost no degrees of freedom.
        return Predictor.of(regression, self, replace(rows, effects=None), len(layout.coefficients))

    def likelihood(self, rows: Rows, readings: Readings) -> PartialLikelihood:
        equations = PartialLikelihood.of(rows, readings, self.ties == "efron")
        return replace(equations, corrects=False, stride=1.0)

    def events(self, rows: Rows) -> Tally[float]:
        return Tally(rows, lambda block: block.extra(STATUS).sum(), float)

    def why_no_maximum(self, names: str) -> str:
        return f"each event has the highest, or each the lowest, value of {names} in its risk set"

    def check_validation_sample(self, rows: Rows, weights: Array) -> None:
        # Kish's effective sample size: unequal weights make a risk set as noisy as a smaller one.
        count = weights.sum() ** 2 / (weights @ weights)
        if count < _MIN_VALIDATED_IN_STRATUM * len(np.unique(rows.extras.get(STRATUM, ()))) - 1e-6:
            raise EIVError(
                "method='validation' compares validated rows within a stratum, and these count as "
                f"fewer than {_MIN_VALIDATED_IN_STRATUM} each. Use wider strata, or "
                "method='calibration'."
            )

    def details(self, rows: Rows) -> Details:
        found = dict(super().details(rows))
        if "Strata" in found:
            found["Strata"] += f" ({int(rows.extras[STRATUM].max()) + 1:,} levels)"
        return (*found.items(), ("Ties", self.ties.capitalize()))


class _RankErrorsInStrata(RankErrors):
    given_effects = " within the strata"

    def constant(self, layout: Layout, variable: int) -> EIVError:
        name = layout.names[variable]
        if variable == RESPONSE:
            return EIVError(
                "No event can be compared with a row that outlasts it in the same stratum. Check "
                "the times and the status, or use wider strata."
            )
        if layout.is_demeaned:
            return EIVError(
                f"{name!r} is constant within the strata, so their baseline hazards take its whole "
                "effect. Drop it from the model, or from the strata."
            )
        return EIVError(f"{name!r} is constant in the rows used. Drop it from the model.")


def survival_of(source: Problem | Sample) -> SurvivalOutcome:
    assert isinstance(source.outcome, SurvivalOutcome)
    return source.outcome


def stratum_keys(columns: Mapping[str, Any]) -> Labels:
    return levels.keys([as_levels(values, name) for name, values in columns.items()])


def _survival(
    outcome: Outcome, name: str, times: Value, table: Table, kept: slice | Mask
) -> dict[str, Any]:
    if not isinstance(times, np.ndarray) or times.ndim != 1:
        raise EIVError(
            f"Left of '~' stands the time to the event, and {name!r} is not a column of numbers. "
            "For dates, give the days between them."
        )
    if (times[kept] < 0).any():
        raise EIVError(
            f"A time cannot be negative, but {name!r} holds {times[kept].min():g}. If that marks a "
            "missing value, set it to NaN."
        )
    if not outcome.of_role("status") and set(np.unique(times[kept][:1000])) == {0, 1}:
        raise EIVError(
            f"Left of '~' stands the time to the event, and {name!r} looks like a status. Whether "
            "the event was seen goes in status=."
        )
    found: dict[str, Any] = {TIME: times, STATUS: np.ones(len(times), bool)}
    for given in outcome.of_role("status"):
        column = table.column(given.column)
        is_category = isinstance(column.dtype, pd.CategoricalDtype)
        status = finite_numbers(given, column.astype(object) if is_category else column, kept)
        _require_status(status[kept], given.called)
        found[STATUS] = status == 1
    for given in outcome.of_role("entry"):
        found[ENTRY] = finite_numbers(given, table.column(given.column), kept)
        if count := np.count_nonzero(found[ENTRY][kept] >= times[kept]):
            raise EIVError(
                f"The entry ({given.called!r}) is at or after the time ({name!r}) in {count:,} "
                "row(s), which are then never at risk. Drop them, and check that both are on one "
                "scale."
            )
    if strata := outcome.of_role("strata"):
        found[STRATUM_KEY] = stratum_keys(
            {each.column: table.column(each.column) for each in strata}
        )
    return found


def _require_status(status: Array, name: str) -> None:
    others = np.unique(status[(status != 0) & (status != 1)])
    if others.tolist() == [2] and status.all():
        raise EIVError(
            f"The status {name!r} holds 1 and 2, which in R mean censored and dead. Here the event "
            f"is 1 and censoring 0: give status=data[{name!r}] == 2."
        )
    if len(others):
        raise EIVError(
            f"The status must be 1 for an event and 0 for censoring, but {name!r} holds "
            f"{others[0]:g}. Recode it; for one of several causes, the others count as censored."
        )
    if len(status) and not status.any():
        raise EIVError(
            f"There are no events: the status {name!r} is 0 in every row used. It must be 1 where "
            "the event was seen."
        )


def _check_outcome_unused(formula: Formula, outcome: Outcome) -> None:
    """Refuse regressors and strata that use the time or the status, which are known only later."""
    read = list(formula.response.uses.values())
    # If the time is an expression such as I(exit - start), one part may well be a regressor.
    columns = read if len(read) == 1 else []
    outcomes = [formula.response, *map(Factor.of_column, columns)]
    terms = formula.mismeasured + formula.error_free
    for _, term in enclosing([(each,) for each in outcomes], terms):
        raise SpecificationError(
            f"{term_name(term)!r} is built from the time of the event, so it would predict that "
            "event from the future. For an effect that changes with time, split each row into "
            "periods with entry=, cluster on the person, and interact with the period's start."
        )
    known_late = {*columns, *(each.column for each in outcome.of_role("status"))}
    for each in outcome.of_role("strata"):
        if each.column in known_late:
            raise SpecificationError(
                f"The strata must be known at the start, and {each.column!r} is the outcome. "
                "Leave it out of strata=."
            )


def _with_null_residuals(rows: MemoryRows) -> MemoryRows:
    """The rows with the null model's martingale residuals as y, for the checks that look at y."""
    status = rows.extras[STATUS]
    edges = np.unique(np.sort(rows.extras[TIME])[:: rows.nobs // _HAZARD_STEPS + 1])
    periods = np.searchsorted(edges, rows.extras[TIME], "right") - 1
    hazard = np.bincount(periods, status) / np.bincount(periods)[::-1].cumsum()[::-1]
    residuals = status - hazard.cumsum()[periods]
    center, scale = rows.origin.center.copy(), rows.origin.scale.copy()
    center[1], scale[1] = 0, residuals.std()
    if rows.positions is not None:
        residuals, own = np.zeros(rows.positions.max() + 1), residuals
        residuals[rows.positions] = own
    response = (Columns.of(residuals[None]),)
    return replace(
        rows,
        columns=response + rows.columns[1:],
        truth=rows.truth and response + rows.truth[1:],
        origin=replace(rows.origin, center=center, scale=scale),
    )
