"""The intrinsic scatter of a fit with stated errors, and what it means for a new observation."""

from typing import TypeVar

import numpy as np
import pandas as pd

from eivreg._engine.fit import Fit
from eivreg._engine.least_squares import intrinsic_scatter
from eivreg._engine.least_squares.implied import LinearStatistics, required
from eivreg._engine.least_squares.intrinsic_scatter import UncertainScatter
from eivreg._exceptions import NotAvailableError
from eivreg._types import Array

T = TypeVar("T", Array, pd.Series)


def variances(fit: Fit, targets: Array) -> Array:
    """The equation's variance at which the chi-squared sum meets each target."""
    statistics = fit.answer.require_linear()
    if statistics.stated_variance is None:
        raise NotAvailableError("Only a fit with method='scatter' or 'corrected' has a scatter.")
    if statistics.is_uneven:
        return intrinsic_scatter.from_rows(fit.solution.linear, targets)
    whole = statistics.scale / statistics.left_by_weights
    return np.maximum(whole * fit.answer.df_resid / targets - statistics.stated_variance, 0)


def scatter_df(fit: Fit) -> float:
    """The scatter's degrees of freedom. A covariance table and older formats assume normality."""
    statistics, sample = fit.answer.require_linear(), fit.sample
    if statistics.scatter_df is not None:
        return statistics.scatter_df
    if (
        statistics.stated_variance is None
        or sample.is_covariance_table
        or sample.recipe.scope.rough_leverage
    ):
        return fit.answer.df_resid
    return intrinsic_scatter.df_from_rows(
        fit.solution.linear, standard_deviations(fit, None)[0] ** 2
    )


def of_new_reading(statistics: LinearStatistics, means: T) -> T | float:
    """The variance of a reading of y about its mean, given the true regressors."""
    if not statistics.response_cv:
        return float(required(statistics.scatter_about_truth))
    own = max(required(statistics.equation_variance), 0.0)
    return own + statistics.response_cv**2 * (means * means + own)


def standard_deviations(fit: Fit, alpha: float | None) -> Array:
    """The scatter's standard deviation, or with `alpha` the limits of its interval."""
    statistics, df = fit.answer.require_linear(), fit.answer.df_resid
    if alpha is not None:
        return np.sqrt(
            variances(fit, intrinsic_scatter.interval_targets(df, scatter_df(fit), alpha))
        )
    if statistics.is_scatter_solved:
        return np.sqrt([required(statistics.equation_variance)])
    return np.sqrt(variances(fit, np.array([df], float)))


def uncertainty(fit: Fit) -> UncertainScatter | None:
    """The variances that a new observation may have, with their weights."""
    statistics, df = fit.answer.linear, fit.answer.df_resid
    # Results stored in format 1 keep the intervals that they had.
    if statistics is None or statistics.stated_variance is None or fit.sample.recipe.scope.format_1:
        return None
    if statistics.uncertainty is not None or statistics.response_cv:
        return statistics.uncertainty
    shares, weights = intrinsic_scatter.nodes()
    targets = intrinsic_scatter.quantiles(df, shares)
    of_equation = max(required(statistics.equation_variance), 0.0)
    of_response = required(statistics.scatter_about_truth) - of_equation
    return variances(fit, targets) + of_response, df / targets, weights
