import io
import itertools

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from outcome_designs import RATES, SD, Design
from support import close, numerical_covariance, quiet, refused, same_fit

from eivreg import EIVWarning, PHReg, PHRegResults, compare

FORMULA = "y ~ x | exog(z)"
DATA = Design("cox", nobs=400, feature="strata").draw(0)
# Tied times, and entries between them.
DATA = DATA.assign(
    y=np.ceil(DATA.y * 8), entry=lambda each: (each.y * each.weight % 1 * each.y) - 0.01
)
DATA = DATA.assign(entry=DATA.entry.where(DATA.index % 2 > 0, -1))
both_ties = pytest.mark.parametrize("ties", ["efron", "breslow"])


def model(formula=FORMULA, data=DATA, status="status", **options):
    return PHReg.from_formula(formula, data, status, **options)


@quiet
@both_ties
@pytest.mark.parametrize("inputs", [(), ("entry",), ("strata",), ("entry", "strata")])
def test_without_error_it_is_statsmodels(ties, inputs):
    given = {"entry": DATA.entry.clip(0).to_numpy(), "strata": DATA.group.to_numpy()}
    given = {name: given[name] for name in inputs}
    expected = smf.phreg("y ~ x + z", DATA, status=DATA.status, ties=ties, **given).fit()
    for options in {"method": "naive"}, {"error_sd": 0}:
        result = model(ties=ties, **given).fit(cov_type="nonrobust", **options)
        close(result.params, expected.params, 1e-8)
        close(result.bse, expected.bse, 1e-8)


@quiet
@both_ties
def test_the_corrected_fit_solves_the_conditional_score(ties):
    data = DATA.assign(sd=SD * DATA.weight.clip(0.5, 1.2))
    result = model(data=data, entry="entry", strata="high", ties=ties).fit(error_sd="sd")
    b, total = result.params.to_numpy(), 0
    for _, rows in data.groupby("high"):
        w = rows[["x", "z"]].to_numpy()
        s = np.outer(rows.sd**2, [b[0], 0])
        r, own = np.exp((w - s / 2) @ b), np.exp((w + s / 2) @ b)
        for time in rows.y[rows.status].unique():
            at_risk = ((rows.entry < time) & (rows.y >= time)).to_numpy()
            tied = (rows.status & (rows.y == time)).to_numpy()
            total, d = total + tied @ (w + s), tied.sum()
            for f in np.arange(d) / d * (ties == "efron"):
                counts = r * (at_risk - f * tied - tied / d)
                total -= (counts @ w + own * tied / d @ (w + s)) / (counts.sum() + own @ tied / d)
    close(total, 0, 0, 1e-8)


@quiet
@both_ties
@pytest.mark.parametrize("is_label", [False, True])
def test_the_influence_is_the_derivative_in_each_rows_weight(ties, is_label):
    data, options = DATA[::14], {"reliability": 0.8}
    if is_label:
        data = data.assign(x=np.arange(len(data)) % 2)
        options = {"misclassification": dict.fromkeys(RATES, 0.97)}

    def fit(weights):
        built = model(data=data, entry="entry", ties=ties, weights=weights * data.weight)
        return built.fit(**options)

    expected = numerical_covariance(lambda weights: fit(weights).params.to_numpy(), len(data))
    close(fit(1.0).cov_params(), expected, 1e-5)


