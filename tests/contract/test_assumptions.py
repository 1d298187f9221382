"""The checks of errors that are shared, skewed or unseen, and what the summary makes of them."""

import re
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from assumptions import DESIGNS, panel, persistent
from outcome_designs import Design
from support import close, fit, make_data, quiet, says

from eivreg import EIV, GLM, EIVWarning


def verdict(result):
    return " ".join(str(result.summary()).split("===")[0].split()[3:])


@pytest.mark.parametrize("name", DESIGNS)
def test_a_check_fails_where_its_assumption_is_broken_and_only_there(name):
    assert DESIGNS[name](np.random.default_rng(0), False).checks.passed[name]
    with warnings.catch_warnings(record=True, action="always") as caught:
        broken = DESIGNS[name](np.random.default_rng(0), True)
    assert not broken.checks.passed[name]
    assert any(says(each.message, broken.checks.advice[name]) for each in caught)
    assert re.search(rf"FAILED \(.*{name}", verdict(broken))


def test_the_verdict_counts_only_what_could_have_failed(data):
    result = fit(data, "corrected", "y ~ x1", error_sd=1)
    assert len(result.checks) > 1
    assert (
        verdict(result) == "Checks: 1 found no fault, which does not prove the assumptions below."
    )
    plain = fit(data, "ols", "y ~ x1", cov_type="nonrobust")
    assert verdict(plain) == "Checks: none could have failed, so the assumptions are untested."


@quiet
def test_the_verdict_names_what_could_not_be_checked():
    y, x = np.random.default_rng(0).normal(size=(2, 500))
    result = fit({"y": x + y, "x": x}, formula="y ~ x")
    assert re.search("Not made: implied reliability.*symmetry of the errors", verdict(result))
    assert "symmetry of the errors" not in result.checks.index
    model = EIV.from_formula("y ~ x1 | absorb(firm)", dd.from_pandas(make_data(), 2))
    assert "Not made: lagged y, shared readings." in verdict(model.fit(error_sd=1))


def firms(shape=(200, 6)):
    random = np.random.default_rng(3)
    true = persistent(random, shape)
    return pd.DataFrame(panel(y=random.normal(true, 0.7), x=random.normal(true, 0.5)))


def test_advice_keeps_the_users_clusters_and_errors():
    data = firms((30, 10)).assign(region=lambda d: np.maximum(d.firm, 15))
    data.loc[data.region == 15, ["x", "y"]] *= [4, 6]
    options = {"error_sd": 0.5, "cov_type": "cluster", "cov_kwds": {"groups": "region"}}
    model = EIV.from_formula("y ~ x", data)
    with pytest.warns(EIVWarning, match="A few clusters") as caught:
        model.fit("corrected", **options)
    call = re.search(r"fit\(.*\)", str(caught[0].message)).group()
    advised = eval(f"model.{call}")
    close(advised.bse, model.fit("corrected", **options | {"cov_type": "HC3"}).bse)
    # One cluster holds most of the leverage, so 15 count as few.
    assert advised.t_test("x").df < 3


@pytest.mark.parametrize("first", ["year", "firm % 2"])
def test_no_default_gives_a_standard_error_of_zero(first):
    data = firms((200, 2)).eval(f"first = {first}")
    model = EIV.from_formula("y ~ x | absorb(first + firm)", data)
    with pytest.warns(EIVWarning, match="HC1"):
        result = model.fit("ols")
    close(result.bse, model.fit("ols", cov_type="HC1").bse)


def test_griliches_and_hausman_raise_no_false_alarm():
    model = EIV.from_formula("y ~ x | absorb(firm + year)", firms())
    for leads in True, False:
        assert model.fit("griliches-hausman", time="year", leads=leads).checks.passed.all()


def failed(result):
    return set(result.checks.index[~result.checks.passed])


