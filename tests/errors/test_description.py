import numpy as np
import pytest
from support import (
    ERRORS,
    NAMES,
    OMEGA,
    close,
    fit,
    misfit,
    refused,
    same_fit,
)


@pytest.mark.parametrize("method", ["corrected", "weighted"])
@misfit
def test_every_way_to_describe_the_same_errors(data, method):
    ones, expected = np.ones(len(data)), fit(data, method, error_cov=OMEGA)
    pairs = {(a, b): OMEGA.loc[a, b] for a in NAMES for b in NAMES}
    for same in (OMEGA.iloc[::-1], pairs, {pair: value * ones for pair, value in pairs.items()}):
        same_fit(fit(data, method, error_cov=same), expected)
    expected = fit(data, method, error_cov={"x1": 0.81, "x2": 0, "y": 1.44})
    for same in ({"x1": 0.9, "x2": 0, "w": 0}, {"x1": 0.9 * ones, "x2": 0 * ones}):
        same_fit(fit(data, method, error_sd={**same, "y": 1.2}), expected)


def test_a_reliability_is_a_share_of_the_observed_variance(data):
    result = fit(data, "corrected", reliability={"x1": 0.9, "x2": 1})
    close(
        result.params, fit(data, "eve", error_cov={"x1": 0.1 * data.x1.var(ddof=0), "x2": 0}).params
    )
    close(result.reliability, [0.9, 1])


@pytest.mark.parametrize("method", ["corrected", "weighted"])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "No error is described for 'x1', 'x2'"),
        ({"reliability": {"x1": 0.9}}, "No error is described for 'x2'"),
        ({"reliability": {"x1": 85, "x2": 1}}, "For 85%, write 0.85"),
        ({"reliability": {"x1": 0, "x2": 1}}, r"must lie in \(0, 1\]"),
        ({"reliability": {"x1": "sd1", "x2": 1}}, "must be one number"),
        ({"reliability": 0.8}, "which variable"),
        ({"error_cov": {"x1": -1, "x2": 1}}, r"error_cov\['x1'\] is negative"),
        ({"error_sd": {"x1": "w", "x2": 1}}, r"error_sd\['x1'\] is negative .* in a row"),
        ({"error_sd": {"x1": np.nan, "x2": 1}}, "finite number"),
        ({"error_cov": OMEGA + np.triu(OMEGA, 1)}, "not symmetric"),
        ({"error_cov": {**ERRORS, ("x1", "x2"): 0.1, ("x2", "x1"): 0.2}}, "not symmetric"),
        ({"error_cov": {**ERRORS, ("x1", "x2"): 1.1}}, "correlation beyond 1"),
        ({"error_cov": {**ERRORS, ("x1", "x2"): "sd1"}}, "In at least one row"),
        ({"error_cov": OMEGA * 0 - 0.9 + 1.9 * np.eye(3)}, "not positive semi-definite"),
        ({"error_cov": {**ERRORS, "x11": 1}}, "'x11', which is not a variable of the model"),
        ({"error_cov": {**ERRORS, "w": 1}}, "treats as error-free"),
        ({"error_cov": ERRORS, "error_sd": ERRORS}, "described twice"),
        ({"error_cov": ERRORS, "ratio": 2}, "Unknown option 'ratio'"),
        ({"error_cov": {"x1": 1}, "formula": "y ~ x1 + np.exp(x1)"}, "also enters 'np.exp"),
        ({"error_cov": {"x1": 1, "I(x1**2)": 1}, "formula": "y ~ x1 + I(x1**2)"}, "also enters"),
    ],
)
def test_bad_descriptions(data, method, options, message):
    with refused(message):
        fit(data, method, **options)


@misfit
@pytest.mark.parametrize("method", ["corrected", "weighted"])
@pytest.mark.parametrize("sd", [0.9, "sd1"])
@pytest.mark.parametrize("correlation", [0.3, "rho"])
def test_correlations_beside_standard_deviations(data, method, sd, correlation):
    data = data.assign(rho=data.weight - 1.25)
    size, share = (data.eval(str(each)) for each in (sd, correlation))
    covariances = {"x1": size**2, "x2": 1, "y": 1.44, ("x1", "y"): 1.2 * size * share}
    result = fit(
        data, method, error_sd={"x1": sd, "x2": 1, "y": 1.2}, error_corr={("y", "x1"): correlation}
    )
    same_fit(result, fit(data, method, error_cov=covariances), 1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"error_corr": {("x1", "x2"): 1.2}}, "between -1 and 1"),
        ({"error_corr": {("x1", "x2"): "weight"}}, "between -1 and 1"),
        ({"error_corr": {("x1", "y"): 0.2}}, "both have an error_sd"),
        ({"error_corr": {"x1": 0.2}}, "takes pairs"),
        (
            {"error_corr": {("x1", "x2"): 0.2}, "error_sd": None, "error_cov": ERRORS},
            "beside error_sd",
        ),
    ],
)
def test_bad_correlations(data, options, message):
    with refused(message):
        fit(data, "corrected", **{"error_sd": ERRORS, **options})
