"""Whether the points lie in runs above and below Passing and Bablok's line."""

import math

import numpy as np

from eivreg._engine.checks.check import Advice, Check, CheckResult, judge, without_pass
from eivreg._engine.solution import Solution
from eivreg._linear.lines.passing_bablok.pair_slopes import TOLERANCE, snapped
from eivreg._linear.lines.passing_bablok.passing_bablok import Ranked
from eivreg._types import Array

LEVEL = 0.01
# In median sizes of a residual.
_OUTLYING = 6


def _lean(x: Array, residuals: Array) -> float:
    """The multiple of the residual that x needs to be unrelated to its sign, outliers apart.

    That is 1 / 2b under errors in the ratio of the slope, and 0 if y has them all.
    """
    sizes = np.abs(residuals)
    used = (sizes > 0) & (sizes <= _OUTLYING * np.median(sizes[sizes > 0]))
    return -float(np.sign(residuals[used]) @ (x[used] - x[used].mean()) / sizes[used].sum())


@without_pass
def _plan(solution: Solution) -> CheckResult:
    """The running sum of the residuals' signs along the line, against Kolmogorov's law."""
    from scipy import special

    ranked, (intercept, slope) = solution.estimate.found(Ranked), solution.estimate.params
    assert ranked is not None
    x, y = ranked.x, ranked.y
    residuals, sizes = y - intercept - slope * x, np.abs(y) + np.abs(slope * x)
    signs = np.sign(residuals) * (np.abs(residuals) > TOLERANCE * sizes)
    above, below = np.count_nonzero(signs > 0), np.count_nonzero(signs < 0)
    if not above or not below:
        return CheckResult("passed", "", 0.0, 1.0, could_fail=False)
    scores = np.where(signs > 0, math.sqrt(below / above), signs * math.sqrt(above / below))
    place = x + _lean(x, residuals * np.abs(signs)) * residuals
    along = np.bincount(snapped(place, np.abs(x) + np.abs(place))[1], scores)
    statistic = float(np.abs(along.cumsum()).max() / math.sqrt(above + below))
    pvalue = float(special.kolmogorov(statistic))
    finding = (
        f"The points lie in runs above and below the line (cusum test, p = {pvalue:.2g}), so the "
        "relation is curved and one slope misdescribes it."
    )
    advice = Advice("See plots.residuals(), and fit a narrower range or transform the values.")
    return judge(pvalue < LEVEL, finding, advice, statistic, pvalue)


CHECK = Check("linearity", lambda solution: bool(solution.estimate.found(Ranked)), _plan)
