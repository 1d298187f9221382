"""Passing and Bablok's line: a median of the slopes of all pairs of points."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from eivreg import _arguments
from eivreg._data.algebra.coordinates import Coordinates
from eivreg._data.algebra.regression import regress
from eivreg._data.rows.blocks import Block
from eivreg._data.rows.layout import RESPONSE
from eivreg._data.sample.sample import Problem
from eivreg._engine.estimate import Estimate, Linear, OwnCovariance, Words, no_influence
from eivreg._engine.inference.resampling import FromCounts
from eivreg._engine.method import Method, Option, Options
from eivreg._exceptions import EIVError
from eivreg._linear.lines.passing_bablok.checks import (
    linearity,
    related_readings,
    rounding,
    slope_near_one,
)
from eivreg._linear.lines.passing_bablok.pair_slopes import (
    PairSlopes,
    Ranked,
    places_between_limits,
    snapped,
)
from eivreg._linear.lines.points import read_unweighted_line
from eivreg._statistic import critical_value
from eivreg._types import Array

_MAX_POINTS_IN_DRAWS = 500


@dataclass(frozen=True, kw_only=True)
class _RankEstimate(Estimate):
    ranked: Ranked


def passing_bablok(problem: Problem, *, equivariant: bool = False) -> Estimate:
    """Of the N pairwise slopes other than -1, with K below -1, the one at (N + 1) / 2 + K (Passing
    and Bablok 1983); or, if `equivariant`, the median of their sizes (1988). a = median(y - b x).

    A vertical pair counts as infinite, and a falling line is fitted to -y.
    """
    regression, layout = regress(problem.rows, problem.layout), problem.layout
    rows = problem.rows.in_memory("Passing and Bablok's line")
    x, y = rows.raw().collect(Block.values)[[*layout.mismeasured, RESPONSE]]
    pairs, sign = PairSlopes.of(x, y, equivariant)
    slope = sign * _shifted_median(pairs, 0)
    if not math.isfinite(slope):
        raise EIVError(
            "Passing and Bablok's slope is not defined: most pairs of points have the same x, or a "
            "slope of -1. The data have too few distinct points; use method='deming'."
        )
    params = np.array([np.median(y - slope * x), slope])
    assumptions = (
        "a straight line with no error in the equation; errors of one shape whose standard "
        "deviations are in the ratio of the slope"
    )
    if not equivariant:
        assumptions += "; a slope near 1 in size, as when both methods share their units"
    form = "equivariant (1988)" if equivariant else "classical (1983)"
    ranked = Ranked(x, y, pairs, sign)
    checks = linearity, rounding, related_readings, slope_near_one
    return _RankEstimate(
        # A round trip through working units would blur a slope of exactly 1.
        Coordinates.plain(problem.rows, regression.names, has_intercept=True),
        params,
        no_influence,
        Words(assumptions, details=(("Form", form),)),
        Linear(regression, regression.working(params)),
        own_covariance=OwnCovariance(intervals=("rank", partial(_intervals, pairs, sign, x, y))),
        ranked=ranked,
    ).checking(*(each.on(ranked) for each in checks))


def _shifted_median(pairs: PairSlopes, shift: float) -> float:
    """The slope `shift` places from the median, or NaN if there is none."""
    count = pairs.finite + pairs.vertical - pairs.minus_one
    place = (count - 1) / 2 + shift
    if not 0 <= place <= count - 1 - pairs.steep:
        return math.nan
    ranks = sorted({math.floor(place), math.ceil(place)})
    return float(np.mean([pairs.at(rank + pairs.steep + pairs.minus_one) for rank in ranks]))


def _intervals(pairs: PairSlopes, sign: int, x: Array, y: Array, alpha: float) -> Array:
    count, critical = len(x), float(critical_value(alpha, None))
    places = places_between_limits(count, alpha)
    slopes = np.sort([sign * _shifted_median(pairs, side * places / 2) for side in (-1, 1)])
    if not np.isfinite(slopes).all():
        raise EIVError(
            f"There are too few distinct points for a {100 * (1 - alpha):g}% rank interval. Use "
            "more points, a larger alpha, or cov_type='bootstrap'."
        )
    shares = [0.5]
    if x.min() < 0 < x.max():
        # The slope's limits alone bound the intercept only if all of x lies on one side of zero.
        shares = np.clip(0.5 + np.array([-1, 1]) * critical / (2 * math.sqrt(count)), 0, 1).tolist()
    intercepts = np.array([np.quantile(y - slope * x, shares) for slope in slopes])
    return np.array([[intercepts.min(), intercepts.max()], slopes])


def _draws(problem: Problem, estimate: _RankEstimate, options: Options) -> FromCounts | None:
    ranked = estimate.ranked
    return passing_bablok_draws(ranked.x, ranked.y, ranked.sign, ranked.pairs.absolute)


def passing_bablok_draws(x: Array, y: Array, sign: int, equivariant: bool) -> FromCounts | None:
    """Many resampled lines at once, where the pairs are few enough to be sorted just once.

    A pair counts by the product of its points' counts. `sign` is that of the sample's line, and a
    draw with the other sign gets a fit of its own.
    """
    if len(x) > _MAX_POINTS_IN_DRAWS:
        return None
    across, up = (snapped(each, np.abs(each))[0] for each in (x, sign * y))
    sums = snapped(across + up, np.abs(across) + np.abs(up))[1]
    first, second = np.nonzero(across[:, None] <= across)
    is_pair = (across[first] < across[second]) | (up[first] < up[second])
    first, second = first[is_pair], second[is_pair]
    with np.errstate(divide="ignore"):
        slopes = (up[second] - up[first]) / (across[second] - across[first])
    order = np.argsort(np.abs(slopes) if equivariant else slopes)
    first, second, slopes = first[order], second[order], slopes[order]
    turn = np.sign(sums[second] - sums[first]) + 2 * equivariant
    # For each pair: its part in Kendall's tau, and whether its slope is below -1, or is -1.
    kinds = np.column_stack([np.sign(slopes) * np.isfinite(slopes), turn < 0, turn == 0])
    sizes = np.append(np.abs(slopes) if equivariant else slopes, np.nan)

    def params(counts: Array) -> Array:
        pairs = counts.take(first, 1) * counts.take(second, 1)
        (tau, steep, minus_one), below = (pairs @ kinds).T, pairs.cumsum(axis=1)
        slope = sign * _middle(below, (below[:, -1] + minus_one - 1) / 2 + steep, sizes[None])
        heights = y - slope[:, None] * x
        order = np.argsort(heights, axis=1)
        below = np.take_along_axis(counts, order, 1).cumsum(axis=1)
        intercept = _middle(below, (below[:, -1] - 1) / 2, np.take_along_axis(heights, order, 1))
        return np.where(tau[:, None] > 0, np.column_stack([intercept, slope]), np.nan)

    return FromCounts(params)


def _middle(cumulated: Array, places: Array, values: Array) -> Array:
    """For each draw, the mean of the values at the two ranks about its place."""
    ranks = np.column_stack([np.floor(places), np.ceil(places)])
    found = [row.searchsorted(own, "right") for row, own in zip(cumulated, ranks, strict=True)]
    return np.take_along_axis(values, np.array(found), 1).mean(axis=1)


PASSING_BABLOK = Method(
    "passing-bablok",
    "Passing-Bablok",
    passing_bablok,
    (
        Option(
            "equivariant",
            "Use the form of 1988, which does not depend on the units of x and y.",
            _arguments.flag,
        ),
    ),
    read=partial(read_unweighted_line, "passing-bablok"),
    covariance=lambda options, sample: "rank",
    cov_types=("rank", "bootstrap"),
    needs_memory="ranks",
    is_smooth=False,
    from_sums=_draws,
)
