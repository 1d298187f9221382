"""Inverse prediction from a line: the true x behind new readings of y."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from eivreg._engine.checks.error_bars import is_heteroskedastic_in
from eivreg._engine.fit import Fit
from eivreg._engine.least_squares.implied import required
from eivreg._engine.least_squares.intrinsic_scatter import UncertainScatter, mixture_quantile
from eivreg._exceptions import EIVError, NotAvailableError
from eivreg._linear import equation_error
from eivreg._linear.lines.method_comparison import require_one_regressor
from eivreg._results.prediction import (
    INVERSE_COLUMNS,
    new_readings,
    warn_if_heteroskedastic,
)
from eivreg._statistic import critical_value


def _warn_of_heteroskedasticity(fit: Fit) -> None:
    statistics, linear = fit.answer.require_linear(), fit.solution.linear
    regression, known = linear.regression, linear.errors
    rows = regression.rows.in_memory("The test for heteroskedasticity")
    if statistics.response_cv:
        return
    whole, unit = rows.whole(), regression.units[-1] ** 2
    x = whole.values()[fit.sample.layout.coefficients[-1]]
    if not (rows.is_weighted or statistics.is_uneven):
        residuals = regression.residual(linear.coefficients) @ regression.features(whole)
        if is_heteroskedastic_in(residuals, x):
            warn_if_heteroskedastic(x, residuals**2)
        return
    variances = np.full(rows.nobs, required(statistics.scatter_about_truth))
    if known and known.is_per_row:
        variances += (known.of_rows(whole)[-1, -1] - known.mean[-1, -1]) * known.scale * unit
    elif rows.weights is not None:
        variances /= rows.weights
    warn_if_heteroskedastic(x, variances)


def _possible_scatters(fit: Fit) -> UncertainScatter | None:
    """The uncertainty of y's variance, which is large where x's error is most of the residual."""
    statistics, answer = fit.answer.require_linear(), fit.answer
    own = statistics.equation_variance
    if statistics.stated_variance is not None or isinstance(own, str) or not own:
        return equation_error.uncertainty(fit)
    # With no stated error it is var(y) - b cov(x, y), which moves with the slope.
    explained = statistics.scale / (1 - statistics.rsquared) - own
    points, weights = np.polynomial.hermite_e.hermegauss(12)
    variances = own + points * explained * answer.stderrs[-1] / answer.params[-1]
    return np.maximum(variances, 0), np.ones(len(points)), weights / weights.sum()


def of_line(fit: Fit, values: Any, error_sd: Any, alpha: float) -> pd.DataFrame:
    """The true x, with Fieller's limits: each x whose prediction interval holds the reading."""
    answer, statistics = fit.answer, fit.answer.require_linear()
    require_one_regressor(fit, "inverse_predict()", "first take the other terms off y")
    if answer.covariance.lacking:
        raise NotAvailableError(answer.covariance.lacking)
    index, readings, stated = new_readings(values, error_sd)
    if stated is None:
        variances = equation_error.of_new_reading(statistics, readings) + statistics.averaged_out
        with suppress(EIVError):
            _warn_of_heteroskedasticity(fit)
    else:
        own = statistics.equation_variance
        variances = stated + (
            required(statistics.scatter_about_truth) if isinstance(own, str) else max(own, 0)
        )
    size, critical = len(answer.names), critical_value(alpha, answer.df_t())
    intercept, slope = answer.params[:-1].sum(), answer.params[-1]
    of_slope = answer.stderrs[-1] ** 2
    if (denominator := slope**2 - critical**2 * of_slope) <= 0:
        raise EIVError(
            f"The slope ({slope:.3g}, with a standard error of {of_slope**0.5:.3g}) is too near "
            f"zero to invert: the {100 * (1 - alpha):g}% interval of x would have no bounds. "
            "Calibrate over a wider range, or with more points."
        )
    x = (readings - intercept) / slope
    at = np.column_stack([np.ones(len(x)), x])[:, -size:]
    of_mean = answer.covariance.variances(at)
    total = variances + of_mean
    squared_half = critical**2 * total
    if (possible := _possible_scatters(fit)) is not None:
        scatters, factors, weights = possible
        beyond = variances - required(statistics.scatter_about_truth) + np.zeros(len(x))
        mixed = scatters + beyond[:, None] + np.outer(of_mean, factors)
        squared_half = np.maximum(squared_half, mixture_quantile(mixed, weights, alpha) ** 2)
    shift = critical**2 * at @ answer.covariance.of(np.eye(size))[-1]
    root = np.sqrt(shift**2 + denominator * squared_half)
    columns = (
        x,
        np.sqrt(total) / abs(slope),
        x + (shift - root) / denominator,
        x + (shift + root) / denominator,
    )
    return pd.DataFrame(np.column_stack(columns), index, INVERSE_COLUMNS)
