import io

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from matplotlib.figure import Figure
from outcome_designs import RATES, SD, Design
from scipy import optimize, special
from support import close, quiet, refused, same_fit, slow

from eivreg import EIV, GLM, EIVResults, EIVWarning, compare, plots
from eivreg._linear.family import LINEAR
from eivreg._nonlinear.family import LINEAR_ONLY
from eivreg._nonlinear.glm.model import GLM_FAMILY

FORMULA, EXACT = "y ~ x | exog(z)", {"error_sd": 0}
PEERS = {"logit": smf.logit, "probit": smf.probit, "poisson": smf.poisson}
DATA = {name: Design(name, nobs=900, feature="offset").draw(0) for name in PEERS}
PANEL = Design("poisson", nobs=240, level=6, feature="three periods").draw(0)
every_family = pytest.mark.parametrize("family", PEERS)


def model(family="logit", formula=FORMULA, data=None, **options):
    return GLM.from_formula(formula, DATA[family] if data is None else data, family, **options)


def peer(family, data=None, offset=None, **options):
    data = DATA[family] if data is None else data
    return PEERS[family]("y ~ x + z", data, offset=offset).fit(disp=0, tol=1e-13, **options)


def design(data):
    return np.column_stack([np.ones(len(data)), data.x, data.z])


