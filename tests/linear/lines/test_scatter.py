import numpy as np
import pytest
from scipy import stats
from support import FITS, close, fit, make_panel, quiet, refused, slow

from eivreg import EIVWarning

ERRORS = {"x": "sx", "y": "sy"}


def uneven(random, count, scatter=0.2):
    sx, sy = 0.05 * 10 ** random.random((2, count))
    true = random.normal(size=count) * 2
    return {
        "x": random.normal(true, sx),
        "y": random.normal(true, np.hypot(sy, scatter)),
        "sx": sx,
        "sy": sy,
    }


def test_the_estimate_solves_both_equations():
    data = uneven(np.random.default_rng(0), 40)
    result = fit(data, "scatter", "y ~ x", error_sd=ERRORS, error_corr={("x", "y"): 0.3})
    slope, sx, sy = result.params["x"], data["sx"], data["sy"]
    stated = sy**2 + (slope * sx) ** 2 - 0.6 * slope * sx * sy
    weights, options = 1 / (result.scatter**2 + stated), {"error_sd": ERRORS, "error_corr": 0.3}
    close(fit(data, "eve", "y ~ x", weights, **options).params, result.params, 1e-7)
    sums = [
        (result.resid**2 / (s**2 + stated)).sum()
        for s in (result.scatter, *result.scatter_interval(0.1))
    ]
    close(sums, [38, *stats.chi2.isf([0.05, 0.95], 38)], 1e-6)
    close(result.equation_variance, result.scatter**2)


def test_without_scatter_the_weights_are_yorks():
    data = uneven(np.random.default_rng(2), 60, 0)
    result = fit({**data, "sy": 1.2 * data["sy"]}, "scatter", "y ~ x", error_sd=ERRORS)
    assert result.scatter == result.scatter_interval()[0] == 0
    york = fit({**data, "sy": 1.2 * data["sy"]}, "york", "y ~ x", error_sd=ERRORS)
    close(result.params, york.params, 0, 0.1 * york.bse.min())


def test_corrected_has_a_scatter_too(data):
    result = fit(data, **FITS["corrected"])
    close(result.scatter**2, result.equation_variance)
    same = fit(data, "corrected", error_sd={"x1": np.ones(len(data)), "x2": 1})
    close(same.scatter_interval(), result.scatter_interval())
    with refused("Only a fit with method='scatter' or 'corrected'"):
        fit(data).scatter_interval()


@slow
@quiet
def test_the_slope_the_scatter_and_a_prediction_are_covered_with_20_points():
    random, hits = np.random.default_rng(0), []
    for _ in range(200):
        result = fit(uneven(random, 20), "scatter", "y ~ x", error_sd=ERRORS)
        limits = [result.conf_int().loc["x"], result.scatter_interval()]
        hits.append(
            [low <= true <= high for true, (low, high) in zip((1, 0.2), limits, strict=True)]
        )
    assert (np.abs(np.mean(hits, axis=0) - 0.95) < 0.04).all()


@quiet
def test_prediction_allows_for_an_uncertain_scatter():
    random, hits = np.random.default_rng(0), []
    for _ in range(200):
        true = random.normal(0, 3, 60)
        data = {"x": random.normal(true, 0.6), "y": random.normal(true, 0.25)}
        prediction = fit(data, "eve", "y ~ x", error_sd=0.6).get_prediction({"x": [0.0]})
        hits.append(np.diff(stats.norm.cdf(prediction.conf_int(obs=True)[0], 0, 0.25)))
    assert 0.92 < np.mean(hits) < 0.99


def test_without_errors_the_prediction_interval_is_that_of_ols(data):
    rows, options = data.head(12), {"formula": "y ~ x1", "cov_type": "nonrobust"}
    ours, theirs = fit(rows, "eve", error_sd=0, **options), fit(rows, "ols", **options)
    close(
        *(each.get_prediction(data.head(300)).conf_int(obs=True) for each in (ours, theirs)),
        0,
        2e-3,
    )


@pytest.mark.parametrize("method", ["corrected", "scatter"])
def test_errors_in_proportion_to_the_true_value(method):
    random = np.random.default_rng(0)
    true = random.lognormal(0, 0.4, 40_000)
    x, y = np.array([true, 1 + 3 * true + random.normal(0, 0.2, 40_000)]) * random.normal(
        1, 0.15, (2, 40_000)
    )
    result = fit({"x": x, "y": y}, method, "y ~ x", error_cv={"x": 0.15, "y": 0.15})
    assert abs(result.params["x"] - 3) < 3 * result.bse["x"] < 0.06


def test_with_absorbed_effects():
    data = make_panel(40, lengths=[2, 3, 6])
    absorbed, dummies = (
        fit(data, "scatter", f"y ~ x | exog(w) + {effects}", error_sd="sd")
        for effects in ("absorb(firm)", "exog(C(firm))")
    )
    close(absorbed.params, dummies.params, 1e-6)


def test_generous_error_bars_leave_no_scatter():
    x, y = np.random.default_rng(0).normal(np.linspace(-2, 2, 60), 0.1, (2, 60))
    with pytest.warns(EIVWarning, match="negative variance"):
        result = fit({"x": x, "y": y}, "scatter", "y ~ x", error_sd={"x": 0.17, "y": 0.17})
    assert result.scatter == 0
    close(result.params.x, 1, 0.05)


@pytest.mark.parametrize("method", ["scatter", "corrected"])
def test_heavy_tails_widen_the_interval_of_the_scatter(method, tmp_path):
    random = np.random.default_rng(0)
    x, noise = random.normal(size=200), random.standard_t(3, 200)
    result = fit({"x": x, "y": x + noise}, method, "y ~ x", error_sd=0, cov_type="HC3")
    df = 198 / (stats.kurtosis(result.resid) + 1)
    expected = result.scatter * np.sqrt(df / stats.chi2.isf([0.025, 0.975], df))
    result.save(tmp_path / "result", remove_data=True)
    close(result.scatter_interval(), expected)
    if method == "corrected":
        close(type(result).load(tmp_path / "result").scatter_interval(), expected)


@quiet
def test_bars_that_follow_the_readings_loosely_warn():
    random = np.random.default_rng(0)
    true = random.uniform(2, 10, 200)
    y = random.normal(true, np.hypot(0.2 * true, 0.5))
    for source in true, y:
        bars = {"x": 0.1, "y": np.hypot(0.2 * source, 0.3)}
        result = fit({"x": random.normal(true, 0.1), "y": y}, "scatter", "y ~ x", error_sd=bars)
        assert result.checks.passed["bars from the readings"] == (source is true)
