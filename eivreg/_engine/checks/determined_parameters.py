"""Whether the data determine each of a curve's parameters as well as its standard error says.

Two standard errors away from the estimate, with the other parameters refitted, chi-squared should
rise by 4 (Bates and Watts 1988, chapter 6). If it hardly rises, far other values fit as well.
"""

import numpy as np

from eivreg._curve.least_squares import FittedCurve
from eivreg._curve.points import are_finite
from eivreg._engine.checks.bend_of_curve import scale_of_errors
from eivreg._engine.checks.check import Advice, Check, CheckResult, judge, without_pass
from eivreg._engine.solution import Solution
from eivreg._types import Array

# The root of the rise, over 2, must not be less than this. With a straight path it is near 1.
LIMIT, _STRAIGHT, _NEAR = 0.62, 0.2, 0.5
_ROWS = 2000


def _applies(solution: Solution) -> bool:
    return bool(solution.estimate.found(FittedCurve)) and not solution.estimate.coordinates.is_exact


@without_pass
def _plan(solution: Solution) -> CheckResult:
    fitted = solution.estimate.found(FittedCurve)
    assert fitted is not None
    sigma = scale_of_errors(solution, fitted) ** 0.5
    root, ratios = sigma * fitted.root, np.ones(len(fitted.params))
    with np.errstate(all="ignore"):
        profile = _Profile(fitted, sigma)
        for j, stderr in enumerate(np.linalg.norm(root, axis=1)):
            move = 2 * root @ root[j] / stderr
            ratios[j] = min(profile.rise(j, each) for each in (move, -move)) / 2
    name = solution.estimate.coordinates.names[ratios.argmin()]
    finding = (
        f"The data do not determine {name!r} well: values far outside its interval fit nearly as "
        "well, so the interval is too short."
    )
    advice = Advice("Fix that parameter or a related one, or measure over a wider range.")
    return judge(ratios.min() < LIMIT, finding, advice, ratios.min())


class _Profile:
    """The distance between the fitted curve and another, at the estimated true x."""

    def __init__(self, fitted: FittedCurve, sigma: float) -> None:
        count = len(fitted.points)
        chosen = (
            np.random.default_rng(0).choice(count, _ROWS, replace=False)
            if count > _ROWS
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


CHECK = Check("determined parameters", _applies, _plan)
