"""Whether the errors that a fit implies could exist."""

import numpy as np

from eivreg._data.algebra.regression import direction
from eivreg._data.rows.blocks import Block
from eivreg._data.rows.dependence import Meat
from eivreg._data.rows.tally import Tally
from eivreg._engine.checks.advice import other_moments
from eivreg._engine.checks.check import Advice, Check, CheckResult, judge
from eivreg._engine.estimate import Estimate
from eivreg._engine.least_squares import implied
from eivreg._engine.solution import Solution
from eivreg._statistic import ratio, two_sided
from eivreg._types import Array, Mask

LEVEL = 0.01
# A reliability beyond this fails even within sampling error, if OLS finds the regressor to matter.
FAR, _CLEAR_T = 1.2, 4.0


def _applies(solution: Solution) -> bool:
    estimate, linear = solution.estimate, solution.estimate.linear
    if not (estimate.moments and linear and linear.is_consistent) or linear.implies_no_errors:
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


def _plan(solution: Solution) -> Tally[CheckResult]:
    """Test each leak against zero, its value without error: the robust EV test, one by one."""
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
        return _judge(solution, shares, two_sided(ratio(residual_covariance, stderrs), df))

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


def _judge(solution: Solution, shares: Array, pvalues: Array) -> CheckResult:
    estimate, regression = solution.estimate, solution.estimate.regression
    is_out = _impossible(estimate)
    inverse = np.linalg.inv(regression.factor[:-1, :-1])
    tvalues = inverse @ regression.factor[:-1, -1] / np.linalg.norm(inverse, axis=1)
    is_clear = np.abs(tvalues) * np.sqrt(regression.df_resid) > _CLEAR_T * abs(
        regression.factor[-1, -1]
    )
    has_moments = estimate.moments is not None and estimate.moments.conditions.uses_higher_moments
    is_far = np.append(((shares > FAR) | (shares <= 0)) & is_clear & has_moments, False)
    is_sure = is_out & (pvalues < LEVEL)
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
        advice = other_moments(solution, "outside instruments or errors of known size")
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


CHECK = Check("implied reliability", _applies, _plan, needs_identification=True)
