"""The points of a curve's fit, the curve's derivatives there, and each one's nearest true x."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from eivreg._curve.function import CurveFunction
from eivreg._types import Array, Indices, Mask

_EPSILON = float(np.finfo(float).eps)
# A parameter's usual finite-difference step, as a share of it. A step that proves too long or too
# short is changed by a factor, up to so many times.
_RELATIVE_STEP = 6e-6
_STEP_TRIES = 12
_STEP_FACTOR = 30
# So many rows stay in the cache.
CACHED_ROWS = 12_000
_PROBED_ROWS = 200
# In standard deviations of x's error: the step at which a point's true x has converged, and one
# that is long enough to overshoot.
_TOLERANCE = 1e-7
_LONG_STEP = 0.01
_MAX_STEPS = 40
_MAX_HALVINGS = 12
# With fewer rows it does not pay to set aside those that have converged.
_MIN_ROWS_TO_SET_ASIDE = 500


def are_finite(values: Array) -> bool:
    """Whether the values and their squares are finite. A product is the quickest test."""
    return math.isfinite(values.dot(values))


@dataclass(frozen=True)
class CurveInX:
    """The curve as a function of x alone, for rows with these values of its other columns."""

    function: CurveFunction
    regressor: str
    others: Mapping[str, Any]

    def __call__(self, params: Array, x: Array) -> Array:
        return self.function(params, {**self.others, self.regressor: x})

    def part(self, chosen: slice | Indices | Mask) -> "CurveInX":
        if not self.others:
            return self
        return replace(self, others={name: each[chosen] for name, each in self.others.items()})

    def probe(self, params: Array, x: Array) -> float:
        """A checksum of the curve: the sum of its absolute values over some of the rows."""
        some = slice(None, None, len(x) // _PROBED_ROWS + 1)
        with np.errstate(all="ignore"):
            return float(np.nansum(np.abs(self.part(some)(params, x[some]))))

    def gradient(self, params: Array, x: Array, steps: Array) -> Array:
        """The derivative in each parameter, as a row. It is one-sided at the domain's edge."""
        found = np.empty((len(params), len(x)))
        for j, move in enumerate(np.diag(steps)):
            above, below = params + move, params - move
            np.subtract(self(above, x), self(below, x), out=found[j])
            found[j] /= above[j] - below[j]
            if not are_finite(found[j]):
                centre = self(params, x)
                sides = np.fmin(self(above, x) - centre, centre - self(below, x)) / steps[j]
                found[j] = np.where(np.isfinite(found[j]), found[j], sides)
        return found

    def steps(self, params: Array, x: Array) -> Array:
        """Finite-difference steps over which the curve is linear, yet moves by more than rounding.

        A share of the parameter usually is one, but not for the centre of a peak in a far-off
        time, or for a parameter that is near zero.
        """
        start, centre = self.function.start, self(params, x)
        steps = _RELATIVE_STEP * np.maximum(
            np.abs(params), 1e-3 * np.where(start, np.abs(start), 1)
        )
        noise = _EPSILON * np.abs(centre).max()
        for j, unit in enumerate(np.eye(len(params))):
            step, was_long = steps[j], False
            for _ in range(_STEP_TRIES):
                up, down = (self(params + each * unit, x) - centre for each in (step, -step))
                rise, curvature = np.abs(up - down).max(), np.abs(up + down).max()
                if not curvature <= 1e-3 * rise + 100 * noise:
                    step, was_long = step / _STEP_FACTOR, True
                elif rise < 1e8 * noise and not was_long:
                    step *= _STEP_FACTOR
                else:
                    steps[j] = max(step, 16 * _EPSILON * abs(params[j]))
                    break
        return steps


