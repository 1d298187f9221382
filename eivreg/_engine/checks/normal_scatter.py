"""Whether y's scatter is normal and even, as the likelihood with limits takes it to be.

The tests are of the skewness and kurtosis of y's normal scores, and of their squares against x.
"""

import numpy as np
import pandas as pd

from eivreg._engine.checks.check import Advice, Check, CheckResult, judge, without_pass
from eivreg._engine.solution import Solution
from eivreg._linear.lines.censored.censored import Limits
from eivreg._linear.lines.points import LinePoints
from eivreg._statistic import two_sided

LEVEL = 0.01
_FAULTS = "is skewed", "has outliers or tails unlike the normal's", "changes with x"


def _applies(solution: Solution) -> bool:
    limits = solution.estimate.found(Limits)
    # Without limits the line hardly rests on the scatter's shape.
    return limits is not None and bool(limits.signs.any())


@without_pass
def _plan(solution: Solution) -> CheckResult:
    linear, limits = solution.linear, solution.estimate.found(Limits)
    assert limits is not None
    assert linear.errors is not None
    (first, second, third, fourth), is_measured = limits.moments, limits.signs[1] == 0
    ranks = pd.Series(LinePoints.of(linear.regression, linear.errors).x).rank().to_numpy()
    ranks = ranks - ranks[is_measured].mean()
    terms = np.array([third - 3 * first, fourth - 6 * second + 3, (second - 1) * ranks])
    # Their variances under normality. A limit adds little to them.
    count = np.count_nonzero(is_measured)
    variances = [6 * count, 24 * count, 2 * np.square(ranks[is_measured]).sum() or np.inf]
    weights = linear.regression.rows.in_memory("").whole().weighted(np.ones(len(ranks)))
    zvalues = terms @ weights / np.sqrt(np.mean(weights**2) * np.array(variances))
    j = int(np.abs(zvalues).argmax())
    pvalue = min(3 * float(two_sided(zvalues[j], None)), 1)
    finding = (
        f"The scatter of y {_FAULTS[j]} (p = {pvalue:.2g}). The likelihood fills in the limits "
        "from one normal scatter, so the line is biased."
    )
    advice = Advice("Look for outliers, or transform y, as logarithms often make it even.")
    return judge(pvalue < LEVEL, finding, advice, zvalues[j], pvalue)


CHECK = Check("normal scatter", _applies, _plan)
