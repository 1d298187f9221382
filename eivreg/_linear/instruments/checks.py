"""Checks of the moment conditions: their strength, their agreement, and what they imply."""

import numpy as np

from eivreg._data.algebra.regression import direction
from eivreg._data.rows.blocks import Block
from eivreg._data.rows.dependence import Meat
from eivreg._data.rows.tally import Tally
from eivreg._engine.checks.check import WEAK_F, Advice, CheckResult, check, judge
from eivreg._engine.checks.running import IDENTIFICATION
from eivreg._engine.checks.stated_errors import fails_if_two_valued
from eivreg._engine.estimate import Estimate
from eivreg._engine.least_squares import implied
from eivreg._engine.solution import Solution
from eivreg._exceptions import EIVError
from eivreg._linear.instruments import tests
from eivreg._linear.instruments.conditions import Conditions, instruments_of, moments_of
from eivreg._linear.instruments.higher_moments import PRESETS
from eivreg._linear.instruments.moment_tests import weakest
from eivreg._statistic import Statistic, ratio, two_sided
from eivreg._types import Array, Mask

# Identification counts as weak unless its test rejects at this level.
# benchmarks/inference.py shows what other levels would do.
IDENTIFICATION_LEVEL = 0.001
OVERIDENTIFICATION_LEVEL = 0.001
RELIABILITY_LEVEL = 0.01
# A reliability beyond this fails even within sampling error, if OLS finds the regressor to matter.
MAX_RELIABILITY = 1.2
_CLEAR_T = 4.0


@check(IDENTIFICATION)
def identification(solution: Solution) -> CheckResult | None:
    """Whether the moment conditions identify the slopes."""
    if (moments := moments_of(solution.estimate)) is None:
        return None
    conditions = moments.conditions
    test = solution.attempt(tests.identification)
    if isinstance(test, EIVError):
        # Every other result rests on it, so it does not count as merely not made.
        return CheckResult(
            "failed", f"Identification could not be checked, and may be weak. {test}"
        )
    if not _is_weak(test, conditions, solution):
        return CheckResult("passed", "", float(test.value), float(test.pvalue))
    if conditions.uses_higher_moments:
        cause = _why_moments_fail(test, conditions)
        cure = "Move regressors that are exact into exog(), give external instruments with iv()"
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


def _is_weak(test: Statistic, conditions: Conditions, solution: Solution) -> bool:
    # The rule of F suits a few chosen instruments, and not a family of lags or of moments.
    is_family = solution.method.name == "griliches-hausman"
    is_external = not (is_family or conditions.uses_higher_moments)
    per_condition = test.value if test.distribution == "F" else test.value / test.df
    return bool(test.pvalue > IDENTIFICATION_LEVEL or (is_external and per_condition < WEAK_F))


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


@check("overidentification (J)")
def overidentification(solution: Solution) -> CheckResult | None:
    """Whether the moment conditions agree with each other: Hansen's J."""
    if (moments := moments_of(solution.estimate)) is None:
        return None
    if len(moments.conditions.means) <= moments.conditions.regression.n_mismeasured:
        return None
    test = solution.get(tests.overid)
    if moments.conditions.uses_higher_moments:
        cause = "The errors may be skewed, heavy-tailed or heteroskedastic, or the relation curved"
        advice = other_moments(solution, "a transformation or external instruments")
    else:
        cause = "At least one instrument is related to an error"
        advice = Advice("Fit with each instrument alone, and compare.")
    finding = (
        f"The moment conditions contradict each other (J: {test.label} = {test.value:.1f}, p = "
        f"{test.pvalue:.2g}), so the estimates are probably biased. {cause}."
    )
    return judge(test.pvalue < OVERIDENTIFICATION_LEVEL, finding, advice, test.value, test.pvalue)


def other_moments(solution: Solution, alternatives: str) -> Advice:
    """The instruments that assume least, unless the fit has those or assumes no more."""
    chosen = solution.options.get("instruments")
    if chosen is None or set(chosen.higher) <= set(PRESETS["distribution-free"]):
        return Advice(f"Try {alternatives}.")
    return Advice(f"Try {{}}, or else {alternatives}.", {"instruments": "distribution-free"})


def _implies_errors(solution: Solution) -> bool:
    estimate, linear = solution.estimate, solution.estimate.linear
    if not (moments_of(estimate) and linear and linear.is_consistent) or linear.implies_no_errors:
        return False
    if solution.options.get("leads") is False:
        # The regressors may then follow past shocks, which the residuals would show as error.
        return False
    return linear.errors is None and all(estimate.slopes) and not estimate.regression.is_exact


def _residual_covariances(estimate: Estimate) -> Array:
    """The mean products of [X, y] with the residual: -b Var(error), and the equation's variance."""
    return estimate.regression.moments @ direction(estimate.slopes)


def _impossible(estimate: Estimate) -> Mask:
    """For each of [X, y], whether its error or its true value would have a negative variance."""
    residual_covariance = _residual_covariances(estimate)
    variances = -residual_covariance[:-1] / estimate.slopes
    return np.append((variances < -1e-9) | (variances >= 1), residual_covariance[-1] < -1e-9)


