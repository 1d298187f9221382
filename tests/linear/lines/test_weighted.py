import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import (
    ERRORS,
    FITS,
    close,
    fit,
    misfit,
    quiet,
    refused,
    same_fit,
)


def test_the_special_cases_of_weighted_regression(data):
    (sxx, sxy), (_, syy) = np.cov(data.x1, data.y)

    def slope(x, y):
        return fit(data, "deming", "y ~ x1", error_cov={"x1": x, "y": y}).params["x1"]

    gap = syy - 3 * sxx
    close(slope(2, 6), (gap + np.sqrt(gap**2 + 12 * sxy**2)) / (2 * sxy))
    close([slope(0, 1), slope(1, 0)], [sxy / sxx, syy / sxy])
    centred = data[["y", "x1", "x2"]] - data[["y", "x1", "x2"]].mean()
    normal = np.linalg.svd(centred, full_matrices=False)[2][-1]
    result = fit(data, "tls", "y ~ x1 + x2")
    close(result.params[1:], -normal[1:] / normal[0])
    close(result.symmetric_params[["y", "x1", "x2"]], normal * np.sign(normal[0]))
    symmetric = result.symmetric_params
    close(symmetric.drop("Intercept") @ data[["y", "x1", "x2"]].mean(), symmetric["Intercept"])


@misfit
def test_per_row_errors_in_y_alone_give_weighted_least_squares(data):
    result = fit(data, "york", error_cov={"x1": 0, "x2": 0, "y": 1 / data.weight})
    same_fit(result, fit(data, "ols", weights="weight"))


@misfit
def test_the_line_does_not_depend_on_which_variable_is_called_y(data):
    errors = {"x1": "sd1", "y": data.weight}
    forward, back = (fit(data, "york", f, error_sd=errors) for f in ("y ~ x1", "x1 ~ y"))
    close(forward.params["x1"] * back.params["y"], 1)


def test_a_singular_covariance(data):
    errors = {"x1": 1, "x2": 0.25, ("x1", "x2"): 0.5, "y": 1}
    result = fit(data, "weighted", error_cov=errors)
    moved = data[["x1", "x2"]] - result.true_values()
    close(moved.x1, 2 * moved.x2, 1e-7)


def test_mswd_the_error_scale_and_the_true_values(data):
    result = fit(data, "weighted", error_cov={"x1": 0.5, "x2": 0.5, "y": 1})
    a = np.r_[-result.params[1:3], 1]
    variance = a**2 @ [0.5, 0.5, 1]
    total = (result.resid**2).sum() / variance
    close([result.mswd, result.error_scale], [total / result.df_resid, total / result.nobs])
    close(result.error_scale, 2, 0.1)
    close(result.true_values().x1, data.x1 - 0.5 * a[0] * result.resid / variance)
    assert result.equation_variance == 0
    assert "no error in the equation" in str(result.summary())
    right = fit(data, **FITS["weighted"])
    close(right.mswd_pvalue, stats.chi2.sf(right.mswd * right.df_resid, right.df_resid))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "tls", "error_cov": ERRORS}, "takes no error_cov"),
        ({"method": "weighted", "error_cov": {"x1": 0, "x2": 0}}, "Every error is zero"),
        ({"method": "weighted", "reliability": {"x1": 0.9, "x2": 0.9}}, "needs the error of 'y'"),
        (
            {"method": "york", "error_sd": {"x1": np.arange(1500), "x2": 0}},
            "weight would be infinite",
        ),
        ({**FITS["corrected per row"], "cov_type": "nonrobust"}, "not valid for this fit"),
        ({**FITS["weighted"], "absolute_errors": True, "weights": "weight"}, "no absolute size"),
    ],
)
def test_bad_combinations(data, options, message):
    with refused(message):
        fit(data, **options)


@pytest.mark.parametrize("sd", [1.0, np.ones(8)])
@pytest.mark.parametrize(("height", "message"), [(3, "vertical"), (1, "not unique")])
def test_a_line_that_is_vertical_or_not_unique(height, message, sd):
    angles = np.arange(8) * np.pi / 4
    circle = {"x": np.cos(angles), "y": height * np.sin(angles)}
    with refused(message):
        fit(circle, "weighted", "y ~ x", error_sd={"x": sd, "y": sd})


