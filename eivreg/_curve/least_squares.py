"""The search for the parameters that minimise the points' squared distances from the curve."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from eivreg._arguments import quoted
from eivreg._curve.points import CurvePoints, Nearest, are_finite, nearest
from eivreg._exceptions import EIVError
from eivreg._types import Array

# The search begins on a subsample of this size.
PILOT_ROWS = 2000
# The finite-difference steps are chosen on so many rows.
_ROWS_FOR_STEPS = 500
# A search may take this many evaluations times rows, within the limits that follow.
_MAX_WORK = 4_000_000
_MIN_EVALUATIONS = 60
_MAX_EVALUATIONS = 3000
# A search with errors in x begins near its end, so it needs fewer.
_MAX_EVALUATIONS_WITH_X_ERROR = 300
# The Newton step, in standard errors, that may be left at a minimum.
_MAX_STEP_LEFT = 0.1
_MAX_STEP_LEFT_AT_KINK = 1.0
# A singular value below this share of the largest is lost in the noise of the differences.
_SINGULAR = 1e-8
# Stands for a distance that is not finite, so that the search turns back.
_HUGE_DISTANCE = 1e60
# The tolerance of a search that only gives another its start.
_START_TOLERANCE = 1e-3


def _finite(values: Array) -> Array:
    return values if are_finite(values.ravel()) else np.nan_to_num(values, posinf=0, neginf=0)


@dataclass(frozen=True)
class FittedCurve:
    """A curve at given parameters, with each point's nearest true x."""

    points: CurvePoints
    params: Array
    # The variance of the intrinsic scatter.
    scatter: float
    near: Nearest
    # The curve's derivatives in the parameters at each true x, and the steps of their differences.
    gradient: Array
    steps: Array

    @cached_property
    def scaled(self) -> Array:
        return self.gradient / np.sqrt(self.near.variances)

    @cached_property
    def chi_squared(self) -> float:
        distances = self.near.distances
        return total if np.isfinite(total := float(distances @ distances)) else np.inf

    @property
    def df(self) -> int:
        return len(self.points) - len(self.params)

    @cached_property
    def curvatures(self) -> Array:
        """The curve's second derivative at each true x, over the width of x's error."""
        with np.errstate(all="ignore"):
            curve = partial(self.points.path, self.params)
            return self.points.over_an_error(curve, self.near.true)[1]

    @property
    def mean_square(self) -> float:
        return self.chi_squared / self.df

    @property
    def is_exact(self) -> bool:
        return self.mean_square <= (10 * self.noise) ** 2

    @cached_property
    def _decomposed(self) -> tuple[Array, Array, Array]:
        """The lengths of the scaled derivatives, and the singular values and axes at length 1."""
        upper = np.linalg.qr(_finite(self.scaled).T, mode="r")
        lengths = np.maximum(np.abs(upper).max(axis=0), 1e-300)
        return lengths, *np.linalg.svd(upper / lengths)[1:]

    @cached_property
    def root(self) -> Array:
        """A square root of the parameters' covariance, if the errors are absolute."""
        lengths, values, axes = self._decomposed
        return axes.T / values / lengths[:, None]

    @cached_property
    def undetermined(self) -> list[str]:
        _, values, axes = self._decomposed
        sizes = np.abs(axes[values <= _SINGULAR * values[0]]).max(axis=0, initial=0)
        return [self.points.path.function.names[j] for j in np.flatnonzero(sizes > 0.05)]

    @cached_property
    def noise(self) -> float:
        """The distance that rounding alone may give a point."""
        return 1e-14 * float(np.abs(self.points.y / np.sqrt(self.near.variances)).max())

    @property
    def is_minimum(self) -> bool:
        if self.undetermined or not np.isfinite(self.chi_squared):
            return False
        step = np.linalg.norm(self.root.T @ (self.scaled @ self.near.distances))
        turns = np.abs(self.near.curvatures) * self.points.across
        left = (
            _MAX_STEP_LEFT_AT_KINK
            if (turns > 0.05 * np.abs(self.near.slopes).max()).any()
            else _MAX_STEP_LEFT
        )
        return bool(step <= left * self.mean_square**0.5 + 100 * self.noise)