@every_family
@pytest.mark.parametrize("kind", ["HC0", "nonrobust", "cluster", "HAC"])
def test_without_error_it_is_statsmodels(family, kind):
    data = DATA[family]
    settings = {"cluster": {"groups": data.index // 9}, "HAC": {"maxlags": 2}}.get(kind, {})
    options = {"cov_type": kind, "cov_kwds": settings, "use_t": False}
    expected = peer(family, offset=data.offset, **options)
    for ours in {"method": "naive"}, {"method": "corrected", **EXACT}:
        result = model(family, offset="offset").fit(**ours, **options)
        same_fit(result, expected, 1e-8)
        close(result.conf_int(), expected.conf_int(), 1e-7)


@every_family
def test_a_pilot_changes_nothing(family):
    data = Design(family, nobs=17_000).draw(0)
    same_fit(model(family, data=data).fit("naive"), peer(family, data, cov_type="HC0"), 1e-8)
    # The pilot takes every second row of the first few, and so misses this dummy.
    data["rare"] = data.index.isin([1, 3, 5, 7, 9, 11, 13])
    shuffled = data.sample(frac=1, random_state=0)
    fits = (model(family, "y ~ x | exog(rare)", each).fit(error_sd=SD) for each in (data, shuffled))
    same_fit(*fits, 1e-8)


def test_rows_sorted_by_the_outcome_start_well():
    data = Design("logit", nobs=40_000).draw(0)
    data = data.assign(rare=1 * (data.index < 6)).sort_values("y")
    result = model(formula="y ~ x | exog(rare)", data=data).fit("naive")
    close(data[["x", "rare"]].T @ (data.y - result.predict()), 0, 0, 1e-7)


def test_simex_gives_each_of_several_errors_its_pole():
    random = np.random.default_rng(0)
    true, other = random.multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 40_000).T
    data = {
        "y": random.normal(0.8 * true) > 0,
        "a": random.normal(true, 0.6),
        "b": random.normal(other, 0.6),
    }
    result = model("probit", "y ~ a + b", data).fit(error_sd={"a": 0.6, "b": 0.6})
    close(result.params, [0, 0.8, 0], 0, 0.035)


def test_a_predicted_chance_may_stand_for_a_validated_outcome():
    data = DATA["probit"].assign(checked=lambda each: each.y.where(each.index < 300))
    data["score"] = special.expit(4 * data.y - 2 + data.half * data.z)
    result = model("probit", "validated(score, checked) ~ x + z", data).fit()
    alone = peer("probit", data[:300])
    assert (np.abs(result.params - peer("probit").params) < alone.bse).all()
    assert (result.bse < 0.8 * alone.bse).all()


def test_a_calibrated_poisson_warns_of_its_predictions():
    result = model("poisson", offset="offset").fit("calibration", error_sd=SD)
    with pytest.warns(EIVWarning, match="intercept about 0.0.* too high"):
        result.predict()


def test_an_exposure_is_an_offset_and_weights_weigh_the_scores():
    data = DATA["poisson"].assign(time=lambda each: np.exp(each.offset))
    ours = model("poisson", data=data, exposure=data.time, weights="weight").fit("naive")
    theirs = smf.glm(
        "y ~ x + z", data, family=sm.families.Poisson(), offset=data.offset, var_weights=data.weight
    )
    same_fit(ours, theirs.fit(cov_type="HC0", tol=1e-13), 1e-8)


def scores(name, b, w, y):
    """Straight from the formulas, for an error in the second column."""
    s = np.array([0, SD**2 * b[1], 0])
    q, m = b @ s, b[1] * (w[:, 1] - w[:, 1].mean())
    if name == "logit":
        d = w + np.outer(y - 0.5, s)
        return (y - special.expit(d @ b)) @ d
    if name == "poisson":
        return y @ w - np.exp(w @ b - q / 2) @ (w - s)
    return y * np.exp(-m / 2 - q / 8) @ (w + s / 2) - np.exp(w @ b - m / 2 - q / 8) @ (w - s / 2)


@pytest.mark.parametrize("name", ["logit", "poisson", "tilted"])
def test_the_corrected_fit_solves_its_score(name):
    family = name.replace("tilted", "poisson")
    result = model(family).fit(error_sd=SD, tilted=name == "tilted")
    found = scores(name, result.params.to_numpy(), design(DATA[family]), DATA[family].y.to_numpy())
    close(found, 0, 0, 1e-7)


def test_simex_is_the_limit_of_its_simulation():
    """Each row is repeated with errors at evenly spread quantiles."""
    data, grid = DATA["logit"][:250], [0, 0.5, 1, 1.5, 2]
    noise = np.tile(special.ndtri((np.arange(60) + 0.5) / 60), len(data))
    copies = data.loc[data.index.repeat(60)]
    fits = [
        model(data=copies.assign(x=copies.x + SD * m**0.5 * noise / noise.std()))
        .fit("naive")
        .params
        for m in grid
    ]
    result = model(data=data).fit(error_sd=SD, extrapolation="quadratic")
    close(result.params, np.polyval(np.polyfit(grid, np.array(fits), 2), -1), 5e-3)


@quiet
@every_family
def test_calibration_fits_the_predicted_regressors(family):
    data = DATA[family]
    residuals = smf.ols("x ~ z", data).fit().resid
    share = SD**2 / np.mean(residuals**2)
    expected = peer(family, data.assign(x=data.x - share * residuals)).params
    if family == "probit":
        expected /= np.sqrt(1 - expected.x**2 * SD**2 * (1 - share))
    close(model(family).fit("calibration", error_sd=SD).params, expected, 1e-8)
    stage = smf.ols("checked ~ x + z", data).fit()
    expected = peer(family, data.assign(x=stage.predict(data))).params
    if family == "probit":
        expected /= np.sqrt(1 - expected.x**2 * np.mean(stage.resid**2))
    result = model(family, "y ~ validated(x, checked) | exog(z)").fit("calibration")
    close(result.params.to_numpy(), expected, 1e-8)


def test_a_misclassified_outcome_has_its_likelihood():
    data = Design("logit", "outcome", 900).draw(0)
    w = design(data.assign(x=data.true))

    def loss(b):
        mean = 0.1 + 0.75 * special.expit(w @ b)
        return -np.log(np.where(data.y, mean, 1 - mean)).sum()

    expected = optimize.minimize(loss, np.zeros(3), tol=1e-10).x
    labelled = data.assign(y=data.y.map({0: "no", 1: "yes"}))
    table = pd.DataFrame([[0.85, 0.15], [0.1, 0.9]], ["yes", "no"], ["yes", "no"])
    for frame, rates in (data, RATES), (labelled, RATES), (labelled, table):
        result = model(formula="y ~ 1 | exog(true + z)", data=frame).fit(
            misclassification={"y": rates}
        )
        close(result.params, expected, 1e-5)


def test_several_classes_count_by_the_inverse_of_their_rates():
    data = DATA["poisson"].assign(label=lambda each: np.digitize(each.x, [-0.5, 0.5]))
    rates = pd.DataFrame([[0.9, 0.1, 0], [0.05, 0.85, 0.1], [0.02, 0.08, 0.9]])
    b = model("poisson", "y ~ C(label) | exog(z)", data).fit(misclassification=rates).params
    total, shares = 0, np.linalg.inv(rates)[data.label]
    for true in range(3):
        w = np.column_stack([np.ones(900), np.tile(np.eye(3)[true, 1:], (900, 1)), data.z])
        total += shares[:, true] * (data.y - np.exp(w @ b)) @ w
    close(total, 0, 0, 1e-7)


def test_absorbed_effects_are_dummies_for_the_naive_fit_and_pairs_for_the_corrected():
    data = PANEL[PANEL.groupby("group").y.transform("sum") > 0]
    absorbed = model("poisson", FORMULA + " + absorb(group)", data, offset="half")
    dummies = smf.poisson("y ~ x + z + C(group)", data).fit(disp=0, tol=1e-13, cov_type="HC0")
    naive = absorbed.fit("naive", cov_type="robust")
    close(naive.params, dummies.params, 1e-8)
    close(naive.bse, dummies.bse, 1e-8)
    close(naive.predict(data[::-1]), dummies.predict(data), 1e-8)
    close(naive.fittedvalues, dummies.predict(data), 1e-8)
    close(absorbed.fit(**EXACT).params, naive.params)
    b = absorbed.fit(error_sd=SD).params.to_numpy()
    s, total = np.array([SD**2 * b[0], 0]), 0
    for _, rows in data.groupby("group"):
        w, y = rows[["x", "z"]].to_numpy(), rows.y.to_numpy()
        for i, j in np.argwhere(~np.eye(3, dtype=bool)):
            total += y[i] * np.exp((w[j] - w[i]) @ b / 2 - b @ s / 4) * (w[i] - w[j] + s)
    close(total, 0, 0, 1e-7)


@every_family
def test_units_and_origins_do_not_matter(family):
    data = DATA[family].eval("x = 1e6 * x + 3e7").eval("z = z / 1e5")
    first, second = model(family).fit(error_sd=SD), model(family, data=data).fit(error_sd=SD * 1e6)
    close(second.params[1:] * [1e6, 1e-5], first.params[1:], 1e-7)
    close(second.bse[1:] * [1e6, 1e-5], first.bse[1:], 1e-7)


def test_the_event_is_the_later_level_and_the_summary_names_it():
    data, expected = DATA["logit"], model().fit(error_sd=SD)
    ordered = pd.Categorical(np.where(data.y, "ill", "well"), ["well", "ill"])
    for y, event in (
        (data.y > 0, "1 or True"),
        (data.y.map({0: "a", 1: "b"}), "'b'"),
        (ordered, "'ill'"),
    ):
        result = model(data=data.assign(y=y)).fit(error_sd=SD)
        same_fit(result, expected)
        assert f"{data.y.sum()} rows with y = {event}" in str(result.summary())


def test_the_summary_shows_the_naive_fit_the_ratios_and_the_assumption():
    result = model().fit(error_sd=SD)
    coefficients, ratios = result.summary().tables[2:]
    close([float(row[-1]) for row in coefficients.rows], peer("logit").params, 0, 1e-4)
    close(result.ratios(0.1), np.exp(np.column_stack([result.params, result.conf_int(0.1)])))
    assert ratios.header[1] == "odds ratio"
    assert "normal errors" in str(result.summary())
    with refused("not the logs of ratios"):
        model("probit").fit("naive").ratios()


@pytest.mark.parametrize(
    ("given", "family"),
    [
        (sm.families.Binomial(), "logit"),
        (sm.families.Binomial(sm.families.links.Probit()), "probit"),
        (sm.families.Poisson, "poisson"),
    ],
)
def test_statsmodels_families_are_understood(given, family):
    same_fit(
        GLM.from_formula(FORMULA, DATA[family], given).fit("naive"), model(family).fit("naive")
    )


def test_the_default_method_follows_what_is_known():
    label = DATA["probit"].assign(x=lambda each: 1 * (each.x > 0))
    assert model().fit(reliability=0.8).method == "corrected"
    assert model(formula="y ~ replicates(x, again)").fit().method == "corrected"
    assert model("probit").fit(error_sd=SD).method == "simex"
    assert model("probit", data=label).fit(misclassification=RATES).method == "corrected"
    assert model("probit", "y ~ validated(x, checked)").fit().method == "validation"


@every_family
def test_naive_marginal_effects_and_predictions_are_those_of_statsmodels(family):
    ours, theirs = model(family).fit("naive"), peer(family, cov_type="HC0")
    close(ours.get_margeff().margeff, theirs.get_margeff().margeff, 1e-8)
    close(ours.get_margeff().conf_int(0.1), theirs.get_margeff().conf_int(0.1), 1e-6)
    new = DATA[family][:5]
    close(
        ours.get_prediction(new).summary_frame(), theirs.get_prediction(new).summary_frame(), 1e-6
    )
    close(
        model(family).fit(error_sd=SD).predict(new, regressors="observed"),
        theirs.predict(new),
        1e-8,
    )


@quiet
@pytest.mark.parametrize("family", ["logit", "poisson"])
def test_a_marginal_effect_has_the_influence_that_differentiation_gives(family):
    data = DATA[family][:120].assign(cluster=np.arange(120) % 6)

    def margins(weights, **options):
        return (
            model(family, data=data, weights=weights).fit(reliability=0.8, **options).get_margeff()
        )

    steps = [1e-4 * (data.cluster == each) for each in range(6)]
    changes = (
        np.array([margins(1 + each).margeff - margins(1 - each).margeff for each in steps]) / 2e-4
    )
    settings = {"groups": "cluster", "use_correction": False}
    found = margins(None, cov_type="cluster", cov_kwds=settings)
    close(found.margeff_cov, changes.T @ changes, 1e-5)
    assert "dy/dx" in str(found.summary())


def test_marginal_effects_warn_that_they_move_each_column_alone():
    with pytest.warns(EIVWarning, match="'x' enters several terms"):
        model(formula="y ~ x + x:z | exog(z)").fit(error_sd=SD).get_margeff()


def test_new_data_need_their_exposure():
    data = DATA["poisson"].assign(time=2.0)
    result, new = model("poisson", data=data, exposure="time").fit(error_sd=SD), data[:3]
    rates = np.exp(design(new) @ result.params)
    close(result.predict(new), 2 * rates)
    close(
        result.predict(new[["x", "z"]], exposure=[1, 2, np.nan]),
        rates * [1, 2, np.nan],
        equal_nan=True,
    )
    with refused("need a column 'time', or give exposure=1"):
        result.predict(new[["x", "z"]])


def test_sensitivity_compare_and_plots():
    table = model("probit").sensitivity("x", [0.05, 0.8, 1])
    assert table.feasible.tolist() == [False, True, True]
    close(table.estimate[0.8], model("probit").fit(reliability=0.8).params["x"])
    close(table.estimate[1], peer("probit").params["x"], 1e-8)
    result, linear = model().fit(error_sd=SD), EIV.from_formula(FORMULA, DATA["logit"]).fit("ols")
    fits = [result, linear, peer("logit")]
    close(compare(fits).as_frame().loc[("x", "coef")], [each.params["x"] for each in fits])
    assert len(plots.coefficients(fits, ax=Figure().subplots()).collections) == 3
    _, naive, corrected = plots.fit(result, ax=Figure().subplots()).lines
    at = pd.DataFrame({"x": corrected.get_xdata(), "z": DATA["logit"].z.mean()})
    close(corrected.get_ydata(), result.predict(at))
    close(naive.get_ydata(), result.predict(at, regressors="observed"))


@pytest.mark.parametrize("effects", ["", " + absorb(group)"])
def test_a_file_without_rows_still_predicts(effects):
    result = model("poisson", FORMULA + effects, PANEL, offset="half").fit(error_sd=SD)
    result.save(file := io.BytesIO(), remove_data=True)
    loaded = EIVResults.load(io.BytesIO(file.getvalue()))
    assert str(loaded.summary()) == str(result.summary())
    for kind in "true", "observed":
        close(loaded.predict(PANEL[:9], regressors=kind), result.predict(regressors=kind)[:9])


@pytest.mark.parametrize(
    ("family", "options"), [("logit", {"method": "naive"}), ("poisson", {"error_sd": "sd"})]
)
def test_dask_takes_at_most_ten_passes(passes, family, options):
    data = Design(family, nobs=30_000).draw(0)
    result = model(family, data=dd.from_pandas(data, 3), offset="half").fit(**options)
    assert len(passes) <= 10
    same_fit(result, model(family, data=data, offset="half").fit(**options), 1e-8)


LOGIT = DATA["logit"]


@pytest.mark.parametrize(
    ("built", "message"),
    [
        ({"data": LOGIT.assign(y=LOGIT.y + 1)}, r"0 or 1, but 'y' holds 2.*I\(y == 2\)"),
        ({"data": LOGIT.assign(y=list("abc") * 300)}, "two values.*'a', 'b', 'c'"),
        (
            {"data": LOGIT.assign(y=LOGIT.y.where(LOGIT.z < 2, 99))},
            "holds 99. If that marks a missing",
        ),
        ({"family": "poisson", "offset": "group"}, "as exposure="),
        ({"formula": "y ~ x | exog(z) + offset(z)"}, "Give offset="),
        ({"formula": "validated(y, group) ~ x"}, "must be 0 or 1"),
        ({"family": "poisson", "formula": "x ~ z"}, "count cannot be negative"),
        ({"family": "poisson", "exposure": "offset"}, "exposure must be positive"),
        ({"family": "poisson", "offset": np.full(900, -np.inf)}, "offset.*infinite"),
        ({"exposure": "weight"}, "logit has none"),
        ({"offset": "ofset"}, "Did you mean 'offset'"),
        ({"formula": "y ~ x | iv(z)"}, r"no iv\(\).*replicates"),
        ({"formula": "y ~ x | absorb(high)"}, r"logit cannot take absorb.*C\(name\)"),
        ({"family": "poisson", "formula": "y ~ x | absorb(high + group)"}, "one factor"),
        ({"formula": "y ~ x + offset(z)"}, "Give offset="),
        ({"formula": "replicates(y, high) ~ x"}, "one exact column"),
    ],
)
def test_a_bad_model_names_its_cause(built, message):
    with refused(message):
        model(**built)


@pytest.mark.parametrize(
    ("built", "options", "message"),
    [
        ({}, {}, r"reliability=.*replicates.*validated.*'naive'"),
        ({}, {"method": "fuller"}, "only in a linear model"),
        ({}, {"error_sd": 1.3}, "contradict.*largest feasible"),
        ({}, {"error_sd": 1.05}, r"no root.*\d+% .*largest feasible.*'calibration'"),
        ({"family": "poisson"}, {"error_sd": 1.1}, "no root.*tilted=True"),
        ({}, {"error_cv": 0.1}, r"np.log\(x\)"),
        ({}, {"error_sd": {"x": 0.3, "y": 0.1}}, "misclassification="),
        ({}, {"error_sd": 0.3, "tilted": True}, "for a Poisson model"),
        ({}, {"error_sd": 0.3, "cov_type": "nonrobust"}, "changes the variance"),
        ({"family": "probit"}, {"method": "corrected", "error_sd": 0.3}, "method='simex'"),
        ({"formula": "y ~ x + I(x**2)"}, {"error_sd": 0.3}, r"power.*validated\(\)"),
        ({"formula": "y ~ I(y + z / 99)"}, {"method": "naive"}, r"separation.*'I\(y"),
        ({"formula": "y ~ x | exog(I(y * high))"}, {"error_sd": 0.3}, r"separation.*'I\(y \* high"),
        (
            {"family": "poisson", "formula": "y ~ x | exog(I((y == 0) & (z > 1)))"},
            {"method": "naive"},
            "level without events",
        ),
        (
            {"family": "poisson", "formula": "y ~ x | absorb(group)", "data": PANEL},
            {"error_sd": SD, "cov_type": "HC1"},
            "clusters that hold whole levels",
        ),
        (
            {"formula": "y ~ C(kind)", "data": LOGIT.assign(kind=LOGIT.group % 21)},
            {"misclassification": pd.DataFrame(np.eye(21))},
            "21 combinations.*Merge the rare",
        ),
    ],
)
def test_a_bad_fit_names_its_cause(built, options, message):
    with refused(message):
        model(**built).fit(**options)


def test_other_families_are_refused():
    for family in sm.families.Gamma(sm.families.links.Log()), "binomial":
        with refused("'logit'.* 'probit'"):
            GLM.from_formula(FORMULA, LOGIT, family)


@slow
@quiet
@pytest.mark.parametrize(
    "case",
    [
        Design("logit", "few replicates", 800, is_skewed=True),
        Design("poisson", nobs=900, feature="three periods"),
        Design("cox", "table", 800, feature="entry"),
    ],
    ids=lambda case: case.family,
)
def test_the_intervals_cover(case):
    limits = np.array([case.fit(seed).conf_int().iloc[-2] for seed in range(60)])
    assert np.mean((limits[:, 0] < case.slope) & (case.slope < limits[:, 1])) >= 0.88
    close(np.ptp(limits, axis=1).mean() / 3.92, limits.mean(axis=1).std(), 0.3)


def test_a_far_low_reading_does_not_rule_a_tilted_fit_unseen():
    data = DATA["poisson"].copy()
    data.loc[data.y.eq(1).idxmax(), "x"] = -30
    with pytest.warns(EIVWarning, match="A few rows"):
        white = model("poisson", data=data).fit(error_sd=SD, tilted=True)
    wide = model("poisson", data=data).fit(error_sd=SD, tilted=True, cov_type="HC3")
    assert wide.bse["x"] > 2 * white.bse["x"]


def test_rows_that_cancel_within_their_level_are_not_called_influential():
    random, group = np.random.default_rng(0), np.arange(2000) // 4
    for _ in range(5):
        effect = random.normal(size=500)[group]
        true = random.normal(effect)
        data = {"y": random.poisson(np.exp(0.4 * true + effect)), "x": random.normal(true, 0.5)}
        result = model("poisson", "y ~ x | absorb(g)", data | {"g": group}).fit(error_sd=0.5)
        assert result.checks.passed["influential rows"]


def test_a_proxy_and_its_truth_in_the_wrong_order_are_noticed():
    with pytest.warns(EIVWarning, match="swapped"):
        model(formula="y ~ validated(checked, x)")


def test_shares_are_told_from_counts():
    with refused("shares of trials"):
        model(formula="I(y / 2 + 0.1) ~ x")


def test_each_method_of_the_linear_model_alone_is_refused_as_such():
    assert set(LINEAR_ONLY) == LINEAR.by_name.keys() - GLM_FAMILY.by_name.keys() - {"ols"}