@check("implied reliability", shares_pass=True, needs_identification=True)
def implied_reliability(solution: Solution) -> Tally[CheckResult] | None:
    """Whether the errors that a fit implies could exist.

    Each covariance with the residual is tested against zero, its value without error.
    """
    if not _implies_errors(solution):
        return None
    estimate, shares = solution.estimate, implied.reliability(solution.linear)
    if not _impossible(estimate).any():
        return Tally.without_pass(lambda: CheckResult("passed", statistic=float(shares.max())))
    regression, influence, residual_covariance = (
        estimate.regression,
        estimate.influence,
        _residual_covariances(estimate),
    )
    n_controls, moments, nobs = regression.n_controls, regression.moments, regression.nobs
    residual = regression.residual(estimate.coefficients)[:, None]
    products = regression.features.products_of(regression.variables[:, n_controls:], residual)

    def scores(block: Block) -> Array:
        return (
            products(block)
            - residual_covariance[:, None]
            - moments[:, :-1] @ influence(block)[n_controls:]
        )

    def finish(meat: Meat) -> CheckResult:
        stderrs = np.sqrt(np.maximum(meat.matrix.diagonal(), 0) / nobs)
        df = min(meat.clusters) - 1 if meat.clusters else regression.df_resid
        return _judge_reliability(
            solution, shares, two_sided(ratio(residual_covariance, stderrs), df)
        )

    if regression.rows.has_rows:
        return solution.problem.dependence.tally(regression.rows, scores).then(finish)
    # For normal variables: Var(x e - M influence) = s^2 (M V M / s^2 - M), as in Hausman's test.
    formula = estimate.own_covariance.formulas["nonrobust"]
    assert callable(formula)
    through = moments[:, :-1] @ formula()[n_controls:, n_controls:] @ moments[:-1] * nobs
    normal = np.abs(through - moments * regression.mean_square(estimate.coefficients))
    return Tally.without_pass(
        lambda: finish(Meat(normal + np.outer(residual_covariance, residual_covariance)))
    )


def _judge_reliability(solution: Solution, shares: Array, pvalues: Array) -> CheckResult:
    estimate, regression = solution.estimate, solution.estimate.regression
    is_out = _impossible(estimate)
    inverse = np.linalg.inv(regression.factor[:-1, :-1])
    tvalues = inverse @ regression.factor[:-1, -1] / np.linalg.norm(inverse, axis=1)
    is_clear = np.abs(tvalues) * np.sqrt(regression.df_resid) > _CLEAR_T * abs(
        regression.factor[-1, -1]
    )
    has_moments = tests.moments_for(
        "The implied reliability", solution
    ).conditions.uses_higher_moments
    is_far = np.append(((shares > MAX_RELIABILITY) | (shares <= 0)) & is_clear & has_moments, False)
    is_sure = is_out & (pvalues < RELIABILITY_LEVEL)
    j = int(np.argmax(4 * is_sure + 2 * is_far + is_out))
    names = regression.slope_names
    if j == len(shares):
        share, finding = float(shares.min()), "a negative variance for the equation's error"
    elif 0 < (share := float(shares[j])) <= 1:
        finding = f"more error in {names[j]!r} than the other regressors leave it variance"
    else:
        finding = f"a reliability of {share:.3g} for {names[j]!r}"
    finding, pvalue = f"The fit implies {finding}, which is impossible", float(pvalues[j])
    if is_sure[j] and has_moments:
        finding += (
            f" (p = {pvalue:.2g}). So the errors are not of the assumed kind, or the relation is "
            "curved, and the estimates are biased."
        )
        advice = other_moments(solution, "external instruments or errors of known size")
    elif is_sure[j]:
        finding += (
            f" (p = {pvalue:.2g}). So uncorrelated measurement errors do not explain its gap from "
            "OLS: an instrument may be invalid."
        )
        advice = Advice("Compare with model.bounds(), which ignores sampling error.")
    elif is_far[j]:
        finding += (
            f". That is within sampling error (p = {pvalue:.2g}), but then the estimate is too "
            "noisy to improve on OLS."
        )
        advice = Advice("Report {} with model.sensitivity().", {"method": "ols"})
    else:
        note = f"{finding}, but within sampling error (p = {pvalue:.2g})."
        return CheckResult("passed", note, share, pvalue)
    return judge(True, finding, advice, share, pvalue)


@check("instruments for a 0/1 regressor", shares_pass=True, is_guard=True)
def instrumented_label(solution: Solution) -> Tally[CheckResult] | None:
    """Whether a regressor with two values is instrumented, which overcorrects it.

    Its error is related to its true value, and so to any instrument. The slope tends to the true
    one over sensitivity + specificity - 1.
    """
    system, layout = instruments_of(solution.estimate), solution.problem.layout
    # Higher moments refuse such a regressor.
    if (
        system is None
        or system.higher
        or not (layout.mismeasured and solution.linear.is_consistent)
    ):
        return None
    if not (solution.problem.rows.has_rows and solution.method.uses_external_instruments):
        return None
    harm = (
        ". If it is misclassified, its error depends on its true value, and instruments bias its "
        "slope away from zero."
    )
    return fails_if_two_valued(solution.problem.rows, layout, layout.mismeasured, harm)
