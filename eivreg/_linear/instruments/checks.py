"""Checks of the moment conditions: their strength, their agreement, and what they imply."""

from dataclasses import replace

import numpy as np

from eivreg._data.algebra.regression import direction
from eivreg._data.rows.blocks import Block
from eivreg._data.rows.dependence import Meat
from eivreg._data.rows.tally import Tally
from eivreg._engine.checks import questions
from eivreg._engine.checks.check import Advice, CheckResult, check, mistake
from eivreg._engine.checks.mistakes import fails_if_two_valued
from eivreg._engine.checks.questions import Wording
from eivreg._engine.checks.running import IDENTIFICATION
from eivreg._engine.estimate import Estimate
from eivreg._engine.least_squares import implied
from eivreg._engine.solution import ReadCall, Solution
from eivreg._exceptions import EIVError
from eivreg._linear.instruments import tests
from eivreg._linear.instruments.conditions import Conditions, moments_of
from eivreg._linear.instruments.moment_tests import weakest
from eivreg._statistic import Statistic, ratio, two_sided
from eivreg._types import Array, Mask

# Sampling error often takes a reliability this far past 1 where there is little error.
MAX_RELIABILITY = 1.2
# An impossible reliability beyond that fails even within sampling error, if OLS has such a t value.
# With a smaller one the slope may be zero, and then implies nothing about the errors.
_CLEAR_T = 4.0


def outside_information(solution: Solution) -> Advice:
    """The step after higher moments fail. Another set of them is seldom a cure, and may do harm."""
    name = solution.estimate.coordinates.slope_names[0]
    return Advice(
        "Bring in outside information: an error size or replicates for method='corrected', a "
        "validation sample, or an external instrument. Without any, report "
        f"model.sensitivity({name!r})."
    )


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
    is_higher = conditions.uses_higher_moments

    def finding(_: int) -> str:
        cause = "the instruments are barely related to a regressor"
        return (
            f"Identification is {'absent' if test.pvalue > 0.05 else 'weak'}: "
            f"{_why_moments_fail(test, conditions) if is_higher else cause}. Its test is "
            f"{test.label} = {test.value:.2f}"
        )

    cure = "Find stronger instruments, or use method='corrected' with a known reliability."
    if is_higher:
        cure = outside_information(solution).wording
    if conditions.regression.n_mismeasured == 1:
        cure += " The interval of anderson_rubin() stays valid."
    elif is_higher:
        cure = f"{cure} Regressors that are error-free belong in exog()."
    wording = Wording(finding, "The estimates and their standard errors may mislead.", Advice(cure))
    fvalue = test.value if test.distribution == "F" else test.value / test.df
    # The rule of F suits a few chosen instruments, and not a family of lags or of moments.
    is_family = is_higher or solution.method.name == "griliches-hausman"
    return questions.strength(wording, test.value, np.inf if is_family else fvalue, test.pvalue)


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
        advice = outside_information(solution)
    else:
        cause = "At least one instrument is related to an error"
        advice = Advice("Fit with each instrument alone, and compare.")
    finding = f"The moment conditions contradict each other: J is {test.label} = {test.value:.1f}"
    wording = Wording(finding, f"So the estimates are probably biased. {cause}.", advice)
    return questions.overidentification(wording, test)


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
    is_far = np.append((shares > MAX_RELIABILITY) | (shares <= 0), False)
    is_plain = is_far & np.append(is_clear & has_moments, False)
    is_sure = is_out & (pvalues < questions.LEVEL)
    j = int(np.argmax(8 * is_sure + 4 * is_plain + 2 * is_far + is_out))
    names = regression.slope_names
    if j == len(shares):
        share, finding = float(shares.min()), "a negative variance for the equation's error"
    elif 0 < (share := float(shares[j])) <= 1:
        finding = f"more error in {names[j]!r} than the other regressors leave it variance"
    else:
        finding = f"a reliability of {share:.3g} for {names[j]!r}"
    finding, pvalue = f"The fit implies {finding}, which is impossible", float(pvalues[j])
    advice = outside_information(solution)
    if not is_sure[j]:
        consequence = "That is within sampling error, but then the estimate is too noisy to use."
    elif has_moments:
        consequence = (
            "So the errors are not of the assumed kind, or the relation is curved, and the "
            "estimates are biased."
        )
    else:
        consequence = (
            "So uncorrelated measurement errors do not explain its gap from OLS: an instrument "
            "may be invalid."
        )
        advice = Advice("Compare with model.bounds(), which ignores sampling error.")
    wording = Wording(finding, consequence, advice)
    result = questions.admissible_variances(wording, share, pvalue, bool(is_plain[j]))
    if result.status == "failed":
        return result
    if is_far[j]:
        reason = f"{finding}. The slope is too imprecise to show whether the model is at fault."
        return CheckResult("inconclusive", reason, share, pvalue)
    return replace(result, message=f"{finding}, but within sampling error (p = {pvalue:.2g}).")


@mistake("instruments for a 0/1 regressor")
def instrumented_label(read: ReadCall) -> Tally[CheckResult] | None:
    """Whether a regressor with two values is instrumented, which overcorrects it.

    Its error is related to its true value, and so to any instrument. The slope tends to the true
    one over sensitivity + specificity - 1.
    """
    rows, layout = read.problem.rows, read.problem.layout
    # Higher moments refuse such a regressor.
    if read.options.get("instruments") or not read.method.uses_external_instruments:
        return None
    if not (rows.has_rows and layout.mismeasured):
        return None
    harm = (
        ". If it is misclassified, its error depends on its true value, and instruments bias its "
        "slope away from zero."
    )
    return fails_if_two_valued(rows, layout, layout.mismeasured, harm)