def objective(data, slopes):
    """York's sum for each slope, at its best intercept."""
    slopes = np.asarray(slopes)[:, None]
    weights = 1 / (data["sy"] ** 2 + (slopes * data["sx"]) ** 2)
    left = data["y"] - slopes * data["x"]
    left = left - (weights * left).sum(axis=1, keepdims=True) / weights.sum(axis=1, keepdims=True)
    return (weights * left**2).sum(axis=1)


@quiet
def test_york_finds_the_global_minimum():
    random, grid = np.random.default_rng(0), np.tan(np.linspace(-1.57, 1.57, 2001))
    for _ in range(150):
        size = random.integers(3, 12)
        sx, sy = np.exp(1.5 * random.normal(size=(2, size))) / 2
        true = random.normal(size=size)
        data = {"x": random.normal(true, sx), "y": random.normal(true, sy), "sx": sx, "sy": sy}
        slope = fit(data, "york", "y ~ x", error_sd={"x": "sx", "y": "sy"}).params["x"]
        assert objective(data, [slope])[0] <= objective(data, grid).min() * (1 + 1e-9)


def test_one_wild_point_with_a_wide_error_bar_and_a_steep_line():
    wild = {"x": [1, 2, 3, 4, 5, 6], "y": [1.1, 1.9, 3.2, 3.9, 5.1, -20]}
    result = fit(wild, "york", "y ~ x", error_sd={"x": 0.2, "y": [0.2] * 5 + [30]})
    close(result.params["x"], 1.00291, 1e-5)
    steep = {"x": [30.1, 36.2, 52.9], "y": [83.5, 129.1, 85.6]}
    result = fit(steep, "york", "y ~ x", error_sd={"x": [6.6, 8.2, 23], "y": [1.1, 0.8, 20.9]})
    close(result.params["x"], 9.5846, 1e-4)


def test_the_default_covariance_follows_the_design(data):
    options = {"method": "deming", "error_cov": {"x1": 1, "x2": 1, "y": 2}}
    assert [fit(data.head(rows), **options).cov_type for rows in (250, 251)] == ["HC3", "robust"]
    line = {"x": [1, 2, 3], "y": [6, 5, 4]}
    result = fit(line, "york", "y ~ x", error_sd={"x": 1, "y": 0.1}, absolute_errors=True)
    assert (result.cov_type, result.use_t) == ("nonrobust", False)
    close(result.bse["x"], (1.01 / 2) ** 0.5)


def test_deming_from_duplicates_needs_no_stated_errors():
    random = np.random.default_rng(0)
    a, b, c, d = random.uniform(1, 9, 50) + random.normal(0, [[0.5], [0.5], [0.2], [0.2]], (4, 50))
    result = fit({"a": a, "b": b, "c": c, "d": d}, "deming", "replicates(c, d) ~ replicates(a, b)")
    errors = pd.DataFrame({"x": a - b, "y": c - d}).cov() / 4
    expected = fit({"x": (a + b) / 2, "y": (c + d) / 2}, "deming", "y ~ x", error_cov=errors)
    close(result.params.to_numpy(), expected.params.to_numpy())
    close(result.mswd, expected.mswd)


@pytest.mark.parametrize("sd", [0.1, [0.1, 0.1]])
def test_a_line_through_two_points(sd):
    points, errors = {"x": [1, 3], "y": [2, 6]}, {"x": sd, "y": 0.2}
    result = fit(points, "york", "y ~ x", error_sd=errors, absolute_errors=True)
    close(result.params, [0, 2], 1e-9, 1e-9)
    close(result.conf_int().loc["x"], 2 + np.array([-1, 1]) * 1.959964 * 0.2, 1e-6)
    assert "nan" not in str(result.summary())
    with refused("Too few rows"):
        fit(points, "york", "y ~ x", error_sd=errors)
