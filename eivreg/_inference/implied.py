"""What a fit states or implies about the measurement errors themselves."""

import numpy as np

from eivreg._algebra.regression import direction
from eivreg._effects.sweeping import unswept
from eivreg._estimate.estimate import Estimate
from eivreg._exceptions import NotAvailableError
from eivreg._rows.blocks import Block
from eivreg._types import Array


def error_covariance(estimate: Estimate, wanted: str) -> Array:
    """The mean error covariance of [X, y], in working units.

    Where none was stated, uncorrelated errors imply Var(V_j) = -mean(x_j * residual) / beta_j.
    """
    if estimate.errors is not None:
        return estimate.errors.scale * estimate.errors.mean
    if estimate.implies_no_errors:
        raise NotAvailableError(f"{wanted} is not available, since {estimate.implies_no_errors}.")
    if not estimate.is_consistent or not estimate.slopes.all():
        raise NotAvailableError(
            f"{wanted} needs slopes that are consistent and not zero, and this fit does not "
            "correct for measurement error. Use a method that does, such as 'fuller'."
        )
    return estimate.implied_errors


def reliability(estimate: Estimate, within: bool = False) -> Array:
    estimate = estimate.on_sample or estimate
    errors = error_covariance(estimate, "The reliability").diagonal()
    if within:
        layout = estimate.regression.layout
        left = 1 - (1 + layout.partialled - layout.redundant) / estimate.regression.nobs
        return (1 - errors * left / estimate.regression.within_variances)[:-1]
    return (1 - errors / estimate.regression.variances)[:-1]


def equation_variance(estimate: Estimate) -> float:
    """s^2 - a'Omega a (Davidson 1975, Table II), in working units."""
    if not estimate.has_equation_error:
        return 0.0
    if estimate.scatter is not None:
        regression = estimate.regression
        return float(
            estimate.scatter(np.array([regression.df_resid], float))[0] / regression.units[-1] ** 2
        )
    combination = direction(estimate.slopes)
    from_errors = combination @ error_covariance(estimate, "The equation's variance") @ combination
    return estimate.regression.residual_variance(estimate.coefficients) - float(from_errors)


def scatter_about_truth(estimate: Estimate) -> float:
    """The variance of an observed y given the true regressors, in working units."""
    if not estimate.is_consistent:
        return estimate.regression.residual_variance(estimate.coefficients)
    if estimate.scatter is not None and estimate.errors is None:
        return equation_variance(estimate)
    of_response = error_covariance(estimate, "A prediction interval")[-1, -1]
    return max(equation_variance(estimate), 0.0) + float(of_response)


def true_values(estimate: Estimate) -> Array:
    """x - Omega a (a'x) / Var(a'x) for each row (Davidson 1975, eq. 1.14), in the user's units."""
    estimate = estimate.on_sample or estimate
    regression, known = estimate.regression, estimate.errors
    rows = regression.rows.in_memory("true_values()")
    combination, residual = direction(estimate.slopes), regression.residual(estimate.coefficients)
    mean_pull = error_covariance(estimate, "true_values()") @ combination
    # The part of a residual's variance that is not measurement error.
    rest = regression.mean_square(estimate.coefficients) / (estimate.error_share or 1)
    rest -= float(combination @ mean_pull)
    rest = rest if estimate.has_equation_error else 0.0
    differs = known and (known.is_per_row or (known.is_replicated and rest))

    def errors(block: Block) -> Array:
        pull: Array = mean_pull[:, None]
        extra = rest
        if known and differs:
            pull, extra = known.times(combination, known.varying(block)), max(rest, 0)
        variance, values = combination @ pull + extra, residual @ regression.features(block)
        return pull[:-1] * np.divide(values, variance, out=np.zeros(block.size), where=variance > 0)

    observed = (
        unswept(rows)
        .raw()
        .collect(lambda block: block.values()[list(regression.layout.mismeasured)])
    )
    return observed - rows.collect(errors) * regression.units[:-1, None]