def test_values_that_recur_by_rounding_or_counting_are_not_shared_readings():
    random = np.random.default_rng(0)
    true, trials = random.normal(size=1500), random.integers(5, 30, 1500)
    a, b = random.normal(true, 0.6, (2, 1500)).round(1)
    share = random.binomial(trials, 0.5 + true.clip(-3, 3) / 7) / trials
    data = {"y": random.normal(true), "a": a, "b": b, "share": share, "g": np.arange(1500) // 5}
    for effects in "", " | absorb(g)":
        for term, sd in ("replicates(a, b)", None), ("I((a + b) / 2)", 0.42), ("share", 0.1):
            errors = {} if sd is None else {"error_sd": sd}
            assert not failed(fit(data, "corrected", f"y ~ {term}{effects}", **errors))


@quiet
def test_shared_readings_in_small_cells_and_in_few_cells():
    random = np.random.default_rng(0)
    for sizes, effects in (random.integers(1, 4, 1200), " | absorb(g)"), (np.full(25, 60), ""):
        true = random.normal(size=len(sizes))
        cells = pd.DataFrame(
            {"true": true, "x": random.normal(true, 0.5), "g": true.argsort() // 3}
        )
        data = cells.loc[cells.index.repeat(sizes)].assign(y=lambda d: random.normal(d.true))
        assert "shared readings" in failed(fit(data, "eve", f"y ~ x{effects}", error_sd=0.5))


def test_sorting_by_a_label_changes_no_check():
    random = np.random.default_rng(0)
    true = random.integers(2, size=600)
    data = pd.DataFrame({"y": random.normal(true), "label": true ^ (random.random(600) < 0.1)})
    rates = {"sensitivity": 0.9, "specificity": 0.9}
    for frame in data, data.sort_values("label"):
        assert not failed(fit(frame, "eve", "y ~ label", misclassification=rates))


@quiet
def test_a_lagged_y_in_single_precision_or_beside_its_change():
    data = firms().assign(lag=lambda d: d.groupby("firm").y.shift())
    for formula, frame in ("I(y - lag)", data), ("y", data.astype({"lag": "float32"})):
        result = fit(frame, "eve", f"{formula} ~ x | exog(lag) + absorb(firm)", error_sd=0.5)
        assert "lagged y" in failed(result)


@quiet
def test_the_check_of_symmetry_is_not_made_where_it_could_not_tell():
    random = np.random.default_rng(0)
    true = random.gamma(2, 0.7, 3000)
    x = random.normal(true, 0.5)
    for y in random.normal(true, 4), 1 * (random.random(3000) < true / 8):
        assert "Not made: symmetry" in verdict(fit({"y": y, "x": x}, formula="y ~ x"))


def test_two_levels_do_not_stop_a_method_that_weights_by_its_clusters(data):
    with pytest.warns(EIVWarning, match="HC1"):
        fit(data.eval("two = firm % 2"), "gmm", "y ~ x1 | absorb(two)")


@pytest.mark.parametrize("method", ["validation", "calibration"])
def test_a_label_without_any_error_seen_is_not_taken_as_certain(method):
    label = np.arange(100_000) % 2
    data = {"label": label, "truth": np.where(np.arange(100_000) < 100, label, np.nan)}
    result = fit(data, method, "validated(label, truth) ~ 1")
    # Each of four more errors would move the share by 1 in 100.
    close([result.params.iloc[0], result.bse.iloc[0]], [0.5, 0.02], 0.05)


@quiet
def test_a_lag_is_found_in_a_panel_whose_units_are_screened():
    data = (
        firms((15_000, 5))
        .assign(lag=lambda d: d.groupby("firm").y.shift())
        .sample(frac=1, random_state=0)
    )
    assert "lagged y" in failed(fit(data, "ols", "y ~ x | exog(lag) + absorb(year + firm)"))


def test_skewed_errors_fail_a_fit_only_where_they_matter():
    name = "normality of the replicates"
    assert Design("cox", "replicates", 4000).fit(0).checks.passed[name]
    with pytest.warns(EIVWarning, match="not normal"):
        Design("cox", "replicates", 4000, feature="skewed errors").fit(0)
    slight = Design("cox", "replicates", 4000, feature="skewed errors", sd=0.2).fit(0).checks
    assert slight.pvalue[name] < 1e-6
    assert slight.passed[name]


@pytest.mark.parametrize("control", ["", " | exog(z)"])
def test_clusters_are_left_out_whole_since_their_rows_influences_may_cancel(control):
    """Counts of events and of non-events, as two weighted rows for each dose."""
    random = np.random.default_rng(1)
    x, z = np.linspace(-2, 2, 40), random.normal(size=40)
    events = random.binomial(500, 1 / (1 + np.exp(-0.7 * x)))
    data = pd.concat([pd.DataFrame({"x": x, "z": z, "y": y}).reset_index() for y in (1, 0)])
    model = GLM.from_formula(f"y ~ x{control}", data, weights=np.r_[events, 500 - events])
    clustered, jackknife = (
        model.fit("naive", cov_type=kind, cov_kwds={"groups": "index"})
        for kind in ("cluster", "jackknife")
    )
    close(clustered.checks.statistic["influential rows"], (jackknife.bse / clustered.bse).x, 0.05)


@quiet
def test_an_impossible_reliability_is_never_called_no_fault():
    verdicts = set()
    for seed in range(30):
        random = np.random.default_rng(seed)
        true = random.gamma(2, 0.7, 2000)
        result = fit({"y": random.normal(size=2000), "x": random.normal(true, 0.5)}, None, "y ~ x")
        if not 0 < result.reliability.iloc[0] <= 1.2:
            verdicts.add(verdict(result).split(" (")[0])
            assert not result.checks.passed.get("implied reliability", False)
    assert "Checks: inconclusive" in verdicts
    assert not any("no fault" in each for each in verdicts)


def test_no_other_moments_are_advised_for_a_sound_heteroskedastic_fit():
    random = np.random.default_rng(0)
    true = random.chisquare(4, 20_000)
    data = {"x": random.normal(true, 1.5), "y": random.normal(true, 1 + 0.4 * true)}
    with pytest.warns(EIVWarning, match="heteroskedastic.*outside information") as caught:
        fit(data, formula="y ~ x")
    assert "instruments=" not in str(caught[0].message)


def test_symmetric_heavy_tails_of_the_replicates_do_not_fail_a_logit():
    random = np.random.default_rng(0)
    true = random.normal(size=1600)
    a, b = true + random.standard_t(6, (2, 1600)) / 2
    data = {"y": 1 * (random.logistic(true) > 0), "a": a, "b": b}
    checks = GLM.from_formula("y ~ replicates(a, b)", data).fit().checks
    assert checks.pvalue["normality of the replicates"] < 1e-4
    assert checks.passed.all()


@quiet
def test_the_step_after_higher_moments_can_be_typed_as_it_stands():
    y, x = np.random.default_rng(0).normal(size=(2, 500))
    model = EIV.from_formula("y ~ x", {"y": x + y, "x": x})
    step = re.search(r"model\.sensitivity\(.*?\)", model.fit().checks.advice["identification"])
    close(eval(step.group()).estimate[1.0], model.fit("ols").params["x"])


@quiet
def test_readings_that_drift_and_are_missing_at_random_seldom_seem_chosen():
    alarms = 0
    for seed in range(100):
        random = np.random.default_rng(seed)
        y, a, b = random.normal(random.normal(size=400), 1, (3, 400))
        data = {"y": y, "a": a, "b": np.where(random.random(400) < 0.08, np.nan, b + 1)}
        result = EIV.from_formula("y ~ replicates(a, b)", data).fit()
        alarms += not result.checks.passed["choice of the replicated rows"]
    assert alarms <= 1
