"""Whether error bars were computed as a share of each reading.

A reading that is too low then has a small bar and a large weight, which pulls the line down by
about twice the squared share.
"""

from itertools import accumulate

import numpy as np

from eivreg._curve.least_squares import FittedCurve
from eivreg._data.rows.blocks import Block
from eivreg._data.rows.layout import RESPONSE
from eivreg._data.rows.tally import Tally
from eivreg._engine.checks.check import Advice, Check, CheckResult, judge
from eivreg._engine.fit_covariance import covariance
from eivreg._engine.least_squares import implied
from eivreg._engine.solution import Solution
from eivreg._linear.lines.points import LinePoints
from eivreg._types import Array

# The spread of bar / reading, against its mean and against that of the bars themselves.
_STEADY, _STEADIER = 0.02, 0.2
# The bias that is allowed, in standard errors.
_SLIGHT = 0.3
# Against the residuals: the fewest rows, the z value, and the bias in standard errors.
_FEWEST, _CLEAR, _MATERIAL = 30, 3.5, 0.7


def _applies(solution: Solution) -> bool:
    is_weighted = solution.method.label in ("weighted", "scatter", "resistant", "censored")
    if (
        not (is_weighted or solution.problem.layout.kind.curve)
        or solution.estimate.coordinates.is_exact
        or not solution.estimate.slopes.size
    ):
        return False
    return any(i == j for i, j in solution.options["errors"].per_row)


def _plan(solution: Solution) -> Tally[CheckResult]:
    if solution.estimate.found(FittedCurve):
        return Tally.without_pass(lambda: _against_residuals(solution))
    errors, rows, layout = (
        solution.options["errors"],
        solution.problem.rows,
        solution.problem.layout,
    )
    keys = {j: key for (i, j), key in errors.per_row.items() if i == j}
    chosen, origin = (
        [(*layout.mismeasured, RESPONSE)[j] for j in keys],
        rows.origin_before_demeaning,
    )

    def sums(block: Block) -> Array:
        values = block.before_demeaning().values()[chosen]
        values = values * origin.scale[chosen, None] + origin.center[chosen, None]
        bars = np.array([block.extra(key) for key in keys.values()])
        bars = bars if errors.option == "error_sd" else np.sqrt(bars)
        both = np.array([bars / np.maximum(np.abs(values), 1e-100), bars])
        return np.array([both.sum(axis=2), np.einsum("ijk,ijk->ij", both, both)])

    def finish(totals: Array) -> CheckResult:
        means, squares = totals / rows.nobs
        of_shares, of_error_bars = np.sqrt(
            np.maximum(squares / np.maximum(means, 1e-100) ** 2 - 1, 0)
        )
        is_share = (of_shares < _STEADY) & (of_shares < _STEADIER * of_error_bars)
        shares = {
            errors.names[j]: float(f"{s:.3g}")
            for j, s, i in zip(keys, means[0], is_share, strict=True)
            if i
        }
        if not shares:
            return _against_residuals(solution)
        name, stderrs = max(shares, key=shares.__getitem__), solution.get(covariance).stderrs()
        size = 2 * shares[name] ** 2 * np.abs(solution.estimate.params / stderrs).max()
        if size <= _SLIGHT:
            return _against_residuals(solution)
        finding = (
            f"The error bars of {name!r} are {shares[name]:.1%} of each reading. Low readings then "
            "weigh more, which biases the line."
        )
        advice = Advice("Compute the bars from fitted values instead, or take logarithms.")
        if len(shares) == len(errors.names) and not errors.has_covariances:
            advice = Advice("Use {}.", {"error_cv": shares})
        return judge(True, finding, advice, size)

    return Tally(rows, sums, finish)


def _against_residuals(solution: Solution) -> CheckResult:
    """For bars that follow the readings less plainly: given the true x, do they follow y?"""
    if (fitted := solution.estimate.found(FittedCurve)) is not None:
        return _related(fitted.near.true, fitted.near.distances, fitted.near.variances)
    linear = solution.linear
    regression, known = linear.regression, linear.errors
    is_one = len(linear.slopes) == 1 and regression.rows.is_in_memory
    if not (known and is_one) or solution.method.label not in ("weighted", "scatter"):
        return CheckResult("passed")
    points, (slope,) = LinePoints.of(regression, known), linear.slopes
    variances = points.stated(slope) + max(implied.equation_variance(linear), 0)
    ratios = (points.y - slope * points.x - linear.coefficients[0]) / variances
    true = points.x + (slope * points.xx - points.xy) * ratios
    return _related(true, ratios * np.sqrt(variances), variances)


def _related(true: Array, distances: Array, variances: Array) -> CheckResult:
    if len(true) < _FEWEST or not np.ptp(true) or np.ptp(variances) < 1e-9 * variances.max():
        return CheckResult("passed")
    level, logs = np.tanh((true - true.mean()) / true.std() / 2), np.log(variances)
    powers = np.array([np.ones(len(true)), *accumulate([level] * 5, np.multiply)])
    logs -= np.linalg.lstsq(powers @ powers.T, powers @ logs, rcond=None)[0] @ powers
    products = logs * distances / distances.std()
    # The weights' part in the fit's level, in standard errors.
    size, zvalue = products.sum() / len(logs) ** 0.5, products.sum() / np.linalg.norm(products)
    finding = (
        "The error bars follow the readings' own errors, as when they are computed from them. The "
        f"weights then move the fit by about {abs(size):.1f} standard errors."
    )
    advice = Advice("Compute the bars from fitted values instead, or take logarithms.")
    return judge(abs(zvalue) > _CLEAR and abs(size) > _MATERIAL, finding, advice, size)


CHECK = Check("bars from the readings", _applies, _plan, is_guard=True)
