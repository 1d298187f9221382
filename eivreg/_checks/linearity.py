"""Whether the points lie in runs above and below Passing and Bablok's line."""

import math

import numpy as np

from eivreg._checks.check import Advice, Check, Outcome, judge, without_pass
from eivreg._estimators.passing_bablok.pair_slopes import TOLERANCE, snapped
from eivreg._rows.blocks import Block
from eivreg._rows.layout import RESPONSE
from eivreg._solution.solution import Solution

LEVEL = 0.01


@without_pass
def _plan(solution: Solution) -> Outcome:
    """The running sum of the residuals' signs along the line, against Kolmogorov's law."""
    from scipy import special

    problem, (intercept, slope) = solution.problem, solution.estimate.params
    values = problem.rows.in_memory("").raw().collect(Block.values)
    x, y = values[[*problem.layout.mismeasured, RESPONSE]]
    residuals, sizes = y - intercept - slope * x, np.abs(y) + np.abs(slope * x)
    signs = np.sign(residuals) * (np.abs(residuals) > TOLERANCE * sizes)
    above, below = np.count_nonzero(signs > 0), np.count_nonzero(signs < 0)
    if not above or not below:
        return Outcome("passed", "", 0.0, 1.0, could_fail=False)
    scores = np.where(signs > 0, math.sqrt(below / above), signs * math.sqrt(above / below))
    # With errors in the ratio of the slope, y + b x is unrelated to the residual.
    along = np.bincount(snapped(y + slope * x, sizes)[1], scores)
    statistic = float(np.abs(along.cumsum()).max() / math.sqrt(above + below))
    pvalue = float(special.kolmogorov(statistic))
    finding = (
        f"The points lie in runs above and below the line (cusum test, p = {pvalue:.2g}), so the "
        "relation is curved and one slope misdescribes it."
    )
    advice = Advice("See plots.residuals(), and fit a narrower range or transform the values.")
    return judge(pvalue < LEVEL, finding, advice, statistic, pvalue)


CHECK = Check("linearity", lambda solution: solution.method.name == "passing-bablok", _plan)
