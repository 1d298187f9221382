"""What a fit states or implies about the measurement errors themselves."""

import numpy as np

from eivreg._data.algebra import partialling
from eivreg._data.algebra.regression import direction
from eivreg._data.effects.demeaning import before_demeaning
from eivreg._data.rows.blocks import Block
from eivreg._engine.estimate import Linear
from eivreg._exceptions import NotAvailableError
from eivreg._types import Array


def error_covariance(linear: Linear, wanted: str) -> Array:
    """The mean error covariance of [X, y], in working units.

    Where none was stated, uncorrelated errors imply Var(V_j) = -mean(x_j * residual) / beta_j.
    """
    if linear.errors is not None:
        return linear.errors.scale * linear.errors.mean
    if linear.implies_no_errors:
        raise NotAvailableError(f"{wanted} is not available, since {linear.implies_no_errors}.")
    if not linear.is_consistent or not linear.slopes.all():
        raise NotAvailableError(
            f"{wanted} needs slopes that are consistent and not zero, and this fit does not "
            "correct for measurement error. Use a method that does, such as 'fuller'."
        )
    regression = linear.regression
    residual_covariance = regression.inner(
        regression.centred[:, :-1], regression.residual(linear.coefficients)
    )
    return np.diag(np.append(-residual_covariance / linear.slopes, 0)) / linear.error_share


def reliability(linear: Linear, within: bool = False) -> Array:
    errors = error_covariance(linear, "The reliability").diagonal()
    if within:
        left = partialling.share_within(linear.regression)
        return (1 - errors * left / linear.regression.within_variances)[:-1]
    return (1 - errors / linear.regression.variances)[:-1]


def equation_variance(linear: Linear) -> float:
    """s^2 - a'Omega a (Davidson 1975, Table II), in working units."""
    if not linear.has_equation_error:
        return 0.0
    if linear.scatter is not None:
        regression = linear.regression
        return float(
            linear.scatter(np.array([regression.df_resid], float))[0] / regression.units[-1] ** 2
        )
    combination = direction(linear.slopes)
    from_errors = combination @ error_covariance(linear, "The equation's variance") @ combination
    whole = linear.regression.residual_variance(linear.coefficients) / linear.left_by_weights
    return whole - float(from_errors)


def scatter_about_truth(linear: Linear) -> float:
    """The variance of an observed y given the true regressors, in working units."""
    if not linear.is_consistent:
        return linear.regression.residual_variance(linear.coefficients)
    if linear.scatter is not None and linear.errors is None:
        return equation_variance(linear)
    of_response = error_covariance(linear, "A prediction interval")[-1, -1]
    return max(equation_variance(linear), 0.0) + float(of_response)


def true_values(linear: Linear) -> Array:
    """x - Omega a (a'x) / Var(a'x) for each row (Davidson 1975, eq. 1.14), in the user's units."""
    regression, known = linear.regression, linear.errors
    rows = regression.rows.in_memory("true_values()")
    combination, residual = direction(linear.slopes), regression.residual(linear.coefficients)
    mean_pull = error_covariance(linear, "true_values()") @ combination
    # The part of a residual's variance that is not measurement error.
    rest = regression.mean_square(linear.coefficients) / linear.error_share
    rest -= float(combination @ mean_pull)
    rest = rest if linear.has_equation_error else 0.0
    differs = known and (known.is_per_row or (known.is_replicated and rest))

    def errors(block: Block) -> Array:
        pull: Array = mean_pull[:, None]
        extra = rest
        if known and differs:
            pull, extra = known.times(combination, known.varying(block)), max(rest, 0)
        variance, values = combination @ pull + extra, residual @ regression.features(block)
        return pull[:-1] * np.divide(values, variance, out=np.zeros(block.size), where=variance > 0)

    observed = (
        before_demeaning(rows)
        .raw()
        .collect(lambda block: block.values()[list(regression.layout.mismeasured)])
    )
    return observed - rows.collect(errors) * regression.units[:-1, None]
