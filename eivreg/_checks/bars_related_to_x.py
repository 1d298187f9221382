"""Whether x's error bars depend on x. The likelihood with limits takes them as unrelated."""

import numpy as np
import pandas as pd

from eivreg._checks.check import Advice, Check, Outcome, judge, without_pass
from eivreg._estimators.censored.censored import Limits
from eivreg._measurement.points import Points
from eivreg._solution.solution import Solution
from eivreg._statistic import two_sided

LEVEL = 0.01
# The largest share of x's variance in a bar that is too small to matter.
_SLIGHT = 0.01


def _applies(solution: Solution) -> bool:
    return bool(solution.estimate.found(Limits)) and (0, 0) in solution.options["errors"].per_row


@without_pass
def _plan(solution: Solution) -> Outcome:
    linear, limits = solution.linear, solution.estimate.found(Limits)
    assert limits is not None
    assert linear.errors is not None
    points, is_measured = Points.of(linear.regression, linear.errors), limits.signs[0] == 0
    ranks = pd.DataFrame({"x": points.x, "bar": points.xx})[is_measured].rank().to_numpy()
    products = np.prod(ranks - ranks.mean(axis=0), axis=1)
    if not products.any():
        return Outcome("passed", could_fail=False)
    # A large bar spreads x, so the products have no common variance.
    zvalue = products.sum() / np.linalg.norm(products)
    pvalue = float(two_sided(zvalue, None))
    finding = (
        f"The error bars of {linear.errors.description.names[0]!r} "
        f"{'grow' if zvalue > 0 else 'shrink'} with it (p = {pvalue:.2g}). The likelihood takes "
        "them as unrelated, so the line is biased, its intercept most."
    )
    advice = Advice("Transform x so that its bars are level, as logarithms often do.")
    return judge(pvalue < LEVEL and points.xx.max() > _SLIGHT, finding, advice, zvalue, pvalue)


CHECK = Check("bars unrelated to x", _applies, _plan)
