"""The points of a curve's fit, and the curve's derivatives at them by central differences."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from eivreg._curve.function import CurveFunction
from eivreg._types import Array, Indices, Mask

_EPSILON = float(np.finfo(float).eps)
# Of a parameter's step: its usual share of the parameter, and how often and how far it is changed.
_STEP, _TRIES, _FACTOR = 6e-6, 12, 30
# So many rows stay in the cache.
RUN = 12_000
_PROBED = 200


def are_finite(values: Array) -> bool:
    """And so are their squares. On a few rows, a product is the quickest way to tell."""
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
        """A number that changes if the curve does: its sum of sizes over some of the rows."""
        some = slice(None, None, len(x) // _PROBED + 1)
        with np.errstate(all="ignore"):
            return float(np.nansum(np.abs(self.part(some)(params, x[some]))))

    def gradient(self, params: Array, x: Array, steps: Array) -> Array:
        """One row for each parameter. At the edge of the domain the difference is one-sided."""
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
        """Steps over which the curve is straight in each parameter, and moves beyond rounding.

        A share of the parameter usually is one, but not for the centre of a peak in a far-off
        time, or for a parameter that is near zero.
        """
        start, centre = self.function.start, self(params, x)
        steps = _STEP * np.maximum(np.abs(params), 1e-3 * np.where(start, np.abs(start), 1))
        noise = _EPSILON * np.abs(centre).max()
        for j, unit in enumerate(np.eye(len(params))):
            step, was_long = steps[j], False
            for _ in range(_TRIES):
                up, down = (self(params + each * unit, x) - centre for each in (step, -step))
                rise, curvature = np.abs(up - down).max(), np.abs(up + down).max()
                if not curvature <= 1e-3 * rise + 100 * noise:
                    step, was_long = step / _FACTOR, True
                elif rise < 1e8 * noise and not was_long:
                    step *= _FACTOR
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
        spans = (slice(start, start + RUN) for start in range(0, len(self), RUN))
        return [(span, self.part(span)) for span in spans]

    def gradient(self, params: Array, true: Array, steps: Array) -> Array:
        if len(self) <= RUN:
            return self.path.gradient(params, true, steps)
        return np.hstack([run.path.gradient(params, true[span], steps) for span, run in self.runs])

    @cached_property
    def sx(self) -> Array:
        return np.sqrt(self.xx)

    @cached_property
    def lean(self) -> Array:
        """The regression of y's error on x's."""
        return np.divide(self.xy, self.xx, out=np.zeros(len(self)), where=self.xx > 0)

    @cached_property
    def across(self) -> Array:
        """The step in x: a small part of its error, unless rounding would swamp that."""
        share = max(1e-5, self.rounding ** (1 / 3))
        step = np.maximum(
            max(1e-3, 10 * share) * self.sx, share * np.minimum(np.abs(self.x), self.span)
        )
        return np.where(self.xx > 0, (self.x + step) - self.x, 0.0)

    @cached_property
    def per_step(self) -> Array:
        return np.divide(1, self.across, out=np.zeros(len(self)), where=self.across > 0)

    def derivatives(self, params: Array, true: Array, values: Array) -> tuple[Array, Array]:
        """The first two in x, where the curve has these values. Both are 0 for an exact x."""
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
