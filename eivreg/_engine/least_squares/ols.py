"""Ordinary least squares: the uncorrected baseline."""

from dataclasses import replace

import numpy as np

from eivreg._data.algebra.regression import Regression, regress
from eivreg._data.sample.sample import Problem
from eivreg._engine.estimate import Estimate, Linear, OwnCovariance, Words
from eivreg._engine.method import Method
from eivreg._types import Array


def ols(problem: Problem) -> Estimate:
    """The uncorrected baseline, b = (X'X)^-1 X'y."""
    estimate = least_squares(regress(problem.rows, problem.layout))
    return replace(
        estimate, statistics=adjusted_rsquared(estimate.regression, estimate.coefficients)
    )


def adjusted_rsquared(regression: Regression, coefficients: Array) -> dict[str, float]:
    left = regression.mean_square(coefficients) / regression.total_squares[-1]
    total = regression.nobs - regression.has_constant
    return {"rsquared_adj": float(1 - left * total / regression.df_resid)}


def least_squares_slopes(regression: Regression) -> Array:
    return np.linalg.solve(regression.factor[:-1, :-1], regression.factor[:-1, -1])


def least_squares(regression: Regression) -> Estimate:
    coefficients = regression.with_slopes(least_squares_slopes(regression))
    half = regression.beside_identity(np.linalg.inv(regression.factor[:-1, :-1]))
    regressors = regression.variables[:, :-1] @ half @ half.T
    residual = regression.residual(coefficients)[:, None]

    def nonrobust() -> Array:
        return half @ half.T * (regression.residual_variance(coefficients) / regression.nobs)

    return Estimate(
        regression,
        coefficients,
        regression.features.products_of(regressors, residual),
        Words("no error in any regressor (with errors, these estimates are biased)"),
        Linear(regression, coefficients, is_consistent=False),
        own_covariance=OwnCovariance({"nonrobust": nonrobust}),
    )


OLS = Method(
    "ols", "OLS", ols, corrects=False, statistics={"rsquared_adj": "the adjusted R-squared."}
)