@dataclass(frozen=True)
class CurvePoints:
    path: CurveInX
    x: Array
    y: Array
    # The errors' variances and covariance.
    xx: Array
    yy: Array
    xy: Array
    # The range of all the sample's x, and the rounding of its y as a share of their range.
    span: float
    rounding: float

    def __len__(self) -> int:
        return len(self.x)

    def part(self, chosen: slice | Indices) -> "CurvePoints":
        x, y, xx, yy, xy = (each[chosen] for each in (self.x, self.y, self.xx, self.yy, self.xy))
        return CurvePoints(self.path.part(chosen), x, y, xx, yy, xy, self.span, self.rounding)

    def thinned(self, size: int) -> "CurvePoints":
        if len(self) <= size:
            return self
        # Not evenly, since the rows may repeat a few values of x in turn.
        return self.part(np.random.default_rng(0).choice(len(self), size, replace=False))

    @cached_property
    def runs(self) -> list[tuple[slice, "CurvePoints"]]:
        spans = (slice(start, start + CACHED_ROWS) for start in range(0, len(self), CACHED_ROWS))
        return [(span, self.part(span)) for span in spans]

    def gradient(self, params: Array, true: Array, steps: Array) -> Array:
        if len(self) <= CACHED_ROWS:
            return self.path.gradient(params, true, steps)
        return np.hstack([run.path.gradient(params, true[span], steps) for span, run in self.runs])

    @cached_property
    def sx(self) -> Array:
        return np.sqrt(self.xx)

    @cached_property
    def lean(self) -> Array:
        """The slope of y's error on x's."""
        return np.divide(self.xy, self.xx, out=np.zeros(len(self)), where=self.xx > 0)

    @cached_property
    def across(self) -> Array:
        """The finite-difference step in x: a small part of its error, but well above rounding."""
        share = max(1e-5, self.rounding ** (1 / 3))
        step = np.maximum(
            max(1e-3, 10 * share) * self.sx, share * np.minimum(np.abs(self.x), self.span)
        )
        return np.where(self.xx > 0, (self.x + step) - self.x, 0.0)

    @cached_property
    def per_step(self) -> Array:
        return np.divide(1, self.across, out=np.zeros(len(self)), where=self.across > 0)

    def derivatives(self, params: Array, true: Array, values: Array) -> tuple[Array, Array]:
        """The first two derivatives in x, given the curve's values. Both are 0 for an exact x."""
        up = self.path(params, true + self.across) - values
        down = values - self.path(params, true - self.across)
        slope = (up + down) * self.per_step / 2
        if not are_finite(slope):
            up, down = np.where(np.isfinite(up), up, down), np.where(np.isfinite(down), down, up)
            slope = (up + down) * self.per_step / 2
        return slope, (up - down) * self.per_step * self.per_step

    def over_an_error(self, function: Callable[[Array], Array], true: Array) -> tuple[Array, Array]:
        """A function's first two derivatives in x, by differences as wide as x's error.

        A kink then counts for what an error makes of it. They are 0 at the edge of the domain.
        """
        step = np.maximum(self.sx, self.across)
        centre, inverse = function(true), 1 / np.where(step > 0, step, np.inf)
        up, down = function(true + step) - centre, centre - function(true - step)
        found = np.array([(up + down) * inverse / 2, (up - down) * inverse * inverse])
        found[~np.isfinite(found)] = 0
        return found[0], found[1]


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
    """Each point's nearest point on the curve, as its errors measure distance.

    The search begins at the observed x, or at `start`. `scatter` is the intrinsic variance.
    """
    true = points.x if start is None else start
    if not np.count_nonzero(points.xx):
        zeros = np.zeros(len(points))
        return Nearest(
            true, points.y - points.path(params, true), points.yy + scatter, zeros, zeros
        )
    if len(points) <= CACHED_ROWS:
        return _settle(points, params, scatter, true, _MAX_STEPS)
    parts = [_settle(run, params, scatter, true[span], _MAX_STEPS) for span, run in points.runs]
    return Nearest(*map(np.concatenate, zip(*parts, strict=True)))


def _settle(points: CurvePoints, params: Array, scatter: float, true: Array, steps: int) -> Nearest:
    """Newton's method on own u^2 + var(x) r^2, with u and r the point's gaps across and up."""
    x, xx, lean = points.x, points.xx, points.lean
    # y's variance, less what x's error explains of it.
    own = np.maximum(points.yy + scatter - lean * points.xy, 0)
    values = points.path(params, true)
    least = (_TOLERANCE + 1e3 * points.rounding) * points.sx + 4e-16 * np.abs(x)
    for left in range(steps, -1, -1):
        slopes, curvatures = points.derivatives(params, true, values)
        u, m = x - true, slopes - lean
        r, pull = points.y - values - lean * u, xx * m
        variances = own + pull * m
        step = (own * u + pull * r) / np.maximum(variances - xx * curvatures * r, variances / 4)
        is_moving = np.abs(step) > least
        count = np.count_nonzero(is_moving)
        if not count or not left or (len(x) > _MIN_ROWS_TO_SET_ASIDE and count < len(x) / 3):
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
    """The new true x and the curve there. A long step is halved while it raises the loss."""
    moved = true + step
    values, is_long = (
        points.path(params, moved),
        np.abs(step) > _LONG_STEP * points.sx * (not tries),
    )
    if not np.count_nonzero(is_long) and are_finite(values):
        return moved, values
    u = points.x - moved
    new = own * u * u + points.xx * np.square(points.y - values - points.lean * u)
    chosen = np.flatnonzero((is_long & (new >= loss)) | (np.isnan(new) & (step != 0)))
    if len(chosen):
        half = step[chosen] / 2 * (tries < _MAX_HALVINGS)
        values = values.copy()
        moved[chosen], values[chosen] = _downhill(
            points.part(chosen), params, own[chosen], true[chosen], half, loss[chosen], tries + 1
        )
    return moved, values
