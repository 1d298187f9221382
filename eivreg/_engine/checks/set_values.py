"""Whether a curve's x takes a few set values, so that it is no reading with an error of its own."""

import numpy as np

from eivreg._curve.least_squares import FittedCurve
from eivreg._engine.checks.bend_of_curve import has_error_in_x
from eivreg._engine.checks.check import Advice, Check, CheckResult, judge, without_pass
from eivreg._engine.solution import Solution

# The rows for each value, and the usual gap between values in standard deviations of the error.
_REPEATS, _APART = 2, 3


@without_pass
def _plan(solution: Solution) -> CheckResult:
    fitted = solution.estimate.found(FittedCurve)
    assert fitted is not None
    points, name = fitted.points, fitted.points.path.regressor
    values = np.unique(points.x[points.xx > 0])
    is_set = 1 < len(values) <= np.count_nonzero(points.xx) / _REPEATS
    is_set = is_set and np.median(np.diff(values)) > _APART * np.median(points.sx[points.xx > 0])
    finding = (
        f"{name!r} repeats {len(values)} values exactly, so its rows cannot each be a reading with "
        "an independent error."
    )
    advice = Advice(
        "If rows share one standard, fit their mean y as one row. If each row's truth strays from "
        f"a set value by itself, give {name!r} an error of 0."
    )
    return judge(bool(is_set), finding, advice)


CHECK = Check("set values of x", has_error_in_x, _plan, is_guard=True)
