"""Whether x's error bars depend on x. The likelihood with limits takes them as unrelated."""

import numpy as np
import pandas as pd

from eivreg._engine.checks.check import Advice, Check, CheckResult, judge, without_pass
from eivreg._engine.solution import Solution
from eivreg._linear.lines.censored.censored import Limits
from eivreg._linear.lines.points import LinePoints
from eivreg._statistic import two_sided

LEVEL = 0.01
# The largest share of x's variance in a bar that is too small to matter.
_SLIGHT = 0.01


def _applies(solution: Solution) -> bool:
    return bool(solution.estimate.found(Limits)) and (0, 0) in solution.options["errors"].per_row


@without_pass
def _plan(solution: Solution) -> CheckResult:
    linear, limits = solution.linear, solution.estimate.found(Limits)
    assert limits is not None
    assert linear.errors is not None
    points, is_measured = LinePoints.of(linear.regression, linear.errors), limits.signs[0] == 0
    ranks = pd.DataFrame({"x": points.x, "bar": points.xx})[is_measured].rank().to_numpy()
    features, bars = (ranks - ranks.mean(axis=0)).T[:, None]
    if is_measured.all():
        # Less the error's variance, the square is on average that of the true x.
        squares = np.square(points.x - np.median(points.x)) - points.xx
        features = np.vstack([features, squares - squares.mean()])
    if not (products := features * bars).any(axis=1).all():
        return CheckResult("passed", could_fail=False)
    # A large bar spreads x, so the products have no common variance.
    zvalues = products.sum(axis=1) / np.linalg.norm(products, axis=1)
    zvalue = zvalues[j := int(np.abs(zvalues).argmax())]
    pvalue = min(len(zvalues) * float(two_sided(zvalue, None)), 1)
    where = ("with it", "towards its ends")[j]
    finding = (
        f"The error bars of {linear.errors.description.names[0]!r} "
        f"{'grow' if zvalue > 0 else 'shrink'} {where} (p = {pvalue:.2g}). The likelihood "
        "takes them as unrelated, so the line is biased, its intercept most."
    )
    advice = Advice("Transform x so that its bars are level, as logarithms often do.")
    return judge(pvalue < LEVEL and points.xx.max() > _SLIGHT, finding, advice, zvalue, pvalue)


CHECK = Check("bars unrelated to x", _applies, _plan)
