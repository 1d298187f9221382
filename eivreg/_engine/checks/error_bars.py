"""What the checks of lines and of curves through points with error bars share."""

from itertools import accumulate

import numpy as np

from eivreg._data.rows.tally import Tally
from eivreg._engine.checks import questions
from eivreg._engine.checks.check import Advice, CheckResult
from eivreg._engine.checks.questions import Wording
from eivreg._engine.solution import Solution
from eivreg._exceptions import NotAvailableError
from eivreg._statistic import Statistic, rank_correlation, two_sided
from eivreg._types import Array

# Fewer points cannot show how their error bars follow their residuals.
_MIN_POINTS = 30


FROM_FITTED_VALUES = Advice(
    "Compute the error bars from fitted values instead, or take logarithms."
)


def heteroskedasticity(residuals: Array, x: Array) -> tuple[float, float]:
    """The z value of the rank correlation of the residuals' size with x, and its p-value."""
    zvalue = rank_correlation(np.abs(residuals), x) * (len(x) - 1) ** 0.5
    return zvalue, float(two_sided(zvalue, None))


def is_heteroskedastic_in(residuals: Array, x: Array) -> bool:
    return heteroskedasticity(residuals, x)[1] < questions.LEVEL


def judge_mswd(solution: Solution, method: str) -> CheckResult:
    """Whether the points scatter more than their error bars allow. `method` allows for that."""
    test = solution.get(mswd_of_fit)
    mswd = test.value / test.df
    wording = Wording(
        f"The points scatter more than their stated errors allow: the MSWD is {mswd:.3g}",
        "If y has other causes, the slope is biased away from zero and its intervals too short.",
        Advice("Use {}, which estimates that scatter.", {"method": method}),
    )
    return questions.lack_of_fit(wording, mswd, test.pvalue)


def mswd_of_fit(solution: Solution) -> Tally[Statistic]:
    coordinates, scale = (
        solution.estimate.coordinates,
        solution.estimate.statistics.get("error_scale"),
    )
    if scale is None or not coordinates.df_resid:
        raise NotAvailableError("The fit has no MSWD.")
    return Tally.without_pass(lambda: mswd_test(scale, coordinates.nobs, coordinates.df_resid))


def mswd_test(objective: float, nobs: int, df: int) -> Statistic:
    null = "the stated errors, taken as absolute, account for all the scatter"
    return Statistic("MSWD test", null, objective * nobs, "chi2", df)


def judge_bars_against_residuals(true: Array, distances: Array, variances: Array) -> CheckResult:
    """Whether, given the true x, the size of the error bars follows the standardised residuals."""
    if len(true) < _MIN_POINTS or not np.ptp(true) or np.ptp(variances) < 1e-9 * variances.max():
        return CheckResult("passed")
    level, logs = np.tanh((true - true.mean()) / true.std() / 2), np.log(variances)
    powers = np.array([np.ones(len(true)), *accumulate([level] * 5, np.multiply)])
    logs -= np.linalg.lstsq(powers @ powers.T, powers @ logs, rcond=None)[0] @ powers
    products = logs * distances / distances.std()
    # The weights' part in the fit's level, in standard errors.
    size, zvalue = products.sum() / len(logs) ** 0.5, products.sum() / np.linalg.norm(products)
    wording = Wording(
        "The error bars follow the readings' own errors, as when they are computed from them",
        f"The weights then move the fit by about {abs(size):.1f} standard errors.",
        FROM_FITTED_VALUES,
    )
    return questions.zero_moment(wording, zvalue, questions.is_material(size), size)


def has_bars_by_row(solution: Solution) -> bool:
    """Whether the fit has slopes and residuals, and some variable has an error bar for each row."""
    if solution.estimate.coordinates.is_exact or not solution.estimate.slopes.size:
        return False
    return any(i == j for i, j in solution.options["errors"].per_row)
