"""Checks of a curve's estimates: the bias from curvature, and weak identification."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np

from eivreg._curve.equations import bias
from eivreg._curve.least_squares import FittedCurve, ordinary
from eivreg._curve.points import CurvePoints, are_finite
from eivreg._engine.checks import questions
from eivreg._engine.checks.check import Advice, CheckResult, judge, method_check
from eivreg._engine.checks.questions import Wording
from eivreg._engine.solution import Solution
from eivreg._exceptions import EIVError
from eivreg._types import Array

# Rules of thumb for the sharpness, and for its product with ODR's bias in standard errors. The
# bias that the correction leaves is of the order of that product, so its size is not quoted.
MAX_SHARPNESS = 0.5
MAX_REMAINING_BIAS = 1.4
_GRID = 400
_SETTINGS = 10

_STRAIGHT = 0.2
_NEAR = 0.5
_PROFILE_ROWS = 2000
# The share of y's variance that must be left, the points searched on, and the most parameters.
MIN_UNEXPLAINED_SHARE = 0.15
SEARCH_POINTS = 300
MAX_PARAMS = 8
# The other minimum must have this share of the squares at most, and gain so much log-likelihood.
MAX_SHARE_OF_SQUARES = 0.7
MIN_LIKELIHOOD_GAIN = 6.0


def has_error_in_x(fitted: FittedCurve) -> bool:
    return bool(fitted.points.xx.any()) and not fitted.is_exact


def scale_of_errors(solution: Solution, fitted: FittedCurve) -> float:
    """The factor on their variances that the fit takes the residuals to show."""
    return 1 if solution.options.get("absolute_errors") else fitted.mean_square


def _sharpness(fitted: FittedCurve) -> tuple[float, float]:
    """With the x at which it is largest. The errors are the medians of the rows near each x."""
    points = fitted.points.thinned(2000)
    points = points.part(np.argsort(points.x))
    places = np.linspace(0, len(points) - 1, _GRID)
    x, errors = np.interp(places, np.arange(len(points)), points.x), np.empty((3, _GRID))
    stated = np.array([points.xx, points.yy, points.xy])
    for near in np.array_split(np.arange(_GRID), min(4, len(points) // 4 or 1)):
        first, last = places[near[[0, -1]]].round().astype(int)
        ranked = np.sort(stated[:, first : last + 1], axis=1)
        errors[:, near] = ranked[:, (last - first + 1) // 2, None]
    # Each x is tried with the other columns of several rows.
    count = _SETTINGS if points.path.others else 1
    rows = np.linspace(0, len(points) - 1, count).astype(np.intp).repeat(_GRID)
    x, (xx, yy, xy) = np.tile(x, count), np.tile(errors, count)
    grid, yy = (
        CurvePoints(points.path.part(rows), x, x, xx, yy, xy, points.span, points.rounding),
        yy + fitted.scatter,
    )
    slopes, curvatures = grid.over_an_error(partial(grid.path, fitted.params), x)
    variances = yy + slopes * (slopes * xx - 2 * xy)
    sizes = np.nan_to_num(np.abs(curvatures) * (xx * yy - xy**2) / variances**1.5)
    return float(sizes.max()), float(x[sizes.argmax()])


@method_check("bend of the curve")
def curvature_within_errors(solution: Solution, fitted: FittedCurve) -> CheckResult | None:
    """Whether the curvature within an error bar is too high for either method.

    The sharpness is the largest |f''| (var(x) (var(y) + s^2) - cov^2) / v^1.5 over the range of x,
    at the median errors: the curvature, where the errors measure distance. The correction removes
    the bias that is linear in it, and leaves a part that more rows do not shrink.
    """
    if not has_error_in_x(fitted):
        return None
    with np.errstate(all="ignore"):
        sharpness, x = _sharpness(fitted)
        scale = scale_of_errors(solution, fitted)
        sharpness *= scale**0.5
        sizes = np.abs(scale * bias(fitted) / solution.stderrs)
    left = sharpness * np.nanmax(sizes)
    name = fitted.points.path.regressor
    finding = (
        f"Near {name} = {x:.4g} the curvature is too high within an error bar (sharpness "
        f"{sharpness:.2f}), so the estimates keep a bias that matters with this many rows."
    )
    advice = Advice(f"Measure {name} more precisely there, or average repeated readings of it.")
    shares = np.array([sharpness / MAX_SHARPNESS, left / MAX_REMAINING_BIAS])
    result = questions.approximation_bias(finding, advice, None, shares * questions.MAX_BIAS)
    return replace(result, statistic=float(sharpness))


@method_check("bias of ODR")
def bias_of_odr(solution: Solution, fitted: FittedCurve) -> CheckResult | None:
    """Whether curvature biases orthogonal distance regression by enough to matter."""
    if not has_error_in_x(fitted):
        return None
    scale = scale_of_errors(solution, fitted)
    return questions.approximation_bias(
        "Orthogonal distance regression does not allow for the curvature within an error bar.",
        Advice("Use {}.", {"method": "corrected"}),
        solution.estimate.coordinates.names,
        scale * bias(fitted),
        solution.stderrs,
    )


@method_check("determined parameters")
def determined_parameters(solution: Solution, fitted: FittedCurve) -> CheckResult | None:
    """Whether the data determine each of a curve's parameters as well as its standard error says.

    Two standard errors away from the estimate, with the other parameters refitted, chi-squared
    should rise by 4 (Bates and Watts 1988, chapter 6). If it hardly rises, far other values fit as
    well.
    """
    if fitted.is_exact:
        return None
    sigma = scale_of_errors(solution, fitted) ** 0.5
    root, ratios = sigma * fitted.root, np.ones(len(fitted.params))
    with np.errstate(all="ignore"):
        profile = _Profile(fitted, sigma)
        for j, stderr in enumerate(np.linalg.norm(root, axis=1)):
            move = 2 * root @ root[j] / stderr
            ratios[j] = min(profile.rise(j, each) for each in (move, -move)) / 2
    names = solution.estimate.coordinates.names
    wording = Wording(
        lambda j: f"The data do not determine {names[j]!r} well",
        "Values far outside its interval fit nearly as well, so the interval is too short.",
        Advice("Fix that parameter or a related one, or measure over a wider range."),
    )
    return questions.profile(wording, ratios)


class _Profile:
    """The distance between the fitted curve and another, at the estimated true x."""

    def __init__(self, fitted: FittedCurve, sigma: float) -> None:
        count = len(fitted.points)
        chosen = (
            np.random.default_rng(0).choice(count, _PROFILE_ROWS, replace=False)
            if count > _PROFILE_ROWS
            else np.arange(count)
        )
        self.fitted, self.path = fitted, fitted.points.path.part(chosen)
        self.x, self.gradient = fitted.near.true[chosen], fitted.gradient[:, chosen]
        self.weights = np.sqrt(count / len(chosen) / fitted.near.variances[chosen]) / sigma
        self.values = self.path(fitted.params, self.x)

    def gaps(self, params: Array) -> Array:
        found = (self.path(params, self.x) - self.values) * self.weights
        return found if are_finite(found) else np.full(len(found), 1e50)

    def rise(self, j: int, move: Array) -> float:
        """The root of the rise in chi-squared, with parameter j held where this move takes it."""
        from scipy import optimize

        start, linear = self.fitted.params + move, move @ self.gradient * self.weights
        gaps, is_free = self.gaps(start), np.arange(len(start)) != j
        if not is_free.any() or np.linalg.norm(gaps - linear) < _STRAIGHT * np.linalg.norm(linear):
            return float(np.linalg.norm(gaps))

        def whole(others: Array) -> Array:
            params = start.copy()
            params[is_free] = others
            return params

        def jacobian(others: Array) -> Array:
            gradient = self.path.gradient(whole(others), self.x, self.fitted.steps)[is_free]
            return np.nan_to_num(gradient * self.weights, posinf=0, neginf=0).T

        axes = np.linalg.qr(jacobian(start[is_free]))[0]
        left = float(np.linalg.norm(gaps - axes @ (gaps @ axes)))
        if left > _NEAR * np.linalg.norm(gaps):
            # One linear step of the others gains little, so they are near their best.
            return left
        found = optimize.least_squares(
            lambda others: self.gaps(whole(others)),
            start[is_free],
            jacobian,
            method="lm",
            x_scale="jac",
            ftol=1e-2,
            max_nfev=40,
        )
        return float(np.sqrt(2 * found.cost))


def _minima(fitted: FittedCurve) -> Iterator[FittedCurve]:
    """Of least squares in y: the nearest, and then those from each parameter halved or doubled."""
    points = fitted.points.thinned(SEARCH_POINTS)
    yield ordinary(points, fitted.params, "lm")
    for unit, change in product(np.eye(len(fitted.params)), (-0.5, 1)):
        # A function of the user's need not accept these values.
        with suppress(EIVError):
            yield ordinary(points, fitted.params * (1 + change * unit), "lm")


@method_check("a better minimum", is_guard=True)
def better_minimum(solution: Solution, fitted: FittedCurve) -> CheckResult | None:
    """Whether a curve that leaves much of y unexplained has a far better minimum close by.

    A wrong minimum passes for scatter, and with few points its residuals show no pattern.
    """
    unexplained = np.square(fitted.near.residuals).mean()
    if (
        len(fitted.params) > MAX_PARAMS
        or not unexplained > MIN_UNEXPLAINED_SHARE * fitted.points.y.var()
    ):
        return None
    with np.errstate(all="ignore"):
        own, *_ = found = list(_minima(fitted))
        best = min(found, key=lambda each: each.chi_squared)
        share = np.divide(best.chi_squared, own.chi_squared)
        is_failed = (
            share < MAX_SHARE_OF_SQUARES and -own.df / 2 * np.log(share) > MIN_LIKELIHOOD_GAIN
        )
    finding = (
        f"The search ended in the wrong minimum: another has {share:.0%} of its squared residuals."
    )
    advice = Advice(f"Start from {best.points.path.function.in_words(best.params)}.")
    return judge(bool(is_failed), finding, advice, share)
