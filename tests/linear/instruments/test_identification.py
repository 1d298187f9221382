"""Simulated coverage, in brief. benchmarks/inference.py makes the long runs."""

import warnings

import numpy as np
import pytest
from support import (
    SINGLE,
    close,
    fit,
    normal_regressor,
    quiet,
    refused,
)

from eivreg import EIVWarning


def identification_rates(draw_true):
    random, outcomes = np.random.default_rng(0), []
    for _ in range(300):
        true = draw_true(random)
        noise, error = true.std() * random.normal(size=(2, 2000))
        with warnings.catch_warnings(record=True, action="always", category=EIVWarning) as caught:
            result = fit({"y": true + noise, "x": true + error / 3**0.5}, formula="y ~ x")
        rejects = result.identification_test().pvalue < 0.05
        outcomes.append([rejects, bool(caught), 1 in result.anderson_rubin()])
    return np.mean(outcomes, axis=0)


def test_a_normal_regressor_is_seen_to_identify_nothing():
    rejects, warns, covers = identification_rates(lambda random: random.normal(size=2000))
    assert 0.02 < rejects <= 0.09
    assert warns >= 0.9
    assert 0.91 <= covers < 0.99


def test_a_skewed_regressor_raises_no_alarm():
    _, warns, covers = identification_rates(lambda random: random.chisquare(4, 2000))
    assert warns < 0.05
    assert 0.91 <= covers < 0.99


@pytest.mark.parametrize("method", ["fuller", "gmm", "cumulant", "feldstein", "pretest"])
def test_a_normal_regressor_warns_once_at_the_users_line(method):
    with pytest.warns(EIVWarning, match="too close to normal") as caught:
        result = fit(
            normal_regressor(),
            method,
            "y ~ x",
            cov_type="bootstrap",
            cov_kwds={"reps": 9, "seed": 0},
        )
    assert [each.filename.endswith("support.py") for each in caught] == [True]
    assert "method='corrected'" in str(result.summary())


def test_one_normal_regressor_among_skewed_ones_warns(data):
    data = data.join(normal_regressor().add_suffix("_normal")).eval("y = y + y_normal")
    with pytest.warns(EIVWarning, match="Identification is absent"):
        result = fit(data, formula="y ~ x1 + x_normal")
    assert result.identification_test().df == 3
    assert result.first_stage.robust_pvalue["x1"] < 1e-6


def test_a_weak_outside_instrument_warns(data):
    with pytest.warns(EIVWarning, match="barely related"):
        fit(data, "2sls", "y ~ x1 | iv(weight)")


def test_the_warning_gives_the_real_cause():
    random = np.random.default_rng(3)
    true, noise, error = random.lognormal(0, 1.5, 300), *random.normal(size=(2, 300))
    with pytest.warns(EIVWarning, match="is not normal .skewness.*a few extreme rows") as caught:
        fit({"y": true + noise, "x": true + error}, formula="y ~ x")
    assert "bounds" not in str(caught[0].message)
    true, noise = random.chisquare(4, 3000), random.normal(size=3000)
    with pytest.warns(EIVWarning, match="barely related to y"):
        fit({"y": noise, "x": true}, "cumulant", "y ~ x", max_order=3)


def test_the_identification_test_of_one_outside_instrument_is_the_robust_first_stage(data):
    first = fit(data, "ols", "x1 ~ z1 | exog(w)")
    x, z = (fit(data, "ols", f"{name} ~ w").resid for name in ("x1", "z1"))
    test = fit(data, "2sls", "y ~ x1 | exog(w) + iv(z1)").identification_test()
    close(test.statistic, len(data) * (x * z).mean() ** 2 / (x * z).var(ddof=0))
    assert test.statistic < first.tvalues["z1"] ** 2


@quiet
def test_j_detects_an_invalid_instrument(data):
    assert fit(data, formula=SINGLE + " + iv(z1 + z3)").overid_test().pvalue > 0.05
    assert fit(data, formula=SINGLE + " + iv(z1 + I(z3 + y))").overid_test().pvalue < 1e-9
    with refused("exactly identified"):
        fit(data, instruments="durbin").overid_test()
