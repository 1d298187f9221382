"""Each check fails, with its own warning, on a design that breaks its assumption."""

import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from support import close, every_fit, fit, make_data, quiet, says

from eivreg import EIV, EIVWarning
from eivreg._curve.model import CURVE
from eivreg._engine.checks.check import Check, MethodCheck
from eivreg._linear.family import LINEAR
from eivreg._nonlinear.cox.model import COX
from eivreg._nonlinear.glm.model import GLM_FAMILY


def design(nobs=4000):
    random = np.random.default_rng(0)
    true, group = random.chisquare(4, nobs) / 3, random.integers(2, size=nobs)
    error, again, noise = random.normal(size=(3, nobs))
    wide, weights = random.lognormal(0, 1.3, 60), 1 / (0.1 + (true - 1.3) ** 2)
    plain = {"y": true + noise, "x": true + 0.6 * error}
    return {
        "identification": ({"y": again + noise, "x": again + error}, {}),
        "overidentification (J)": (
            {**plain, "x": true + np.where(again > 2.3, 6, 0.5) * error},
            {},
        ),
        "implied reliability": (
            {"y": np.sqrt(true) + noise / 9, "x": true},
            {"instruments": "durbin"},
        ),
        "agreement with partialled instruments": (
            {
                "y": true + group + noise,
                "x": true + group + (0.6 + 0.3 * group) * error,
                "g": group,
            },
            {"formula": "y ~ x | exog(g)"},
        ),
        "influential rows": ({"y": wide * (1 + noise[:60]), "x": wide}, {"method": "ols"}),
        "MSWD": (plain, {"method": "york", "error_sd": {"x": np.full(nobs, 0.6), "y": 0.5}}),
        "reliability under weights": (
            plain,
            {"method": "eve", "weights": weights, "reliability": {"x": 0.75}},
        ),
        "reliability of a 0/1 regressor": (
            {**plain, "x": group},
            {"method": "eve", "reliability": {"x": 0.8}},
        ),
        "use of the replicates": (
            {**plain, "b": true + 0.6 * again},
            {"formula": "y ~ replicates(x, b)"},
        ),
    }


@pytest.mark.parametrize("name", design(100))
def test_a_broken_assumption_fails_its_check(name):
    data, options = design()[name]
    with warnings.catch_warnings(record=True, action="always", category=EIVWarning) as caught:
        result = fit(data, **{"formula": "y ~ x", **options})
    checks = result.checks
    assert list(checks.columns) == ["statistic", "pvalue", "passed", "advice"]
    assert not checks.passed[name]
    (warning,) = caught
    assert all(says(warning.message, each) for each in checks.advice[~checks.passed])
    summary = result.summary()
    assert "FAILED" in str(summary).splitlines()[1]
    for text in (summary.verdict, summary.as_html(), summary.as_latex(), summary.as_csv()):
        assert name in text


@every_fit
def test_friendly_data_pass_every_check(data, options):
    result = fit(data, **options)
    assert result.checks.passed.all()
    assert "FAILED" not in str(result.summary())


def test_the_gap_that_is_reported_is_that_of_the_partialled_fit():
    data, options = design()["agreement with partialled instruments"]
    options |= {"method": "2sls", "instruments": "durbin"}
    with pytest.warns(EIVWarning, match="partialled=True") as caught:
        papers = fit(data, **options)
    gap = fit(data, partialled=True, **options).params["x"] - papers.params["x"]
    close(float(str(caught[0].message).split(" by ")[1].split()[0]), gap, 5e-3)


def test_a_reliability_just_past_1_is_noted_and_does_not_warn():
    results = [fit(make_data(seed=seed), formula="y ~ t1 | exog(w + t2)") for seed in range(6)]
    past = [each for each in results if each.reliability.iloc[0] > 1]
    assert past
    assert all("within sampling error" in " ".join(each.summary().notes) for each in past)


def test_the_summary_shows_both_ev_tests_under_a_robust_covariance(data):
    result = fit(data)
    shown = {row[0]: float(row[2]) for row in result.summary().tables[-1].rows}
    close(shown["Robust EV test"], result.ev_test(robust=True).statistic, 1e-4)
    close(shown["EV test"], result.ev_test().statistic, 1e-4)
    assert "Robust EV" not in str(fit(data, cov_type="nonrobust").summary())


def test_each_check_is_listed_by_a_family_and_has_a_line_in_the_manual():
    listed = {check.name for family in (LINEAR, GLM_FAMILY, COX, CURVE) for check in family.checks}
    defined = {
        value.name
        for name, module in list(sys.modules.items())
        if name.startswith("eivreg.")
        for value in vars(module).values()
        if isinstance(value, Check | MethodCheck)
    }
    assert defined == listed
    manual = (Path(__file__).parents[2] / "docs/checks.md").read_text(encoding="utf-8")
    for name in listed:
        assert f"\n| {name} |" in manual


@quiet
def test_a_check_that_cannot_be_made_keeps_its_reason():
    result = fit(design()["identification"][0], formula="y ~ x")
    outcome = result._fit.answer.checks["influential rows"]
    assert outcome.status == "not made"
    assert "identified" in outcome.message
    assert "influential rows" not in result.checks.index


@pytest.mark.parametrize("effects", ["", " + absorb(g)"])
def test_an_instrumented_label_warns(effects):
    random = np.random.default_rng(0)
    true = random.random(4000) < 0.5
    x, z = 1 * (true ^ (random.random((2, 4000)) < 0.1))
    data = {"y": random.normal(true, 0.3), "x": x, "z": z, "g": np.arange(4000) % 50}
    with pytest.warns(EIVWarning, match="takes only two values"):
        result = EIV.from_formula(f"y ~ x | iv(z){effects}", data).fit()
    assert abs(result.params.x - 1 / 0.8) < 3 * result.bse.x


def test_york_takes_constant_bars_at_their_size_and_deming_as_a_ratio():
    random = np.random.default_rng(0)
    true = random.normal(size=100)
    model = EIV.from_formula("y ~ x", {"x": random.normal(true, 0.3), "y": random.normal(true)})
    with pytest.warns(EIVWarning, match="MSWD"):
        model.fit("york", error_sd={"x": 0.3, "y": 0.3})
    assert "MSWD" not in model.fit("deming", error_sd={"x": 0.3, "y": 0.3}).checks.index
