"""Whether outliers move York's line or `scatter`, as the resistant line shows."""

import numpy as np

from eivreg._engine.checks import even_scatter, mswd
from eivreg._engine.checks.check import Advice, Check, CheckResult, judge, without_pass
from eivreg._engine.estimate import Estimate
from eivreg._engine.solution import Solution
from eivreg._linear.lines import resistant
from eivreg._linear.lines.points import has_error_bars
from eivreg._types import Array, Mask

# Of the resistant line's steps, in standard errors.
_ROUGH = 1e-2
# The move of the line's level that matters, in standard deviations of a residual.
_SHIFT = 0.4


def _applies(solution: Solution) -> bool:
    problem, name = solution.problem, solution.call.method
    # Other names of the weighted fit may give the errors only up to a scale.
    is_absolute = name in ("scatter", "york") or mswd.CHECK.applies(solution)
    if not (is_absolute and problem.layout.is_line and problem.rows.nobs >= resistant.FEWEST):
        return False
    return problem.rows.has_rows and not solution.linear.regression.is_exact


def _pulls(estimate: Estimate, flags: Mask) -> Array:
    """What these rows do to each working coefficient, in the standard errors of the others."""
    rows = estimate.coordinates.rows.in_memory("")
    scores = rows.collect(lambda block: block.weighted(estimate.influence(block)))
    return np.abs(scores @ flags) / np.maximum(np.linalg.norm(scores[:, ~flags], axis=1), 1e-12)


@without_pass
def _plan(solution: Solution) -> CheckResult:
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
        f"{other.params[0]:.4g} and not {estimate.params[0]:.4g}."
    )
    advice = Advice("Look at them, and use {}.", {"method": "resistant"})
    if size > 1 and even_scatter.is_heteroskedastic(other):
        finding, advice = f"{finding} But the scatter changes with x.", even_scatter.ADVICE
    elif is_rough:
        advice = Advice("Look at them, and fit again without those that are mistakes.")
    return judge(size > 1, finding, advice, size)


CHECK = Check("outliers", _applies, _plan)
