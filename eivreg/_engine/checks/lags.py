"""Checks for a regressor that is a lag of y, or of a mismeasured regressor, in a panel."""

import itertools
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from eivreg._data.rows.layout import RESPONSE
from eivreg._engine.checks.check import Advice, CheckResult, judge, method_check
from eivreg._engine.checks.repeats import Slots, groupings, is_stated_exact, numeric_columns
from eivreg._engine.solution import Solution
from eivreg._types import Array, Indices

# The bias over the standard error is about the root of units / periods. Below this it is slight.
_NEGLIGIBLE_UNITS_PER_PERIOD = 0.1
_SCREENED_ROWS = 20_000
_SCREENED_UNITS = 4


@method_check("lagged y", is_guard=True)
def lagged_outcome(solution: Solution, advice: Advice) -> CheckResult | None:
    """Whether a regressor is the lagged y, which with fixed effects brings Nickell's bias."""
    if not solution.problem.has_many_controls:
        return None
    layout = solution.problem.layout
    # Without leads, Griliches and Hausman's instruments serve a lag that stands before the bar.
    served = layout.mismeasured if solution.options.get("leads") is False else ()
    candidates = [variable for variable in layout.coefficients if variable not in served]
    for variable, units in lags_of(solution, RESPONSE, candidates, or_change=True):
        if np.count_nonzero(np.bincount(units)) ** 2 > _NEGLIGIBLE_UNITS_PER_PERIOD * len(units):
            finding = (
                f"{layout.names[variable]!r} is a lag or a lead of {layout.names[RESPONSE]!r}, or "
                "of its level, within the units. With their fixed effects, that brings "
                "Nickell's bias."
            )

            return judge(True, finding, advice)
    return CheckResult("passed")


def _harmed(solution: Solution) -> list[int]:
    """The variables that the fit takes to share no error with a mismeasured regressor."""
    layout, is_in_differences = solution.problem.layout, bool(solution.method.needs_clusters)
    harmed = list(layout.error_free)
    if solution.method.uses_external_instruments and not is_in_differences:
        harmed += layout.instruments
    if solution.estimate.described or (is_in_differences and not solution.options.get("ma_order")):
        # Replicates estimate what the errors of two variables share.
        harmed += [variable for variable in layout.mismeasured if variable not in layout.replicated]
    return harmed


@method_check("a regressor's own lag", is_guard=True)
def lagged_regressor(solution: Solution, advice: Advice) -> CheckResult | None:
    """Whether one column is a mismeasured regressor's own lag, and so shares its errors.

    Demeaning mixes the rows of a unit, so the errors of the two are then correlated within a row.
    """
    layout = solution.problem.layout
    others = len(layout.coefficients) + len(layout.instruments) - 1
    if not (solution.problem.has_many_controls and solution.method.corrects):
        return None
    if not (layout.mismeasured and others):
        return None
    harmed = _harmed(solution)
    for source in layout.mismeasured:
        if solution.method.uses_truth and source in layout.validated:
            continue
        if is_stated_exact(solution, source):
            continue
        for variable, _ in lags_of(solution, source, harmed):
            finding = (
                f"{layout.names[variable]!r} is a lag or a lead of {layout.names[source]!r} within "
                "the units. With their fixed effects the two share an error, which biases the fit."
            )

            return judge(True, finding, advice)
    return CheckResult("passed")


def is_lag(first: Array, second: Array, units: Indices) -> bool:
    """Whether one column holds the other's values from other rows of the same unit."""
    codes, distinct = pd.factorize(np.concatenate([first, second]))
    sides, sizes = np.split(codes, 2), np.bincount(units)
    (ours, counts), (theirs, others) = (
        np.unique(units * len(distinct) + each, return_counts=True) for each in sides
    )
    both, at, there = np.intersect1d(ours, theirs, assume_unique=True, return_indices=True)
    matched = np.bincount(both // len(distinct), np.minimum(counts[at], others[there]), len(sizes))
    differing = np.bincount(units, first != second, len(sizes))
    # Values that seldom coincide by chance are evidence wherever they do.
    same = 1 - differing.sum() / len(first)
    at_random = np.dot(*(np.bincount(each, minlength=len(distinct)) / len(first) for each in sides))
    by_chance = sizes @ (1 - (1 - max(same, at_random)) ** sizes) / len(first)
    if matched.sum() / len(first) > by_chance + 0.25 and matched.sum() >= 20:
        return True
    # Of few values, a lag leaves at most one unmatched in every unit, and chance in 3 of 4.
    unmatched = (sizes - matched)[differing > 1]
    if len(unmatched) < 50:
        return False
    return bool(np.mean(unmatched <= 1) > 0.93 and np.mean(unmatched == 1) > 0.05)


def lags_of(
    solution: Solution, source: int, candidates: list[int], or_change: bool = False
) -> Iterator[tuple[int, Indices]]:
    """The candidates that are a lag or a lead of a variable, each with the units.

    With `or_change`, also those of which the variable is the change to the next period.
    """
    columns = numeric_columns(solution)
    candidates = [each for each in candidates if each != source and each in columns]
    if source not in columns or not candidates:
        return
    for units in groupings(solution):
        some = _some_units(units)
        for variable, is_change in itertools.product(candidates, (False, True)[: 1 + or_change]):
            pair = partial(_pair, columns[variable], columns[source], is_change)
            values, other = pair(some)
            if Slots(other).may_hold(values).mean() > 0.2 and is_lag(*pair(slice(None)), units):
                yield variable, units


def _pair(
    values: Array, source: Array, is_change: bool, rows: Indices | slice
) -> tuple[Array, Array]:
    own, other = values[rows], source[rows]
    return rounded(own), rounded(own + other if is_change else other)


def _some_units(units: Indices) -> Indices | slice:
    """The rows of units at even steps. A lag shows in most rows of every unit, so also in these."""
    count = int(units.max()) + 1
    step = min(len(units) // _SCREENED_ROWS, count // _SCREENED_UNITS)
    return np.flatnonzero((np.arange(count) % step == 0)[units]) if step > 1 else slice(None)


def rounded(values: Array) -> Array:
    """To single precision, which one of two columns may have had, and which sums keep."""
    with np.errstate(over="ignore"):
        return values.astype(np.float32).astype(float) + 0.0
