"""Each point's true x: that of the nearest point of the curve, as its errors measure distance."""

from typing import NamedTuple

import numpy as np

from eivreg._curve.points import RUN, CurvePoints, are_finite
from eivreg._types import Array

# In standard deviations of x's error: the last step, and one that may overshoot.
_SETTLED, _LONG = 1e-7, 0.01
_MOST_STEPS, _MOST_HALVINGS = 40, 12
# With fewer rows it does not pay to set the settled ones aside.
_FEW = 500


class Nearest(NamedTuple):
    true: Array
    # The point's height above the tangent there, and the variance of that height.
    residuals: Array
    variances: Array
    # The curve's first two derivatives in x.
    slopes: Array
    curvatures: Array

    @property
    def distances(self) -> Array:
        return self.residuals / np.sqrt(self.variances)


def nearest(
    points: CurvePoints, params: Array, scatter: float, start: Array | None = None
) -> Nearest:
    """From each x itself, or from `start`. `scatter` is a variance."""
    true = points.x if start is None else start
    if not np.count_nonzero(points.xx):
        zeros = np.zeros(len(points))
        return Nearest(
            true, points.y - points.path(params, true), points.yy + scatter, zeros, zeros
        )
    if len(points) <= RUN:
        return _settle(points, params, scatter, true, _MOST_STEPS)
    parts = [_settle(run, params, scatter, true[span], _MOST_STEPS) for span, run in points.runs]
    return Nearest(*map(np.concatenate, zip(*parts, strict=True)))


def _settle(points: CurvePoints, params: Array, scatter: float, true: Array, steps: int) -> Nearest:
    """Newton's method on own u^2 + var(x) r^2, with u and r the point's gaps across and up."""
    x, xx, lean = points.x, points.xx, points.lean
    # y's variance, less what x's error explains of it.
    own = np.maximum(points.yy + scatter - lean * points.xy, 0)
    values = points.path(params, true)
    least = (_SETTLED + 1e3 * points.rounding) * points.sx + 4e-16 * np.abs(x)
    for left in range(steps, -1, -1):
        slopes, curvatures = points.derivatives(params, true, values)
        u, m = x - true, slopes - lean
        r, pull = points.y - values - lean * u, xx * m
        variances = own + pull * m
        step = (own * u + pull * r) / np.maximum(variances - xx * curvatures * r, variances / 4)
        is_moving = np.abs(step) > least
        count = np.count_nonzero(is_moving)
        if not count or not left or (len(x) > _FEW and count < len(x) / 3):
            break
        # A longer step would leap over a peak.
        most = (points.sx + np.abs(u)) / 2
        step = np.where(is_moving, np.minimum(np.maximum(step, -most), most), 0.0)
        moved, values = _downhill(points, params, own, true, step, own * u * u + xx * r * r)
        # A point that no step helps, as on a kink, stays where it is.
        true, least = moved, np.where(moved == true, np.inf, least)
    found = Nearest(true.copy(), r - m * u, variances, slopes, curvatures)
    if count and left:
        chosen = np.flatnonzero(is_moving)
        rest = _settle(points.part(chosen), params, scatter, true[chosen], left - 1)
        for whole, part in zip(found, rest, strict=True):
            whole[chosen] = part
    return found


def _downhill(
    points: CurvePoints,
    params: Array,
    own: Array,
    true: Array,
    step: Array,
    loss: Array,
    tries: int = 0,
) -> tuple[Array, Array]:
    """The new true x and the curve there, with each long step halved while it does harm."""
    moved = true + step
    values, is_long = points.path(params, moved), np.abs(step) > _LONG * points.sx * (not tries)
    if not np.count_nonzero(is_long) and are_finite(values):
        return moved, values
    u = points.x - moved
    new = own * u * u + points.xx * np.square(points.y - values - points.lean * u)
    chosen = np.flatnonzero((is_long & (new >= loss)) | (np.isnan(new) & (step != 0)))
    if len(chosen):
        half = step[chosen] / 2 * (tries < _MOST_HALVINGS)
        values = values.copy()
        moved[chosen], values[chosen] = _downhill(
            points.part(chosen), params, own[chosen], true[chosen], half, loss[chosen], tries + 1
        )
    return moved, values
