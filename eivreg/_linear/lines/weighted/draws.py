"""Many resampled York lines at once."""

import numpy as np

from eivreg._engine.estimate import Estimate
from eivreg._engine.inference.resampling import FromCounts
from eivreg._errors.description import ErrorDescription
from eivreg._linear.lines.points import LinePoints
from eivreg._types import Array

_MOST_POINTS, _ANGLES, _STEPS = 5000, 128, 8


def york_draws(estimate: Estimate, errors: ErrorDescription) -> FromCounts | None:
    """Each draw's objective is scanned over all angles. Newton's method then finds its minimum if
    it has just one, and any other draw gets a fit of its own.
    """
    regression, linear = estimate.regression, estimate.linear
    if not (linear and linear.errors and regression.layout.is_line) or regression.is_exact:
        return None
    if errors.is_estimated or errors.variation or regression.nobs > _MOST_POINTS:
        return None
    points = LinePoints.of(regression, linear.errors)
    given = regression.rows.whole().weighted(np.ones(regression.nobs))
    slopes = np.tan((np.arange(_ANGLES) + 0.5) * np.pi / _ANGLES - np.pi / 2)
    heights = points.y - slopes[:, None] * points.x
    precisions = 1 / np.maximum([points.stated(each) for each in slopes], 1e-100)
    terms = np.vstack([precisions, precisions * heights, precisions * heights**2]).T

    def params(counts: Array) -> Array:
        counts = counts * given
        totals, firsts, seconds = np.split(counts @ terms, 3, axis=1)
        scanned = seconds - firsts**2 / totals
        is_dip = (scanned < np.roll(scanned, 1, 1)) & (scanned <= np.roll(scanned, -1, 1))
        slope = start = slopes[scanned.argmin(axis=1)]
        for _ in range(_STEPS):
            intercept, step = _newton(points, counts, slope)
            slope = slope + step
            if (is_settled := np.abs(step) < 1e-11 * np.maximum(np.abs(slope), 1)).all():
                break
        is_near = np.abs(np.arctan(slope) - np.arctan(start)) < np.pi / _ANGLES
        found = np.column_stack([intercept, slope]) @ regression.basis.T + regression.offset
        return np.where((is_settled & is_near & (is_dip.sum(axis=1) == 1))[:, None], found, np.nan)

    return FromCounts(params)


def _newton(points: LinePoints, counts: Array, slope: Array) -> tuple[Array, Array]:
    """For each draw: the best intercept at its slope, and the step of the slope."""
    b = slope[:, None]
    pull = b * points.xx - points.xy
    variances = points.yy + b * (pull - points.xy)
    weights, heights = counts / variances, points.y - b * points.x
    totals = weights.sum(axis=1)
    intercept = (weights * heights).sum(axis=1) / totals
    ratios = (heights - intercept[:, None]) / variances
    descent = (counts * ratios * (points.x + pull * ratios)).sum(axis=1)
    slants = points.x + 2 * pull * ratios
    curvature = (weights * slants**2 - counts * ratios**2 * points.xx).sum(axis=1)
    return intercept, descent / (curvature - (weights * slants).sum(axis=1) ** 2 / totals)
