"""Whether outliers move York's line or `scatter`, as the resistant line shows."""

import numpy as np

from eivreg._checks import mswd
from eivreg._checks.check import Advice, Check, Outcome, judge, without_pass
from eivreg._estimators import resistant
from eivreg._solution.solution import Solution

# Of the resistant line's steps, in standard errors.
_ROUGH = 1e-2
# The move of the line's level that matters, in standard deviations of a residual.
_SHIFT = 0.4


def _applies(solution: Solution) -> bool:
    problem, name = solution.problem, solution.call.method
    # Other names of the weighted fit may give the errors only up to a scale.
    has_bars = name in ("scatter", "york") or mswd.CHECK.applies(solution)
    if not (has_bars and problem.layout.is_line and problem.rows.nobs >= resistant.FEWEST):
        return False
    errors = solution.options["errors"]
    if errors.is_estimated or errors.reliability or errors.variation:
        return False
    return problem.rows.has_rows and not (
        problem.rows.is_weighted or solution.linear.regression.is_exact
    )


@without_pass
def _plan(solution: Solution) -> Outcome:
    linear, estimate = solution.linear, solution.estimate
    regression, nobs = linear.regression, linear.regression.nobs
    assert linear.errors is not None
    regression.rows.in_memory("The search for outliers")
    with np.errstate(all="ignore"):
        found = resistant.Line.through(regression, linear.errors, _ROUGH)
        if not (count := int(found.outliers.sum())):
            return Outcome("passed", statistic=0.0)
        other = found.estimate()
    assert other.leave_out.scores is not None
    scores = regression.rows.in_memory("").collect(other.leave_out.scores(None))
    stderrs = np.maximum(np.linalg.norm(scores, axis=1) / nobs, 1e-12)
    level, size = np.abs(other.coefficients - linear.coefficients) / stderrs
    # A skewed scatter moves the resistant line's level too, but by less than this.
    size = max(size, level / max(2, _SHIFT * nobs**0.5))
    finding = (
        f"{count:,} point(s) lie far from the line that the others follow, whose slope is "
        f"{other.params[1]:.4g} and not {estimate.params[1]:.4g}, and whose intercept is "
        f"{other.params[0]:.4g} and not {estimate.params[0]:.4g}."
    )
    advice = Advice("Look at them, and use {}.", {"method": "resistant"})
    return judge(size > 1, finding, advice, size)


CHECK = Check("outliers", _applies, _plan)
