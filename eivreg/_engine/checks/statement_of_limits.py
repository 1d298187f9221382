"""Whether limits were given on the wrong side, or without the error bars that they need."""

import numpy as np

from eivreg._data.rows.layout import RESPONSE
from eivreg._engine.checks.check import Advice, Check, CheckResult, judge, without_pass
from eivreg._engine.solution import Solution
from eivreg._linear.lines.censored.censored import Limits
from eivreg._linear.lines.points import LinePoints

# Limits that all but this share of the readings satisfy say next to nothing.
_FEW, _FEWEST = 0.1, 3
_SIDES = (1, "upper", "lower", "above"), (-1, "lower", "upper", "below")


@without_pass
def _plan(solution: Solution) -> CheckResult:
    linear, limits = solution.linear, solution.estimate.found(Limits)
    assert limits is not None
    assert linear.errors is not None
    points, names = LinePoints.of(linear.regression, linear.errors), linear.errors.description.names
    layout, rows = solution.problem.layout, solution.problem.rows.in_memory("")
    readings = rows.whole().values()[[*layout.mismeasured, RESPONSE]]
    for name, values, bars, signs in zip(
        names, readings, (points.xx, points.yy), limits.signs, strict=True
    ):
        for sign, side, other, where in _SIDES:
            own, measured = sign * values[signs == sign], sign * values[signs == 0]
            if len(own) >= _FEWEST and np.mean(measured > np.median(own)) < _FEW:
                finding = (
                    f"The {side} limits of {name!r} lie {where} nearly all of its measured values. "
                    f"If those readings lay {where} their limits, the line is biased."
                )
                cure = f"Give them as {other}_limits. A nondetect is an upper limit."
                return judge(True, finding, Advice(cure))
        if signs.any() and not bars[signs != 0].any() and bars[signs == 0].all():
            finding = (
                f"The limits of {name!r} have error bars of 0, and its readings do not. A limit "
                "says where the reading lay, error and all, so that biases the line."
            )
            return judge(True, finding, Advice("Give each the bar that a reading would have had."))
    return CheckResult("passed")


CHECK = Check(
    "statement of the limits",
    lambda solution: bool(solution.estimate.found(Limits)),
    _plan,
    is_guard=True,
)
