"""Checks of the weighted lines: their error bars, their outliers and their units."""

import numpy as np

from eivreg._data.rows.blocks import Block
from eivreg._data.rows.layout import RESPONSE
from eivreg._data.rows.tally import Tally
from eivreg._engine.checks import questions
from eivreg._engine.checks.check import Advice, CheckResult, check, judge
from eivreg._engine.checks.error_bars import (
    FROM_FITTED_VALUES,
    has_bars_by_row,
    judge_bars_against_residuals,
    judge_mswd,
)
from eivreg._engine.checks.questions import Wording
from eivreg._engine.estimate import Estimate
from eivreg._engine.least_squares import implied
from eivreg._engine.solution import Solution
from eivreg._linear.lines import resistant
from eivreg._linear.lines.points import LinePoints, has_error_bars
from eivreg._linear.lines.weighted import linnet
from eivreg._types import Array, Mask

# The spread of bar / reading, against its mean and against that of the bars themselves.
_STEADY = 0.02
_STEADIER = 0.2
# Of the resistant line's steps, in standard errors.
_ROUGH = 1e-2
# The move of the line's level that matters, in standard deviations of a residual.
_SHIFT = 0.4
# Beyond this ratio of the means the MSWD misleads, even if the slope does not.
_MAX_RATIO_OF_MEANS = 2


def _has_absolute_errors(solution: Solution) -> bool:
    """Whether a weighted fit was given its errors' real size, and not only their ratio."""
    errors, estimate = solution.options.get("errors"), solution.estimate
    if not (errors and "error_scale" in estimate.statistics and estimate.coordinates.df_resid):
        return False
    is_per_row = errors.is_per_row and not errors.variation
    is_york = solution.call.method == "york" and has_error_bars(errors)
    return solution.options.get("absolute_errors") or is_per_row or is_york


@check("MSWD")
def mswd(solution: Solution) -> CheckResult | None:
    return judge_mswd(solution, "scatter") if _has_absolute_errors(solution) else None


@check("bars from the readings", shares_pass=True, is_guard=True, harms="call")
def bars_from_readings(solution: Solution) -> Tally[CheckResult] | None:
    """Whether error bars were computed as a share of each reading.

    A reading that is too low then has a small bar and a large weight, which pulls the line down by
    about twice the squared share.
    """
    is_weighted = solution.method.label in ("weighted", "scatter", "resistant", "censored")
    if not is_weighted or not has_bars_by_row(solution):
        return None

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
        name, estimate = max(shares, key=shares.__getitem__), solution.estimate
        advice = FROM_FITTED_VALUES
        if len(shares) == len(errors.names) and not errors.has_covariances:
            advice = Advice("Use {}.", {"error_cv": shares})
        result = questions.approximation_bias(
            f"The error bars of {name!r} are {shares[name]:.1%} of each reading, so low readings "
            "weigh more.",
            advice,
            estimate.coordinates.names,
            2 * shares[name] ** 2 * estimate.params,
            solution.stderrs,
        )
        return result if result.status == "failed" else _against_residuals(solution)

    return Tally(rows, sums, finish)


def _against_residuals(solution: Solution) -> CheckResult:
    """For error bars that follow the readings less plainly than as a fixed share."""
    linear = solution.linear
    regression, known = linear.regression, linear.errors
    is_one = len(linear.slopes) == 1 and regression.rows.is_in_memory
    if not (known and is_one) or solution.method.label not in ("weighted", "scatter"):
        return CheckResult("passed")
    points, (slope,) = LinePoints.of(regression, known), linear.slopes
    variances = points.stated(slope) + max(implied.equation_variance(linear), 0)
    ratios = (points.y - slope * points.x - linear.coefficients[0]) / variances
    true = points.x + (slope * points.xx - points.xy) * ratios
    return judge_bars_against_residuals(true, ratios * np.sqrt(variances), variances)


def _pulls(estimate: Estimate, flags: Mask) -> Array:
    """What these rows do to each working coefficient, in the standard errors of the others."""
    rows = estimate.coordinates.rows
    scores = rows.collect(lambda block: block.weighted(estimate.influence(block)))
    return np.abs(scores @ flags) / np.maximum(np.linalg.norm(scores[:, ~flags], axis=1), 1e-12)


