"""What a curve's two methods share: the form of the estimate, and what predictions need."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from eivreg._curve.checks import estimates, residuals
from eivreg._curve.equations import CurveEquations
from eivreg._curve.least_squares import FittedCurve
from eivreg._data.algebra.coordinates import Coordinates
from eivreg._data.rows.blocks import Block, Rows
from eivreg._engine.estimate import Estimate, LeaveOut, Words
from eivreg._errors.known_errors import KnownErrors
from eivreg._types import Array

# Both methods attach these.
CHECKS = (
    residuals.bars_from_readings,
    estimates.determined_parameters,
    estimates.curvature_within_errors,
    residuals.influential_points,
    residuals.autocorrelation,
    residuals.berkson_design,
    residuals.shared_standards,
    estimates.better_minimum,
)


@dataclass(frozen=True, kw_only=True)
class CurveEstimate(Estimate):
    fitted: FittedCurve


@dataclass(frozen=True)
class CurveCoordinates(Coordinates):
    """A curve's parameters, each over its own scale."""

    @property
    def slopes(self) -> list[int]:
        return []

    @classmethod
    def of(cls, rows: Rows, fitted: FittedCurve) -> "CurveCoordinates":
        names, scales = fitted.points.path.function.names, np.linalg.norm(fitted.root, axis=1)
        return cls(rows, names, False, len(names), np.diag(scales), fitted.params, fitted.is_exact)


def of_draw(rows: Rows, fitted: FittedCurve, params: Array) -> Estimate:
    coordinates = Coordinates.plain(rows, fitted.points.path.function.names, False)
    return Estimate.of_draw(coordinates, params)


def from_the_estimate(estimate: Estimate) -> dict[str, Any]:
    return {"start": estimate.params}


def estimate_at(
    equations: CurveEquations, params: Array, known: KnownErrors, assumptions: str, of_y: float
) -> CurveEstimate:
    """The estimate at these parameters. `of_y` is the error variance of a new reading of y."""
    fitted = equations.fitted
    coordinates, points = CurveCoordinates.of(equations.rows, fitted), fitted.points
    scales, path = coordinates.basis.diagonal(), points.path

    def influence(block: Block) -> Array:
        return equations.axes / scales[:, None] @ equations.root.influence(block)[: len(scales)]

    def effective() -> tuple[Callable[[Block], Array], Array]:
        values = fitted.scaled * scales[:, None]
        return lambda block: values[:, block.span], values @ values.T / len(points)

    exact = [*path.others] if points.xx.any() else [path.regressor, *path.others]
    function = path.function
    constants = [
        f"{name} = {value:g}"
        for name in dict.fromkeys(function.factor.uses.values())
        if name not in function.columns
        and isinstance(value := function.scope.variables[name].value, int | float | np.number)
    ]
    details = (
        ("Curve", function.factor.name),
        *([("Constants", ", ".join(constants))] if constants else ()),
        ("Mismeasured", path.regressor if points.xx.any() else "none"),
        ("Error-free", ", ".join(exact) or "none"),
        ("Errors", known.in_words()),
    )
    for_predictions = {
        "regressor": path.regressor,
        "range": (float(points.x.min()), float(points.x.max())),
        "steps": fitted.steps,
        "probe": points.path.probe(params, points.x),
        "of y": of_y,
        "scatter": fitted.scatter if equations.has_scatter else 0.0,
    }
    return CurveEstimate(
        coordinates,
        (params - fitted.params) / scales,
        influence,
        Words(assumptions, details),
        leave_out=LeaveOut(effective),
        statistics={"curve": for_predictions},
        fitted=fitted,
    ).checking(*(each.on(fitted) for each in CHECKS))
