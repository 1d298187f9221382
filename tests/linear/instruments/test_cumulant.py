import re

import numpy as np
import pytest
from support import (
    SINGLE,
    close,
    fit,
    make_data,
    numerical_covariance,
    quiet,
    refused,
    same_fit,
)

from eivreg import EIVWarning


@quiet
def test_cumulant_scores_include_the_partialling():
    data = make_data(50)

    def estimate(weights):
        return fit(data, "cumulant", SINGLE, weights, max_order=3).params.to_numpy()

    result = fit(data, "cumulant", SINGLE, max_order=3)
    close(result.cov_params(), numerical_covariance(estimate, len(data)), 1e-5)


@pytest.mark.parametrize(("order", "equations"), [(3, 1), (4, 3), (5, 6), (6, 10)])
def test_the_number_of_cumulant_equations(order, equations):
    result = fit(make_data(20_000), "cumulant", SINGLE, max_order=order)
    assert result.identification_test().df == equations
    close(result.params["x1"], 1, 0.03)


def test_the_third_order_cumulant_estimator_is_gearys(data):
    y, x = (fit(data, "ols", f"{name} ~ w + t2").resid for name in ("y", "x1"))
    result = fit(data, "cumulant", SINGLE, max_order=3)
    close(result.params["x1"], (x * y**2).mean() / (x**2 * y).mean())


def test_cumulants_are_consistent_under_skewed_errors_where_fuller_is_not():
    data, random = make_data(200_000), np.random.default_rng(5)
    errors = 2 * (random.exponential(size=(2, len(data))) - 1)
    data = data.assign(x1=data.t1 + errors[0], x2=data.t2 + errors[1])
    result = fit(data, "cumulant")
    close(result.params[1:], [1, -0.5, 0.8], 0, 0.015)
    close(result.reliability, [8.25 / 12.25, 8.33 / 12.33], 0, 0.01)
    close(result.rsquared, 1 - 2 / data.y.var(), 0, 0.01)
    with pytest.warns(EIVWarning, match="allows skewed errors"):
        assert fit(data).params["x1"] < 0.85
    with refused("needs an intercept"):
        fit(data.head(500), "cumulant", "y ~ x1 - 1")


@quiet
def test_the_standard_errors_of_rho_and_tau():
    data = make_data(60)

    def shares(weights):
        result = fit(data, "cumulant", SINGLE, weights, max_order=3)
        return np.array([result.rsquared, *result.reliability])

    shown = dict(fit(data, "cumulant", SINGLE, max_order=3).summary().tables[1].rows)
    found = [re.findall(r"-?\d\.\d+", shown[name]) for name in ("rho-squared:", "tau-squared:")]
    expected = shares(np.ones(60)), np.sqrt(numerical_covariance(shares, 60).diagonal())
    close(np.array(found, dtype=float).T, expected, 0, 1e-4)


def test_iterating_ends_where_the_weights_are_those_of_the_estimate(data):
    result = fit(data, "cumulant", SINGLE, steps="converge")
    same_fit(result, fit(data, "cumulant", SINGLE, steps=200), 1e-6)
    assert abs(result.params["x1"] - fit(data, "cumulant", SINGLE).params["x1"]) > 1e-5
