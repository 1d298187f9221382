"""Whether the moment conditions identify the slopes."""

import numpy as np

from eivreg._engine.checks.check import Advice, Check, CheckResult, judge, without_pass
from eivreg._engine.solution import Solution
from eivreg._exceptions import EIVError
from eivreg._linear.instruments import tests
from eivreg._linear.instruments.conditions import Conditions
from eivreg._linear.instruments.identification import weakest
from eivreg._statistic import Statistic

# Identification counts as weak unless its test rejects at this level.
# benchmarks/inference.py shows what other levels would do.
LEVEL = 0.001
# With outside instruments alone, Staiger and Stock's first-stage F must be reached too.
WEAK_F = 10.0


@without_pass
def _plan(solution: Solution) -> CheckResult:
    conditions = tests.moments_for("", solution).conditions
    test = solution.attempt(tests.identification)
    if isinstance(test, EIVError):
        # Every other figure rests on it, so it does not count as merely not made.
        return CheckResult(
            "failed", f"Identification could not be checked, and may be weak. {test}"
        )
    if not _is_weak(test, solution):
        return CheckResult("passed", "", float(test.value), float(test.pvalue))
    if conditions.uses_higher_moments:
        cause = _why_moments_fail(test, conditions)
        cure = "Move regressors that are exact into exog(), give outside instruments with iv()"
    else:
        cause, cure = (
            "the instruments are barely related to a regressor",
            "Find stronger instruments",
        )
    cure += ", or use method='corrected' with a known reliability"
    if conditions.regression.n_mismeasured == 1:
        cure += "; anderson_rubin() stays valid"
    finding = (
        f"Identification is {'absent' if test.pvalue > 0.05 else 'weak'} ({test.label} = "
        f"{test.value:.2f}, p = {test.pvalue:.2g}): {cause}, so the estimates and their standard "
        "errors may mislead."
    )
    return judge(True, finding, Advice(cure + "."), test.value, test.pvalue)


def _is_weak(test: Statistic, solution: Solution) -> bool:
    # The rule of F suits a few chosen instruments, and not a family of lags or of moments.
    is_family = solution.method.name == "griliches-hausman"
    is_external = not (is_family or tests.moments_for("", solution).conditions.uses_higher_moments)
    per_condition = test.value if test.distribution == "F" else test.value / test.df
    return bool(test.pvalue > LEVEL or (is_external and per_condition < WEAK_F))


def _why_moments_fail(test: Statistic, conditions: Conditions) -> str:
    """Judged by the shape of the least identified combination of the regressors."""
    regression, combination = conditions.regression, weakest(conditions)[0]
    layout, nobs = regression.layout, regression.nobs
    name = layout.names[
        layout.mismeasured[int(np.abs(combination[regression.n_controls :]).argmax())]
    ]
    combination = combination * np.sign(combination.flat[np.abs(combination).argmax()])
    values = regression.scorer(regression.variables @ combination)
    sums = regression.rows.sum(
        lambda block: block.weighted(values(block) ** np.c_[[3, 4, 8]]).sum(axis=1)
    )
    skewness, kurtosis, eighth = sums / nobs
    given = ", given the other regressors," if layout.n_params > 2 else ""
    shape = f"(skewness {skewness:.2g}, excess kurtosis {kurtosis - 3:.2g})"
    # Jarque and Bera's statistic, against its 0.001 point.
    is_normal = nobs * (skewness**2 / 6 + (kurtosis - 3) ** 2 / 24) < 13.8
    if abs(skewness) < 1 and abs(kurtosis - 3) < 2 and (is_normal or abs(skewness) < 0.5):
        return (
            f"{name!r}{given} is too close to normal {shape} for {nobs:,} rows to show a difference"
        )
    factor, lead = regression.factor, f"{name!r}{given} is not normal {shape}, but"
    explained = factor[:-1, -1] @ factor[:-1, :-1] @ combination[regression.n_controls : -1, 0]
    if conditions.uses_response and nobs * explained**2 < 10 * factor[-1, -1] ** 2:
        return f"{lead} it is barely related to y, which these moments also need"
    if test.distribution == "F" and sum(test.df) < 50:
        return f"{lead} {sum(test.df)} clusters are too few to measure its higher moments"
    # The number of equal rows that would give the fourth moment as precisely.
    if nobs * kurtosis**2 / eighth < 30:
        return f"{lead} its higher moments rest on a few extreme rows"
    return f"{lead} the chosen moments do not capture that precisely enough"


CHECK = Check("identification", lambda solution: solution.estimate.moments is not None, _plan)
