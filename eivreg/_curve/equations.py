"""The estimating equations of a curve, about a fit that solves them or nearly so.

With F the curve's derivative in the parameters, e a point's residual and v its variance, the score
is F e / v. An estimated scatter adds e^2 / v - (n - p) / n.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from eivreg._curve.least_squares import FittedCurve
from eivreg._curve.points import nearest
from eivreg._data.rows.blocks import Block, Rows, Scorer
from eivreg._engine.equations.equations import DIFFERENCE_STEP, Equations, Point
from eivreg._engine.equations.stacking import Root, stacked
from eivreg._types import Array

# From so many rows, the score is adjusted so that it does not rely on a homoskedastic scatter.
_MIN_ROWS_TO_ORTHOGONALISE = 100
# The scores are themselves finite differences, so their Jacobian needs longer steps than usual.
_FINE_STEP = 1e-3
_COARSE_STEP = 0.2


@dataclass(frozen=True)
class CurveEquations(Equations):
    """Their coefficients are moves from the fit, each of which changes a distance by about 1."""

    rows: Rows
    fitted: FittedCurve
    has_scatter: bool = False

    # The step of the Jacobian's differences, in standard deviations of a residual.
    step: float = _FINE_STEP

    @cached_property
    def _unit(self) -> float:
        return 1.0 if self.fitted.is_exact else self.fitted.mean_square**0.5

    @cached_property
    def axes(self) -> Array:
        return self.fitted.root * self._unit * self.rows.nobs**0.5

    @cached_property
    def origin(self) -> Point:
        return Point(np.zeros(len(self.axes) + self.has_scatter))

    @cached_property
    def root(self) -> Root:
        size, step = len(self.axes), max(_FINE_STEP, (self.fitted.noise / self._unit) ** (1 / 3))
        with np.errstate(all="ignore"):
            (found,) = stacked([replace(self, step=min(step, _COARSE_STEP))], [self.origin])
            # Without curvature this is the identity. A point on a kink can make it anything.
            excess = found.information[:size, :size] / self._unit**2 - np.eye(size)
            if not np.abs(excess).max() < 0.5:
                (found,) = stacked([replace(self, step=_COARSE_STEP)], [self.origin])
        return found

    def directions(self, point: Point) -> Array:
        return self.step / DIFFERENCE_STEP * np.eye(len(point.coefficients))

    def scores(self, point: Point) -> Scorer:
        fitted, size = self.fitted, len(self.axes)
        params = fitted.params + self.axes @ point.coefficients[:size]
        scatter = fitted.scatter * (1 + point.coefficients[size:].sum())

        def scores(block: Block) -> Array:
            points = fitted.points.part(block.span)
            with np.errstate(all="ignore"):
                near = nearest(points, params, scatter, fitted.near.true[block.span])
                gradient = points.gradient(params, near.true, fitted.steps)
                ratios = near.residuals / near.variances
                found = gradient * ratios
                excess = near.residuals * ratios - 1
                if (
                    self.has_scatter
                    and self.rows.nobs >= _MIN_ROWS_TO_ORTHOGONALISE
                    and points.xx.any()
                ):
                    # How far a unit of the residual moves the estimated true x.
                    pull = (near.slopes * points.xx - points.xy) / near.variances
                    at = partial(points.gradient, params, steps=fitted.steps)
                    turn, curvatures = (
                        points.over_an_error(at, near.true)[0],
                        fitted.curvatures[block.span],
                    )
                    found -= (turn - 2 * curvatures * pull * gradient) * pull * excess
            found = self.axes.T @ found
            return np.vstack([found, excess + size / self.rows.nobs]) if self.has_scatter else found

        return scores

    def effective(self, point: Point) -> Scorer:
        return lambda block: self.axes.T @ self.fitted.scaled[:, block.span]


def curvature_term(fitted: FittedCurve) -> Array:
    """The sum of F k / v, where -k = -f'' var(x) V / (2 v) is the mean residual from curvature."""
    points, near = fitted.points, fitted.near
    area = points.xx * (points.yy + fitted.scatter) - points.xy**2
    return fitted.gradient @ (fitted.curvatures * area / (2 * near.variances**2))


def bias(fitted: FittedCurve) -> Array:
    """The approximate bias of orthogonal distance regression, from the curve's curvature."""
    return -fitted.root @ (fitted.root.T @ curvature_term(fitted))
