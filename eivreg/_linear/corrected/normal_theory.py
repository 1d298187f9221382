"""The covariance of the corrected estimator if the errors are normal and of one size."""

from collections.abc import Callable
from functools import partial

import numpy as np

from eivreg._data.algebra.regression import Regression, direction
from eivreg._data.rows.blocks import Block
from eivreg._errors.known_errors import KnownErrors
from eivreg._types import Array


def nonrobust(
    regression: Regression, known: KnownErrors, coefficients: Array, bread: Array, ddof: float
) -> Callable[[], Array] | str:
    description = known.description
    if description.is_per_row or description.replicated or regression.rows.is_weighted:
        return (
            "it assumes one known error covariance for all rows, which per-row errors, replicates "
            "and weights rule out"
        )
    if regression.layout.is_demeaned and known.shares:
        return "a reliability refers to the variance before absorbing, for which it has no model"
    return partial(_normal_theory, regression, known, coefficients, bread, ddof)


def _normal_theory(
    regression: Regression, known: KnownErrors, coefficients: Array, bread: Array, ddof: float
) -> Array:
    """The covariance under normal errors: B [M s^2 + (Omega b - omega)(Omega b - omega)'] B / n.

    With a reliability r, the score of x gains b (d^2 - mean d^2), d = sqrt(1 - r) (x - mean x).
    That adds b^2 Var(d^2), and twice b Cov(x e, d^2) = 2 b Cov(x, d) Cov(d, e).
    """
    nobs, n_controls = regression.nobs, regression.n_controls
    slopes = coefficients[n_controls:]
    # The covariance of each regressor with the residual.
    residual_covariance = regression.with_slopes((known.mean @ direction(slopes))[:-1])
    meat = regression.beside_identity(regression.moments[:-1, :-1])
    meat = meat * regression.residual_variance(coefficients)
    meat += np.outer(residual_covariance, residual_covariance) * (nobs - ddof) / nobs
    # A reliability makes the error variance a share of a sample variance, which varies too.
    shares = [j for j in known.shares if j < len(slopes)]
    if shares:
        at = [n_controls + j for j in shares]
        deviations = regression.centred[:, shares] * np.sqrt([known.shares[j] for j in shares])
        with_residual = regression.inner(deviations, regression.residual(coefficients))
        cross = np.zeros_like(meat)
        cross[:, at] = 2 * regression.inner(regression.variables[:, :-1], deviations)
        cross[:, at] *= with_residual * slopes[shares]
        meat += cross + cross.T
        meat[np.ix_(at, at)] += np.outer(slopes[shares], slopes[shares]) * _covariance_of_squares(
            regression, deviations
        )
    bread = regression.beside_identity(bread)
    return bread @ meat @ bread / nobs


def _covariance_of_squares(regression: Regression, deviations: Array) -> Array:
    covariance, features = regression.inner(deviations, deviations), regression.features
    if not regression.rows.has_rows:
        return 2 * covariance**2

    def outer(block: Block) -> Array:
        centred = np.square(deviations.T @ features(block)) - covariance.diagonal()[:, None]
        return centred @ centred.T

    return regression.rows.sum(outer) / regression.nobs
