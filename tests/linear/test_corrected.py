import re

import numpy as np
import pandas as pd
import pytest
from support import (
    OMEGA,
    close,
    fit,
    make_data,
    refused,
    same_fit,
)

from eivreg import EIVError, EIVWarning


@pytest.mark.parametrize(("ddof", "gamma"), [(0, 0), (1, 0), (1, 2)])
def test_corrected_is_its_formula(data, ddof, gamma):
    x, nobs = np.column_stack([np.ones(len(data)), data[["x1", "x2", "w"]]]), len(data)
    omega, with_y = np.pad(OMEGA.iloc[:2, :2], 1), np.pad(OMEGA.y[:2], 1)
    m = nobs - ddof - gamma
    beta = np.linalg.solve(x.T @ x - m * omega, x.T @ data.y - m * with_y)
    scores = x * (data.y - x @ beta).to_numpy()[:, None] + omega @ beta - with_y
    bread = np.linalg.inv(x.T @ x - m * omega)
    result = fit(data, "eve", error_cov=OMEGA, ddof=ddof, gamma=gamma)
    close(result.params, beta)
    close(result.cov_params(), bread @ scores.T @ scores @ bread)
    a = np.r_[-beta[1:3], 1]
    close(result.equation_variance, result.scale - a @ OMEGA @ a)


@pytest.mark.parametrize(
    ("option", "past", "inside"), [("reliability", 0.3, 2e-4), ("error_cov", 50, -2e-4)]
)
def test_contradicted_errors_report_the_feasible_limit(data, option, past, inside):
    def attempt(value, **options):
        return fit(data, "corrected", "y ~ x1 | exog(w + t2)", **{option: {"x1": value}}, **options)

    with refused("contradict") as caught:
        attempt(past)
    limit = float(
        re.search(r"feasible \w+( variance)? of 'x1' is (\d+\.\d+)", str(caught.value))[2]
    )
    assert attempt(limit + inside).params["x1"] > 0
    with refused("contradict"):
        attempt(limit - inside, strict=True)
    assert "but within sampling error" in " ".join(str(attempt(limit - inside).summary()).split())
    with pytest.warns(EIVWarning, match="negative variance"):
        assert attempt(limit - inside, strict=False).params["x1"] > 0


@pytest.mark.filterwarnings("ignore::eivreg.EIVWarning")
def test_no_error_size_turns_the_slopes_sign(data):
    slopes = []
    for variance in np.geomspace(0.1, 100, 40):
        try:
            result = fit(data, "eve", "y ~ x1", error_cov={"x1": variance}, strict=False)
        except EIVError:
            continue
        slopes.append(result.params["x1"])
    assert min(slopes) > 0
    assert len(slopes) < 40


@pytest.mark.parametrize("shape", ["normal", "laplace", "uneven"])
def test_correct_errors_are_not_refused_when_y_has_no_other_cause(shape):
    random, negative = np.random.default_rng(0), 0
    for _ in range(150):
        sd = np.exp(random.normal(size=(2, 40))) / 4 if shape == "uneven" else np.full((2, 40), 0.3)
        unit = (
            random.laplace(0, 0.5**0.5, (2, 40))
            if shape == "laplace"
            else random.normal(size=(2, 40))
        )
        x, y = random.uniform(1, 10, 40) + sd * unit
        result = fit(
            {"x": x, "y": y}, "eve", "y ~ x", error_sd={"x": sd[0], "y": sd[1]}, cov_type="HC3"
        )
        negative += result.equation_variance < 0
    assert negative > 50


def test_errors_beyond_chance_are_refused_unless_only_y_has_them(data):
    with refused("by more than chance"):
        fit(data, "corrected", error_sd={"x1": 1, "x2": 1, "y": 2})
    with pytest.warns(EIVWarning, match="do not depend on the error of y"):
        result = fit(data, "corrected", error_sd={"x1": 0, "x2": 0, "y": 20})
    same_fit(result, fit(data, "ols"))


def test_two_periods_of_dummies_are_first_differences(data):
    data = data.head(400).assign(firm=np.arange(400) // 2)
    changes = data.drop(columns="g").groupby("firm").diff().dropna()
    result = fit(data, "corrected", "y ~ x1 | exog(C(firm) + w)", error_cov={"x1": 1})
    expected = fit(changes, "corrected", "y ~ x1 - 1 | exog(w)", error_cov={"x1": 2}, ddof=1)
    close(result.params[["x1", "w"]], expected.params)
    close(result.bse["x1"], expected.bse["x1"], 0.02)
    assert result.cov_type == "HC1"


@pytest.mark.parametrize("weights", [None, "weight"])
def test_each_rows_error_counts_by_one_minus_its_leverage(weights):
    data = make_data(300)
    root = np.sqrt(data[["weight"]].to_numpy()) if weights else np.ones((300, 1))
    exact = root * np.column_stack([pd.get_dummies(data.firm), data.w])
    maker = np.eye(300) - exact @ np.linalg.pinv(exact)
    x, y = (maker @ (root * data[["x1", "y"]].to_numpy())).T
    expected = x @ y / (x @ x - (maker.diagonal() * root[:, 0] ** 2) @ data.sd1**2)
    result = fit(data, "eve", "y ~ x1 | exog(C(firm) + w)", weights, error_sd={"x1": "sd1"})
    close(result.params["x1"], expected)
