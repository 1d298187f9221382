"""Orthogonal distance regression with intrinsic scatter, less its bias."""

from dataclasses import replace
from functools import partial

import numpy as np

from eivreg._curve import fitting, least_squares, options
from eivreg._curve.equations import CurveEquations, curvature_term
from eivreg._curve.least_squares import FittedCurve
from eivreg._curve.points import CurvePoints, nearest
from eivreg._data.sample.sample import Problem
from eivreg._engine.checks.error_bars import mswd_test
from eivreg._engine.checks.stated_errors import admissible_errors
from eivreg._engine.estimate import Estimate, OwnCovariance
from eivreg._engine.least_squares import intrinsic_scatter
from eivreg._engine.method import Method
from eivreg._errors.description import ErrorDescription
from eivreg._errors.feasibility import Admissibility
from eivreg._exceptions import EIVError
from eivreg._types import Array

_MAX_ROUNDS = 25
_TOLERANCE = 1e-7
# A scatter that only keeps every weight finite, as a share of the residuals' variance.
_NEGLIGIBLE_SCATTER = 1e-9


def corrected(
    problem: Problem,
    *,
    model: options.CurveSpecification,
    errors: ErrorDescription,
    start: Array | None = None,
) -> Estimate:
    """Orthogonal distance regression with the intrinsic scatter that brings chi-squared to n - p,
    less the bias that curvature gives it (in the manner of Fuller 1987, section 3.2).

    The manual derives the correction, which is our own.
    """
    (points, known), rows = model.on(problem), problem.rows
    fitted = _with_scatter(points, start)
    has_scatter = fitted.scatter > 2 * _least(fitted)
    equations, size = CurveEquations(rows, fitted, has_scatter), len(fitted.params)
    score = equations.mean(equations.origin).take()[:size]
    # Error bars that are larger than the residuals would overstate the bias.
    score += equations.axes.T @ curvature_term(fitted) * min(fitted.mean_square, 1) / rows.nobs
    bread = np.linalg.inv(equations.root.information)[:size, :size]
    params = fitted.params + equations.axes @ bread @ score
    distances = nearest(points, params, fitted.scatter, fitted.near.true).distances
    if not (fitted.is_exact or distances @ distances < 3 * fitted.chi_squared):
        raise EIVError(
            "After the correction for curvature the curve no longer fits the points, or a point "
            f"lies outside its domain, at {points.path.function.in_words(params)}. Its curvature "
            "is too high for these errors: use method='odr', and read its warnings."
        )
    if problem.is_draw:
        return fitting.of_draw(rows, fitted, params)
    estimate = fitting.estimate_at(
        equations,
        params,
        known,
        "errors of the stated size, a scatter in y that is about the same everywhere, and a curve "
        "with little curvature within an error bar",
        float(points.yy.mean()),
    )
    scatter = fitted.scatter**0.5 * has_scatter
    details = (*estimate.words.details, ("Intrinsic scatter", f"{scatter:.4g}"))
    if points.xx.any() and not (has_scatter or fitted.is_exact):
        # No scatter is left, so the error bars may be too large.
        admissibility = Admissibility.of_residuals(fitted.mean_square, fitted.df)
        estimate = estimate.checking(admissible_errors.on(admissibility, "fit is biased"))
    return replace(
        estimate.saying(details=details),
        own_covariance=OwnCovariance(dict.fromkeys(("nonrobust", "linearized"), _NO_MODEL)),
        statistics={**estimate.statistics, "scatter": scatter, **_mswd(fitted)},
    )


_NO_MODEL = "the correction changes the variance of the estimate"


def _mswd(fitted: FittedCurve) -> dict[str, float]:
    """The MSWD and its p-value, from the residuals and the error bars alone."""
    stated, nobs = _stated(fitted), len(fitted.points)
    if stated.min() <= 0:
        return {}
    total = float(np.square(fitted.near.residuals) @ (1 / stated))
    pvalue = float(mswd_test(total / nobs, nobs, fitted.df).pvalue)
    return {"mswd": total / fitted.df, "mswd_pvalue": pvalue}


def _stated(fitted: FittedCurve) -> Array:
    points, slopes = fitted.points, fitted.near.slopes
    return np.maximum(points.yy + slopes * (slopes * points.xx - 2 * points.xy), 0)


def _rounding(points: CurvePoints) -> float:
    return 1e-28 * float(points.y @ points.y / len(points) or 1)


def _least(fitted: FittedCurve) -> float:
    """The least scatter that is allowed: 0, unless some y has no error of its own."""
    points = fitted.points
    if (points.yy - points.lean * points.xy > _NEGLIGIBLE_SCATTER * points.yy).all():
        return 0.0
    return _NEGLIGIBLE_SCATTER * float(_stated(fitted).mean() + _rounding(points))


def _solved(residuals: Array, stated: Array, df: int) -> float:
    return float(
        intrinsic_scatter.solve(
            partial(intrinsic_scatter.sums, residuals**2, stated), np.array([df])
        )[0]
    )


def _with_scatter(points: CurvePoints, start: Array | None) -> FittedCurve:
    tried = []
    for params, method in least_squares.starts(points, start):
        # The scatter starts too high, since without any, no point of the curve may fit a row.
        residuals = points.y - points.path(params, points.x)
        above = float(np.nan_to_num(residuals @ residuals) / len(points)) / 4
        above += _rounding(points)
        fitted = least_squares.minimised(points, above, params, method)
        for turn in range(_MAX_ROUNDS):
            if not np.isfinite(fitted.chi_squared):
                break
            found = _solved(fitted.near.residuals, _stated(fitted), fitted.df)
            if least := _least(fitted):
                found = max(found, least, fitted.scatter / 30)
            # Rounding or a kink can keep it from settling as closely.
            allowed = min(_TOLERANCE * 10 ** max(turn - 6, 0), 1e-2) * fitted.near.variances.min()
            if abs(found - fitted.scatter) <= allowed * (found > 0):
                if fitted.is_minimum:
                    return fitted
                break
            fitted = least_squares.minimised(points, found, fitted.params, method, fitted)
        tried.append(fitted)
    raise least_squares.failure(tried)


CORRECTED = Method(
    "corrected",
    "Corrected curve",
    corrected,
    options.ERROR_BARS,
    mistaken_as=("scatter",),
    read=options.read,
    covariance=lambda options, sample: "HC3",
    in_draws=fitting.from_the_estimate,
)
