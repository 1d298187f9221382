"""Whether a curve bends too sharply within an error bar for either method.

The sharpness is the largest |f''| (var(x) (var(y) + s^2) - cov^2) / v^1.5 over the range of x, at
the median errors: the curvature, where the errors measure distance. The correction removes the
bias that is linear in it, and leaves a part that more rows do not shrink.
"""

from functools import partial

import numpy as np

from eivreg._curve.equations import bias
from eivreg._curve.least_squares import FittedCurve
from eivreg._curve.points import CurvePoints
from eivreg._engine.checks.check import Advice, Check, CheckResult, judge, without_pass
from eivreg._engine.fit_covariance import covariance
from eivreg._engine.solution import Solution

# The sharpness that is allowed, and its product with ODR's bias in standard errors.
# About a third of that product is left after the correction.
LIMIT, LEFT = 0.5, 1.4
_GRID, _SETTINGS = 400, 10


def has_error_in_x(solution: Solution) -> bool:
    fitted = solution.estimate.found(FittedCurve)
    return fitted is not None and bool(fitted.points.xx.any()) and not fitted.is_exact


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


@without_pass
def _plan(solution: Solution) -> CheckResult:
    fitted = solution.estimate.found(FittedCurve)
    assert fitted is not None
    with np.errstate(all="ignore"):
        sharpness, x = _sharpness(fitted)
        scale = scale_of_errors(solution, fitted)
        sharpness *= scale**0.5
        sizes = np.abs(scale * bias(fitted) / solution.get(covariance).stderrs())
    left = sharpness * np.nanmax(sizes)
    name = fitted.points.path.regressor
    finding = (
        f"Near {name} = {x:.4g} the curve bends too sharply within an error bar (sharpness "
        f"{sharpness:.2f}), so the estimates keep a bias that matters with this many rows."
    )
    advice = Advice(f"Measure {name} more precisely there, or average repeated readings of it.")
    return judge(sharpness > LIMIT or left > LEFT, finding, advice, sharpness)


CHECK = Check("bend of the curve", has_error_in_x, _plan)
