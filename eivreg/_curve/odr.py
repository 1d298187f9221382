"""Orthogonal distance regression."""

from dataclasses import replace

import numpy as np

from eivreg._curve import fitting, least_squares, options
from eivreg._curve.checks.estimates import bias_of_odr
from eivreg._curve.equations import CurveEquations
from eivreg._curve.least_squares import FittedCurve
from eivreg._curve.points import CurvePoints
from eivreg._data.sample.sample import Problem
from eivreg._engine.checks.error_bars import mswd_test
from eivreg._engine.estimate import Estimate, OwnCovariance
from eivreg._engine.method import Method
from eivreg._engine.options import ABSOLUTE_ERRORS
from eivreg._errors.description import ErrorDescription
from eivreg._exceptions import EIVError, SpecificationError
from eivreg._types import Array


def odr(
    problem: Problem,
    *,
    model: options.CurveSpecification,
    errors: ErrorDescription,
    absolute_errors: bool = False,
    start: Array | None = None,
) -> Estimate:
    """The curve with the least sum of squared distances from the points, each measured by its
    errors, and ODRPACK's covariance (Boggs, Byrd and Schnabel 1987). Curvature biases it.
    """
    (points, known), rows = model.on(problem), problem.rows
    has_error_bars = bool(known.mean.any())
    if not has_error_bars and not absolute_errors:
        # Without any errors it is ordinary least squares.
        points = replace(points, yy=np.ones(len(points)))
    _require_error_bars(points, errors)
    fitted = _minimum(points, start)
    if problem.is_draw:
        return fitting.of_draw(rows, fitted, fitted.params)
    mswd = fitted.mean_square
    factor = 1.0 if absolute_errors else mswd
    estimate = fitting.estimate_at(
        CurveEquations(rows, fitted),
        fitted.params,
        known,
        "that the true points lie on the curve, which is nearly straight within an error bar; "
        f"errors of the stated {'size' if absolute_errors else 'relative size'}",
        factor * float(points.yy.mean()),
    )
    root = fitted.root / estimate.coordinates.basis.diagonal()[:, None]
    formulas = dict.fromkeys(("linearized", "nonrobust"), lambda: factor * root @ root.T)
    estimate = replace(estimate, own_covariance=OwnCovariance(formulas))
    estimate = estimate.checking(bias_of_odr.on(fitted))
    if not has_error_bars:
        return estimate
    scale = fitted.chi_squared / rows.nobs
    pvalue = float(mswd_test(scale, rows.nobs, fitted.df).pvalue)
    return replace(
        estimate.saying(details=(*estimate.words.details, ("MSWD", f"{mswd:.4g}"))),
        statistics={
            **estimate.statistics,
            "mswd": mswd,
            "mswd_pvalue": pvalue,
            "error_scale": scale,
        },
    )


def _require_error_bars(points: CurvePoints, errors: ErrorDescription) -> None:
    x, y = errors.names
    if points.xx.any() and not errors.names_response:
        raise SpecificationError(
            f"method='odr' needs the error of {y!r} too, which is 0 if it has none. If it is "
            "unknown, leave out the method: the default estimates it as scatter."
        )
    if count := np.count_nonzero(points.xx + points.yy == 0):
        raise EIVError(
            f"In {count:,} row(s) neither {x!r} nor {y!r} has an error, which would give them "
            "infinite weight. Give each an error bar, or leave out the method: the default "
            "estimates a scatter."
        )


def _minimum(points: CurvePoints, start: Array | None) -> FittedCurve:
    tried = []
    for params, method in least_squares.starts(points, start):
        tried.append(least_squares.minimised(points, 0.0, params, method))
        if tried[-1].is_minimum:
            return tried[-1]
    raise least_squares.failure(tried)


ODR = Method(
    "odr",
    "Orthogonal distance",
    odr,
    (*options.ERROR_BARS, ABSOLUTE_ERRORS),
    mistaken_as=("york", "deming", "weighted", "tls", "odrpack", "orthogonal"),
    read=options.read,
    covariance=lambda options, sample: "linearized",
    in_draws=fitting.from_the_estimate,
)
