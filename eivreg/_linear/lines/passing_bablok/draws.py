"""Many resampled Passing-Bablok lines at once, where the pairs are few enough to sort once."""

import numpy as np

from eivreg._engine.inference.resampling import FromCounts
from eivreg._linear.lines.passing_bablok.pair_slopes import snapped
from eivreg._types import Array

_MOST_POINTS = 500


def passing_bablok_draws(x: Array, y: Array, sign: int, equivariant: bool) -> FromCounts | None:
    """A pair counts by the product of its points' counts. `sign` is that of the sample's line, and
    a draw with the other sign gets a fit of its own.
    """
    if len(x) > _MOST_POINTS:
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
