import numpy as np
import pandas as pd
import pytest
from line_designs import BARS, line, points
from support import close, quiet, refused

from eivreg import EIV, EIVWarning

DATA = points(np.random.default_rng(0), 25)


@quiet
@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x - 1", "I(-y) ~ 1 | exog(x)"])
def test_the_limits_are_where_the_prediction_interval_meets_the_reading(formula):
    result = EIV.from_formula(formula, DATA).fit("ols", cov_type="nonrobust")
    found = result.inverse_predict(pd.Series([1.5, np.nan], ["a", "b"]), alpha=0.1)
    at = result.get_prediction({"x": found.loc["a", ["x", "lower", "upper"]].to_numpy()})
    close(np.abs(at.conf_int(obs=True, alpha=0.1)[1:] - 1.5).min(axis=1), 0, 0, 1e-9)
    close([at.predicted_mean[0], at.se_obs[0] / abs(result.params.x)], [1.5, found.stderr["a"]])
    assert found.loc["b"].isna().all()


@quiet
@pytest.mark.parametrize("method", ["york", "scatter", "resistant", "censored"])
def test_a_reading_has_its_own_error_and_the_scatter(method):
    result = line(DATA).fit(method, **BARS)
    found, scatter = result.inverse_predict([2, 2], [0, 0.5]), result.equation_variance
    of_line = result.get_prediction({"x": found.x}).se_mean ** 2
    close((found.stderr * result.params.x) ** 2, of_line + scatter + np.array([0, 0.25]))
    usual = result.inverse_predict(2)
    close(usual.stderr * result.params.x, result.get_prediction({"x": usual.x}).se_obs)


@quiet
def test_what_cannot_be_inverted_is_refused():
    with refused("too near zero to invert"):
        EIV.from_formula("np.cos(7 * y) ~ x", DATA).fit("ols").inverse_predict(1)
    with refused("one regressor"):
        EIV.from_formula("y ~ x + sx", DATA).fit("ols").inverse_predict(1)
    with refused("cov_type='bootstrap'"):
        line(DATA).fit("passing-bablok").inverse_predict(1)
    with refused("negative"):
        line(DATA).fit("ols").inverse_predict(1, -1)


def test_after_replicates_a_reading_is_a_single_one():
    random, true = np.random.default_rng(0), np.linspace(1, 10, 400)
    data = {name: random.normal(true, 0.3) for name in "abcde"}
    result = EIV.from_formula("replicates(a, b, c) ~ replicates(d, e)", data).fit("deming")
    close(result.inverse_predict(5).stderr, 0.3, 0.05)


@quiet
def test_errors_that_grow_along_the_line_need_their_own_size():
    data = DATA.assign(sy=np.exp(DATA.x), weight=np.exp(-2 * DATA.x))
    weighted = EIV.from_formula("y ~ x", data, weights="weight").fit("ols")
    for result in weighted, line(data).fit("york", **BARS):
        with pytest.warns(EIVWarning, match="changes along the fit"):
            result.inverse_predict(1)


def test_residuals_that_grow_along_the_line_warn():
    random, true = np.random.default_rng(0), np.geomspace(1, 30, 60)
    result = line({name: random.normal(true, true / 20) for name in "xy"}).fit("tls")
    with pytest.warns(EIVWarning, match="changes along the fit"):
        result.inverse_predict(20)


@quiet
@pytest.mark.parametrize("options", [{"error_sd": 0.5}, {}])
def test_the_limits_allow_for_a_scatter_that_x_s_error_hides(options):
    missed = []
    for random in map(np.random.default_rng, range(100)):
        true = random.exponential(size=300)
        result = line({"x": random.normal(true, 0.5), "y": random.normal(2 * true, 0.3)}).fit(
            **options
        )
        found = result.inverse_predict(random.normal(2, 0.3, 50))
        missed.append(np.mean((found.lower > 1) | (found.upper < 1)))
    assert 0.02 < np.mean(missed) < 0.09
