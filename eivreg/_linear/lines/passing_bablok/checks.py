"""Checks of Passing and Bablok's line."""

import math

import numpy as np

from eivreg._engine.checks import questions
from eivreg._engine.checks.check import Advice, CheckResult, judge, method_check
from eivreg._engine.checks.questions import Wording
from eivreg._engine.solution import Solution
from eivreg._linear.lines.passing_bablok.pair_slopes import (
    TOLERANCE,
    Ranked,
    places_between_limits,
    snapped,
    tied_pairs,
)
from eivreg._statistic import critical_value, rank_correlation
from eivreg._types import Array

# In median sizes of a residual.
_OUTLYING = 6
# Of the places between the limits of the 95% interval.
MAX_TIED_SHARE = 0.25
# A rank correlation of this size is enough, although few points make its F small.
_CLEAR_CORRELATION = 0.5

# With a larger share of the pairs below -b the line is nearly flat, and neither form is better.
_MAX_SHARE_BELOW = 0.2


def _lean(x: Array, residuals: Array) -> float:
    """The multiple of the residual that x needs to be unrelated to its sign, outliers apart.

    That is 1 / 2b under errors in the ratio of the slope, and 0 if y has them all.
    """
    sizes = np.abs(residuals)
    used = (sizes > 0) & (sizes <= _OUTLYING * np.median(sizes[sizes > 0]))
    return -float(np.sign(residuals[used]) @ (x[used] - x[used].mean()) / sizes[used].sum())


@method_check("linearity")
def linearity(solution: Solution, ranked: Ranked) -> CheckResult:
    """Whether the points lie in runs above and below Passing and Bablok's line.

    The running sum of the residuals' signs along the line, against Kolmogorov's law.
    """
    from scipy import special

    intercept, slope = solution.estimate.params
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
    wording = Wording(
        "The points lie in runs above and below the line, by the cusum test",
        "So the relation is curved, and one slope misdescribes it.",
        Advice("See plots.residuals(), and fit a narrower range or transform the values."),
    )
    return questions.lack_of_fit(wording, statistic, pvalue)


@method_check("rounding", is_guard=True)
def rounding(solution: Solution, ranked: Ranked) -> CheckResult:
    """Whether rounded readings give so many pairs one slope that they pin Passing and Bablok's."""
    slope = float(solution.estimate.params[1])
    (x, y, pairs, _), layout = ranked, solution.problem.layout
    heights = snapped(y - slope * x, np.abs(y) + np.abs(slope * x))[1]
    identical = len(x) * (len(x) - 1) // 2 - pairs.finite - pairs.vertical
    # The estimate is itself the slope of a pair.
    share = max(tied_pairs(heights) - identical - 1, 0) / places_between_limits(len(x), 0.05)
    finding = (
        "The readings are rounded so coarsely that many pairs have a slope of exactly "
        f"{slope:.4g}. That pins the estimate, and its interval is too short."
    )
    errors = {
        layout.names[layout.mismeasured[0]]: 1,
        layout.names[1]: float(f"{abs(slope) or 1:.3g}"),
    }
    advice = Advice(
        "Use {}, or readings with more digits.", {"method": "deming", "error_sd": errors}
    )
    return judge(share > MAX_TIED_SHARE and bool(heights.any()), finding, advice, share)


@method_check("related readings", is_guard=True)
def related_readings(solution: Solution, ranked: Ranked) -> CheckResult:
    """Whether x and y are related at all, as Passing and Bablok's line takes for granted.

    It reads the direction of the line from the data, and so never finds a flat one.
    """
    size = abs(rank_correlation(ranked.x, ranked.y))
    wording = Wording(
        f"The readings are hardly related (rank correlation {size:.2f})",
        "Passing and Bablok's slope is then biased away from zero, and its interval misses.",
        Advice("Measure over a wider range, or state x's error with error_sd."),
    )
    fvalue = (len(ranked.x) - 2) * size**2 / (1 - size**2) if size < _CLEAR_CORRELATION else np.inf
    return questions.strength(wording, size, fvalue)


@method_check("slope near 1", is_guard=True)
def slope_near_one(solution: Solution, ranked: Ranked) -> CheckResult | None:
    """Whether Passing and Bablok's classical form suits the slope.

    It shifts the median by the number of pairs below -1. For a slope b the right number is that
    below -b.
    """
    if ranked.pairs.absolute:
        return None
    slope = abs(float(solution.estimate.params[1]))
    pairs, right = ranked.pairs, ranked.pairs.below(-slope)
    gap = max(abs(right - pairs.steep - pairs.minus_one / 2) - pairs.minus_one / 2, 0)
    size = float(2 * critical_value(0.05, None) * gap / places_between_limits(len(ranked.x), 0.05))
    if right >= _MAX_SHARE_BELOW * pairs.finite:
        return CheckResult("passed", statistic=size)
    cause = f"The classical form takes the slope to be near 1 in size, and it is {slope:.3g}."
    advice = Advice("Use {}.", {"equivariant": True})
    return questions.approximation_bias(
        cause, advice, solution.estimate.coordinates.slope_names, np.array([size])
    )