class _Search:
    """The distances and their derivatives, each from what the last evaluation found."""

    def __init__(
        self, points: CurvePoints, scatter: float, last: FittedCurve | None = None
    ) -> None:
        self.points, self.scatter, self.last = points, scatter, last
        self.some = points.thinned(_ROWS_FOR_STEPS)
        self.tried: tuple[bytes, Nearest] | None = None
        self.steps = None if last is None else (last.params, last.steps)

    def near(self, params: Array) -> Nearest:
        if self.tried is None or self.tried[0] != params.tobytes():
            self.tried = params.tobytes(), self._from_last(params)
        return self.tried[1]

    def _from_last(self, params: Array) -> Nearest:
        last, points = self.last, self.points
        if last is not None and last.points is points and np.count_nonzero(points.xx):
            near, rises = last.near, (params - last.params) @ last.gradient
            shares = rises / near.variances
            # After a long move, a point may be nearer another part of the curve.
            if (rises * shares).max() < 0.3**2:
                # The nearest point slides along the curve as that rises.
                start = near.true - (near.slopes * points.xx - points.xy) * shares
                if are_finite((found := nearest(points, params, self.scatter, start)).residuals):
                    return found
        return nearest(points, params, self.scatter)

    def at(self, params: Array) -> FittedCurve:
        last = self.last
        is_own = last and last.points is self.points and last.scatter == self.scatter
        if last and is_own and last.params.tobytes() == params.tobytes():
            return last
        if self.steps is None or any(2 * np.abs(params - self.steps[0]) > np.abs(params)):
            self.steps = params.copy(), self.some.path.steps(params, self.some.x)
        near, steps = self.near(params), self.steps[1]
        gradient = self.points.gradient(params, near.true, steps)
        self.last = FittedCurve(self.points, params.copy(), self.scatter, near, gradient, steps)
        return self.last

    def _distances(self, params: Array) -> Array:
        found = self.near(params).distances
        return found if are_finite(found) else np.full(len(found), _HUGE_DISTANCE)

    def _jacobian(self, params: Array) -> Array:
        return -_finite(self.at(params).scaled).T

    def run(self, start: Array, method: Any = "lm", tolerance: float = 1e-14) -> FittedCurve:
        from scipy import optimize

        most = _MAX_EVALUATIONS_WITH_X_ERROR if self.points.xx.any() else _MAX_EVALUATIONS
        most = min(max(_MAX_WORK // len(self.points), _MIN_EVALUATIONS), most)
        if method == "lm" and tolerance == _START_TOLERANCE:
            # The same routine of MINPACK, without a set-up that outlasts so short a search.
            settings = {"ftol": tolerance, "xtol": 1e-15, "maxfev": most, "full_output": True}
            return self.at(
                optimize.leastsq(self._distances, start, (), self._jacobian, **settings)[0]
            )
        # In a long sum, rounding hides the gain of a last step, and many are then tried in vain.
        cosine = tolerance**0.5 / (1 if len(self.points) > PILOT_ROWS else 10)
        found = optimize.least_squares(
            self._distances,
            start,
            self._jacobian,
            method=method,
            x_scale="jac",
            ftol=tolerance,
            xtol=1e-15,
            gtol=1e-15 if method == "trf" else cosine,
            max_nfev=most,
        )
        return self.at(found.x)


def evaluated(fitted: FittedCurve, params: Array) -> FittedCurve:
    return _Search(fitted.points, fitted.scatter, fitted).at(params)


def ordinary(points: CurvePoints, start: Array, method: str) -> FittedCurve:
    """Least squares in y alone, which recovers from a poor start more often."""
    zeros = np.zeros(len(points))
    plain = replace(points, xx=zeros, yy=zeros + (points.y.var() or 1), xy=zeros)
    return _Search(plain, 0).run(start, method, _START_TOLERANCE)


def starts(points: CurvePoints, start: Array | None) -> Iterator[tuple[Array, str]]:
    """Starting values, each with scipy's method for it. Each is tried if the one before fails."""
    given = points.path.function.start
    if start is not None:
        yield start, "lm"
    some = points.thinned(PILOT_ROWS)
    for method in "lm", "trf":
        yield ordinary(some, given, method).params, method
    yield given, "trf"


def minimised(
    points: CurvePoints, scatter: float, start: Array, method: str, last: FittedCurve | None = None
) -> FittedCurve:
    if last is None and len(points) > 2 * PILOT_ROWS:
        pilot = _Search(points.thinned(PILOT_ROWS), scatter).run(start, method, 1e-8)
        start, last = (pilot.params, pilot) if pilot.is_minimum else (start, None)
    # The sum is about n, and what is left to gain is the square of the step in standard errors.
    return _Search(points, scatter, last).run(start, method, 1e-12 / min(len(points), 100))


def failure(tried: list[FittedCurve]) -> EIVError:
    best = min(tried, key=lambda each: each.chi_squared)
    values = best.points.path.function.in_words(best.params)
    if np.isfinite(best.chi_squared) and best.undetermined:
        return EIVError(
            f"The data do not determine {quoted(best.undetermined)}: the fit did not converge to "
            f"one value, and ended at {values}. If those parameters do the same job, or run off to "
            "infinity, fix or drop one. Otherwise give a start that is nearer the data."
        )
    return EIVError(
        f"The fit did not converge, and its last values were {values}. Plot the curve at the start "
        "over the data, and give a start that is nearer. If y has no error, each y must be a value "
        "that the curve can reach."
    )