@check("outliers", harms="data")
def outliers(solution: Solution) -> CheckResult | None:
    """Whether outliers move York's line or `scatter`, as the resistant line shows."""
    problem = solution.problem
    # Other names of the weighted fit may give the errors only up to a scale.
    is_absolute = solution.call.method in ("scatter", "york") or _has_absolute_errors(solution)
    if not (is_absolute and problem.layout.is_line and problem.rows.nobs >= resistant.MIN_POINTS):
        return None
    if not problem.rows.has_rows or solution.linear.regression.is_exact:
        return None
    linear, estimate = solution.linear, solution.estimate
    regression, nobs = linear.regression, linear.regression.nobs
    assert linear.errors is not None
    rows = regression.rows.in_memory("The search for outliers")
    with np.errstate(all="ignore"):
        found = resistant.Line.through(regression, linear.errors, _ROUGH)
        if not (count := int(found.outliers.sum())):
            return CheckResult("passed", statistic=0.0)
        other = found.estimate()
    is_rough = solution.problem.rows.is_weighted or not has_error_bars(solution.options["errors"])
    if is_rough:
        # The resistant line does not take these, so the two lines differ without any outlier.
        level, size = _pulls(estimate, found.outliers)
    else:
        assert other.leave_out.scores is not None
        stderrs = np.linalg.norm(rows.collect(other.leave_out.scores(None)), axis=1) / nobs
        level, size = np.abs(other.coefficients - linear.coefficients) / np.maximum(stderrs, 1e-12)
    # A skewed scatter moves the resistant line's level too, but by less than this.
    size = max(size, level / max(2, _SHIFT * nobs**0.5))
    finding = (
        f"{count:,} point(s) lie far from the line that the others follow, whose slope is "
        f"{other.params[1]:.4g} and not {estimate.params[1]:.4g}, and whose intercept is "
        f"{other.params[0]:.4g} and not {estimate.params[0]:.4g}"
    )
    advice, remark = Advice("Look at them, and use {}.", {"method": "resistant"}), ""
    if size > 1 and other.outliers.is_heteroskedastic:
        remark, advice = (
            "But the scatter is heteroskedastic (it changes with x).",
            resistant.TRANSFORM,
        )
    elif is_rough:
        advice = Advice("Look at them, and fit again without those that are mistakes.")
    # The two lines differ by chance too, so the limit is a whole standard error.
    return questions.influence(Wording(finding, remark, advice), size, 1)


@check("units of Linnet's line", is_guard=True)
def units_of_linnet(solution: Solution) -> CheckResult | None:
    """Whether it matters that Linnet's line takes the ratio of the CVs for that of the errors.

    That holds only where both methods read alike. Laboratories need his own number, so it stands.
    """
    if "mswd" not in solution.estimate.statistics or not solution.options["errors"].variation:
        return None
    rows, layout = solution.problem.rows.in_memory("Linnet's line"), solution.problem.layout
    values = rows.raw().collect(Block.values)[[*layout.mismeasured, RESPONSE]]
    ratio, cvs = values[1].sum() / values[0].sum(), linnet.squared_cvs(solution.options["errors"])
    other = ratio * linnet.line(values / np.array([[1], [ratio]]), rows.weights, cvs)[0][1]
    cause = (
        f"Linnet's method takes both variables to be in the same units, but y is on average "
        f"{ratio:.3g} times x, which distorts the MSWD. With y rescaled the slope is {other:.4g}."
    )
    advice = Advice("Rescale y, or use {}.", {"method": "scatter"})
    names, slopes, stderrs = solution.of_slopes()
    stderrs = np.maximum(stderrs, 1e-12 * abs(other))
    result = questions.approximation_bias(cause, advice, names, slopes - other, stderrs)
    if result.status == "failed" or 1 / _MAX_RATIO_OF_MEANS < ratio < _MAX_RATIO_OF_MEANS:
        return result
    return judge(True, cause, advice, result.statistic)