def test_risk_sets_that_are_too_small_for_a_label_are_left_out_or_refused():
    random = np.random.default_rng(0)
    true = random.random(4000) < 0.4
    data = {
        "y": random.exponential(np.exp(-1.5 * true)),
        "x": 1 * (true ^ (random.random(4000) < 0.2)),
    }
    rates = {"misclassification": dict.fromkeys(RATES, 0.8)}
    result = model("y ~ x", data, None).fit(**rates)
    close(result.params, 1.5, 0, 2 * result.bse.x)
    assert "count as censored" in " ".join(result.summary().notes)
    with refused("Too few rows are at risk"):
        model("y ~ x", data, None, strata=np.arange(4000) // 4).fit(**rates)


def test_only_the_order_of_the_times_and_the_labels_of_the_strata_matter():
    expected = model(strata=["group", "high"]).fit(error_sd=SD)
    data = DATA.assign(
        y=DATA.y**3, x=DATA.x + 50 * DATA.group, cell=DATA.group.astype(str) + DATA.high.astype(str)
    )
    same_fit(model(data=data, strata="cell").fit(error_sd=SD), expected, 1e-8)
    assert expected.params.index.tolist() == ["x", "z"]
    dummies = model("y ~ x - 1 | exog(C(group % 3))").fit("naive")
    assert len(dummies.params) == 3


def test_a_pilot_changes_nothing():
    data = Design("cox", nobs=17_000, feature="strata").draw(0)
    fits = (model(data=each, strata="group").fit(error_sd=SD) for each in (data, data[::-1]))
    same_fit(*fits, 1e-8)


def test_small_strata_are_the_default_clusters():
    pairs = model(strata=DATA.index // 2)
    default = pairs.fit(error_sd=SD)
    same_fit(
        default, pairs.fit(error_sd=SD, cov_type="cluster", cov_kwds={"groups": DATA.index // 2})
    )
    assert "200 (the small strata)" in str(default.summary())


def test_survival_is_breslows():
    result, new = model(strata="high").fit("naive"), DATA[:4].assign(z=[0, 1, np.nan, 2])
    times, risks, expected = [0, 2.5, 4], np.exp(DATA[["x", "z"]] @ result.params), []
    for _, row in new.iterrows():
        own = DATA[DATA.high == row.high]
        steps = pd.Series(
            [1 / risks[own.index[own.y >= t]].sum() for t in own.y[own.status]], own.y[own.status]
        )
        hazards = [steps[steps.index <= time].sum() for time in times]
        expected.append(np.exp(-np.multiply(hazards, np.exp(row[["x", "z"]] @ result.params))))
    result.save(file := io.BytesIO(), remove_data=True)
    for each in result, PHRegResults.load(io.BytesIO(file.getvalue())):
        found = each.predict_survival(new, times)
        close(found, expected, equal_nan=True)
        assert (found.columns.tolist(), found.index.tolist()) == (times, [0, 1, 2, 3])
    with pytest.warns(EIVWarning, match="Nobody was followed beyond"):
        result.predict_survival(new, 1e3)
    with refused("need a column 'high'"):
        result.predict_survival(new[["x", "z"]], 1)
    with refused("never saw"):
        result.predict_survival(new.assign(high=7), 1)


@quiet
@pytest.mark.parametrize(
    ("way", "method"), [("size", "corrected"), ("label", "corrected"), ("validated", "validation")]
)
def test_the_corrected_baseline_finds_the_true_survival(way, method):
    new, times = pd.DataFrame({"x": [0.0, 1.0], "z": 0.0}), np.array([0.2, 0.5, 1.0])
    found = Design("cox", way, 30_000).fit(0, method=method).predict_survival(new, times)
    close(found, np.exp(-np.outer(np.exp([0, 0.7]), times ** (1 / 0.7))), 0, 0.02)


def test_the_summary_the_ratios_and_the_shared_tools():
    result = model().fit(error_sd=SD)
    text = " ".join(str(result.summary()).split())
    for phrase in f"Events: {DATA.status.sum()}", "hazard ratio", "naive", "proportional hazards":
        assert phrase in text
    close(result.ratios().ratio, np.exp(result.params))
    close(model().sensitivity("x", [0.8]).estimate, model().fit(reliability=0.8).params["x"])
    theirs = smf.phreg("y ~ x + z", DATA, status=DATA.status).fit()
    close(
        compare([result, theirs]).as_frame().loc[("x", "coef")], [result.params.x, theirs.params[0]]
    )


@pytest.mark.parametrize(
    ("built", "message"),
    [
        ({"formula": "x ~ z"}, "time cannot be negative"),
        ({"entry": "y"}, "at or after the time"),
        ({"status": DATA.status + 1}, "in R mean censored and dead"),
        ({"status": "group"}, "1 for an event and 0 for censoring"),
        ({"status": DATA.status * 0}, "no events"),
        ({"formula": "status ~ x", "status": None}, "goes in status="),
        ({"formula": "Surv(y, status) ~ x"}, "time left of '~'"),
        ({"formula": "y ~ x | absorb(group)"}, "strata="),
        ({"formula": "y ~ 1"}, "needs a regressor"),
        ({"formula": "validated(y, checked) ~ x"}, "one exact column"),
        ({"ties": "exact"}, "'efron', 'breslow'"),
        ({"data": dd.from_pandas(DATA, 2)}, r"compute\(\)"),
    ],
)
def test_a_bad_model_names_its_cause(built, message):
    with refused(message):
        model(**built)


@pytest.mark.parametrize(
    ("built", "options", "message"),
    [
        (
            {"formula": "y ~ x | exog(high)", "strata": "high"},
            {},
            "'high' is constant within the strata",
        ),
        ({"formula": "y ~ x | exog(I(~status & (z > 1)))"}, {}, "no maximum.*~status"),
        ({"formula": "days ~ x | exog(I(-weight))"}, {}, "no maximum.*highest"),
        (
            {"formula": "days ~ x | exog(I(weight < 0.3))", "status": DATA.weight > 1},
            {},
            "not identified",
        ),
        (
            {"formula": "days ~ I(x / 9 - np.log(weight))"},
            {"error_sd": 0.4},
            "no root.*'calibration'",
        ),
        ({}, {"method": "simex"}, "no method='simex'"),
        ({}, {"tilted": True}, "Unknown option"),
    ],
)
def test_a_bad_fit_names_its_cause(built, options, message):
    with refused(message):
        model(data=DATA.assign(days=DATA.weight), **built).fit(**{"error_sd": 0.3} | options)


def test_a_stratum_that_is_drawn_twice_is_two_strata():
    design = Design("cox", nobs=600, feature="pairs")
    settings = {"groups": "group", "reps": 30, "seed": 0}
    drawn, plain = design.fit(0, cov_type="bootstrap", cov_kwds=settings), design.fit(0)
    assert abs(drawn.resampled_params.x.median() - plain.params.x) < plain.bse.x / 2


def test_a_large_stratum_is_no_cluster():
    data = DATA.assign(group=np.where(DATA.index < 300, -1, DATA.index // 4))
    result = model(data=data, strata="group").fit(error_sd=SD)
    labels = np.where(DATA.index < 300, -1 - DATA.index, data.group)
    named = model(data=data, strata="group").fit(
        error_sd=SD, cov_type="cluster", cov_kwds={"groups": labels}
    )
    same_fit(result, named)


def test_other_spellings_of_the_status_and_the_strata():
    other = model(data=DATA.astype({"status": "category"}), strata="group:high")
    same_fit(other.fit("naive"), model(strata=["group", "high"]).fit("naive"))


@quiet
def test_small_risk_sets_under_sampling_by_status_warn():
    data = Design("cox", nobs=5000, level=0.1).draw(0).assign(site=lambda each: each.index // 60)
    data = data.assign(weight=np.where(data.status, 1, 10))[data.status | (data.index % 10 == 0)]
    for strata in None, "site":
        result = model(data=data, strata=strata, weights="weight").fit(error_sd=SD)
        assert result.checks.passed["sampled risk sets"] == (strata is None)


@quiet
def test_a_calibration_needs_the_entry_that_is_related_to_x():
    data = Design("cox").draw(0).eval("entry = (true + 2 * entry) / 20").query("y > entry")
    for controls, is_passed in ("z", False), ("z + entry", True):
        built = model(f"y ~ x | exog({controls})", data, entry="entry")
        assert (
            built.fit("calibration", error_sd=SD).checks.passed["entry in the calibration"]
            == is_passed
        )


@quiet
@pytest.mark.parametrize("family", ["cox", "logit"])
def test_second_readings_that_follow_the_outcome_warn(family):
    design = Design(family, "replicates")
    data = design.draw(0)
    for chosen, is_passed in (data.z > 0, True), (data.y > data.y.median(), False):
        result = design.model(data.assign(again=data.again.where(chosen))).fit()
        assert result.checks.passed["error sizes unrelated to the outcome"] == is_passed


def test_true_values_beside_the_proxy_are_not_ignored_silently():
    result = Design("cox", "validated").fit(0)
    with pytest.warns(EIVWarning, match="drop the proxy's column"):
        result.predict_survival({"x": [0, 0], "checked": [-1, 1], "z": [0, 0]}, 0.5)


@pytest.mark.parametrize("time", ["y", "I(y / 12)"])
@pytest.mark.parametrize("terms", ["x | exog(z + z:np.log(y))", "x + x:y", "x | exog(I(y > 3))"])
def test_a_regressor_built_from_the_time_is_refused(time, terms):
    with refused("from the future"):
        model(f"{time} ~ {terms}")


def test_a_part_of_the_time_may_be_a_regressor_but_the_status_is_no_stratum():
    assert "entry" in model("I(y - entry) ~ x | exog(entry)").exog_names
    with refused("is the outcome"):
        model(strata="status")


def test_a_cohort_that_was_enrolled_by_a_reading_warns():
    design = Design("cox", "replicates", 3000)
    data = design.draw(0)
    with pytest.warns(EIVWarning, match="enrolled"):
        design.model(data[data.x > 0.5]).fit()
    other_device = data.assign(again=data.true + 2 * (data.again - data.true) - 1)
    for sound in data[data.true > 0.5], other_device:
        assert design.model(sound).fit().checks.passed["choice of the replicated rows"]


def test_the_readings_of_a_person_with_many_rows_are_tested_once():
    data = Design("cox", "replicates", 300).draw(0).assign(person=np.arange(300))
    edges = np.linspace(0, data.y.max(), 9)
    split = pd.concat(
        [
            data.assign(entry=a, status=data.status & (data.y <= b), y=data.y.clip(0, b))[
                data.y > a
            ]
            for a, b in itertools.pairwise(edges)
        ]
    )
    formula, clustered = "y ~ replicates(x, again)", {"cov_kwds": {"groups": "person"}}
    whole = model(formula, data).fit()
    parts = model(formula, split, entry="entry").fit(cov_type="cluster", **clustered)
    name = "normality of the replicates"
    close(parts.checks.pvalue[name], whole.checks.pvalue[name])
