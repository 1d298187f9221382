"""The check for rows that share one reading of a regressor, and so one error."""

from collections.abc import Iterator

import numpy as np

from eivreg._engine.checks.check import Advice, CheckResult, check, judge
from eivreg._engine.checks.repeats import Slots, groupings, is_stated_exact, numeric_columns
from eivreg._engine.least_squares.ols import least_squares
from eivreg._engine.solution import Solution
from eivreg._types import Array, Indices

# The fewest distinct values, and the fewest others with its value that a row has on average.
_MIN_DISTINCT = 10
_COMPANIONS = 0.3
# In standard errors.
_CLEAR = 4.5


def _is_miscounted(solution: Solution) -> bool:
    """Whether the fit counts what demeaning leaves of each row's own error."""
    return solution.problem.has_many_controls and solution.estimate.described is not None


def _is_unclustered(solution: Solution) -> bool:
    is_at_stake = solution.problem.has_many_controls or solution.estimate.described is not None
    return is_at_stake and not solution.choice.groups and solution.choice.kind != "HAC"


def _ranks(solution: Solution) -> Iterator[tuple[int, Indices]]:
    """Of the values of each mismeasured regressor in which many recur."""
    layout, columns = solution.problem.layout, numeric_columns(solution)
    nobs = solution.problem.rows.nobs
    for variable in layout.mismeasured:
        if variable not in columns or is_stated_exact(solution, variable):
            continue
        # A square has one value for two readings.
        if layout.nonlinear and layout.names[variable] != layout.nonlinear[0]:
            continue
        if Slots(values := columns[variable]).count < (1 - _COMPANIONS / 2) * nobs:
            distinct, ranks = np.unique(values, return_inverse=True)
            # Values that differ by rounding alone are one.
            merged = np.r_[0, np.cumsum(np.diff(distinct) > 1e-12 * np.abs(distinct).max())]
            if merged[-1] >= _MIN_DISTINCT:
                yield variable, merged[ranks]


def _ordinary(counts: Indices) -> Array:
    """1 for each value, but 0 for the ends and the commonest, which may be limits or true zeros."""
    used = np.ones(len(counts))
    used[[0, -1, int(counts.argmax())]] = 0
    return used


def _tie_within(ranks: Indices, units: Indices) -> bool:
    """Whether equal values lie in one unit far more often than neighbouring values do."""
    counts = np.bincount(ranks)
    used = _ordinary(counts)
    cells, sizes = np.unique(units * (len(counts) + 1) + ranks, return_counts=True)
    within, overall = sizes * used[cells % (len(counts) + 1)], counts * used
    tied, near = within @ (within - 1), within[1:] @ (within[:-1] * (np.diff(cells) == 1))
    by_chance = overall @ (overall - 1) * (near + 3) / max(float(overall[1:] @ overall[:-1]), 1)
    return bool(tied > max(3 * by_chance, _COMPANIONS * len(ranks)))


def _residuals_agree(ranks: Indices, residuals: Array) -> bool:
    """Whether the residuals of equal values are alike, beyond those of neighbouring values."""
    counts = np.bincount(ranks)
    place = (counts.cumsum() - counts / 2)[ranks] / len(ranks)
    residuals = residuals - np.polyval(np.polyfit(place, residuals, 3), place)
    used = _ordinary(counts)
    sums, squares, fourths = (np.bincount(ranks, residuals**p) * used for p in (1, 2, 4))
    sizes = counts * used
    if (pairs := sizes @ (sizes - 1)) < _COMPANIONS * len(ranks):
        return False
    tied, near = (sums @ sums - squares.sum()) / pairs, sums[1:] @ sums[:-1]
    excess = tied - max(near / max(float(sizes[1:] @ sizes[:-1]), 1), 0)
    stderr = np.sqrt(2 * max(squares @ squares - fourths.sum(), 0)) / pairs
    # What it adds to the variance of a mean, if rows are not so many that any flaw would do.
    effect = excess / np.mean(residuals**2) * min(pairs / len(ranks), 20)
    return bool(excess > max(_CLEAR * stderr, tied / 2) and effect > 0.2)


def _residuals(solution: Solution) -> Array:
    """Of the fit, or of least squares if it is not linear."""
    linear = solution.estimate.linear or least_squares(solution.estimate.regression).linear
    assert linear is not None
    regression = linear.regression
    residual = regression.scorer(regression.residual(linear.coefficients)[:, None])
    return regression.rows.collect(residual)[0]


@check("shared readings", is_guard=True)
def shared_readings(solution: Solution) -> CheckResult | None:
    """Whether the rows of a cell, such as a region in a year, all carry one reading of a regressor.

    They then share one error. Rounding and counting make values recur too, so equal values are held
    against neighbouring ones: rows with independent errors are about as alike in both.
    """
    problem = solution.problem
    if not (solution.method.corrects and problem.rows.has_rows and problem.layout.mismeasured):
        return None
    if not (_is_miscounted(solution) or _is_unclustered(solution)):
        return None
    layout, is_miscounted = solution.problem.layout, _is_miscounted(solution)
    for variable, ranks in _ranks(solution):
        # The differences of replicates show what demeaning leaves, shared or not.
        factors = groupings(solution) if is_miscounted and variable not in layout.replicated else ()
        if any(_tie_within(ranks, units) for units in factors):
            return _failure(layout.names[variable], True)
        if _is_unclustered(solution) and _residuals_agree(ranks, _residuals(solution)):
            return _failure(layout.names[variable], False)
    return CheckResult("passed")


def _failure(name: str, is_miscounted: bool) -> CheckResult:
    finding = f"Groups of rows share one reading of {name!r}, and so its error. "
    if is_miscounted:
        finding += (
            "The fixed effects then absorb more of those errors than the fit allows for, so it is "
            "biased."
        )
        advice = Advice("Average the rows that share a reading, and fit the averages.")
    else:
        finding += "The standard errors take the rows as independent, and are too short."
        advice = Advice("Cluster on the cells that share a reading, or fit their averages.")
    return judge(True, finding, advice)
