"""absorb() gives what the dummies give."""

import pickle
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support import close, fit, make_panel, quiet, refused, same_fit

from eivreg import EIV, EIVResults, EIVWarning, compare

PANEL = make_panel(40, lengths=[2, 3, 6])
ONE, TWO = "y ~ x | exog(w) + absorb(firm)", "y ~ x | exog(w) + absorb(firm + year)"
METHODS = {
    "ols": {"method": "ols"},
    "corrected": {"method": "corrected", "error_sd": {"x": 0.8}},
    "per row": {"method": "corrected", "error_sd": {"x": "sd"}},
    "reliability": {"method": "corrected", "reliability": {"x": 0.92}},
    "deming": {"method": "weighted", "error_sd": {"x": 1, "y": 0.5}},
    "york": {"method": "weighted", "error_sd": {"x": "sd", "y": 0.5}},
    "fuller": {"method": "fuller"},
    "papers": {"method": "2sls", "partialled": False},
    "gmm": {"method": "gmm"},
    "rank": {"method": "rank", "order_by": "z"},
    "cumulant": {"method": "cumulant", "max_order": 4},
}
CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": "firm", "use_correction": False}}


@quiet
@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("weights", [None, "weight"])
def test_one_factor_is_its_dummies(name, weights):
    options = {**METHODS[name], **CLUSTERED, "weights": weights}
    # Beside many explicit dummies, the cumulants' scores leave out all partialling.
    exact = "" if name == "cumulant" else "exog(w) + "
    result, expected = (
        fit(PANEL, formula=f"y ~ x | {exact}{effects}", **options)
        for effects in ("absorb(firm)", "exog(C(firm))")
    )
    # With weights, absorb() only approximates w's part in the share of an error that is left.
    is_near = weights and name in ("fuller", "gmm")
    close(result.params, expected.params, 1e-8, 5e-3 * bool(is_near))
    close(result.bse["x"], expected.bse["x"], 1e-2 if is_near else 1e-6)
    assert result.df_resid == expected.df_resid


@quiet
@pytest.mark.parametrize(
    "terms", ["firm + year", "firm + industry:year", "industry + firm + I(year // 3)"]
)
@pytest.mark.parametrize("name", ["ols", "corrected", "deming", "york", "outside"])
def test_several_factors_are_their_dummies(terms, name):
    options, data = METHODS.get(name, {"method": "2sls"}), make_panel(60).drop([3, 70, 71])
    dummies = pd.concat(
        [
            pd.get_dummies(
                data.groupby([data.eval(each.strip("I")) for each in term.split(":")]).ngroup()
            )
            for term in terms.split(" + ")
        ],
        axis=1,
    )
    left, singular, _ = np.linalg.svd(dummies.to_numpy(float), full_matrices=False)
    exact = np.column_stack([data.w, left[:, singular > 1e-8]])
    errors = {"error_sd": {**options["error_sd"], "x": data.sd}} if name == "york" else {}
    expected = EIV(data.y, data.x, exact, data.z).fit(**{**options, **errors})
    result = fit(data, formula=f"y ~ x | exog(w) + iv(z) + absorb({terms})", **options)
    close(result.params.to_numpy(), expected.params.iloc[:2], 1e-8)
    if name != "york":
        close(result.resid, expected.resid, 0, 1e-7)
    close(result.predict(data), result.fittedvalues, 0, 1e-7)


def test_two_periods_are_first_differences():
    data = make_panel(periods=2)
    changes = data.groupby("firm").diff().dropna()
    result = fit(data, "corrected", TWO, error_cov={"x": 1})
    close(
        result.params,
        fit(changes, "corrected", "y ~ x | exog(w)", error_cov={"x": 2}, ddof=2).params,
    )


def test_singletons_are_dropped_and_counted():
    alone = PANEL.head(2).assign(firm=[100, 101]).set_axis([1000, 1001])
    result = fit(pd.concat([alone, PANEL]), "ols", ONE, "weight")
    same_fit(result, fit(PANEL, "ols", ONE, "weight"))
    assert result.resid.index.equals(PANEL.index)
    assert "singleton groups (2)" in str(result.summary())


def test_the_summary_and_the_comparison():
    result, theirs = fit(PANEL, "ols", ONE), smf.ols("y ~ x + w + C(firm)", PANEL).fit()
    within = smf.ols("y ~ x + w", PANEL - PANEL.groupby("firm").transform("mean")).fit()
    close([result.rsquared, result.rsquared_within], [theirs.rsquared, within.rsquared])
    corrected = fit(PANEL, "corrected", TWO, error_cov={"x": 1})
    close(corrected.reliability, 1 - 1 / PANEL.x.var(ddof=0))
    shown = dict(corrected.summary().tables[1].rows)
    assert shown["Absorbed:"] == "firm (40 levels); year (6 levels)"
    assert (
        shown["Within reliability:"]
        == f"x: {1 - 1 / smf.ols('x ~ C(firm) + C(year)', PANEL).fit().scale:.3f}"
    )
    table = compare([result, corrected]).as_frame().loc["Absorbed levels"]
    close(table, [[40, 40], [np.nan, 6]], equal_nan=True)


@pytest.mark.parametrize("remove_data", [False, True])
def test_predictions_hold_the_effects(tmp_path, remove_data):
    fit(PANEL, "ols", ONE, "weight", cov_type="nonrobust").save(tmp_path / "fit", remove_data)
    result, new = EIVResults.load(tmp_path / "fit"), PANEL.head(4).assign(x=1.0)
    theirs = (
        smf.wls("y ~ x + w + C(firm)", PANEL, weights=PANEL.weight)
        .fit()
        .get_prediction(new, weights=1)
    )
    close(
        result.get_prediction(new).summary_frame().iloc[:, :4],
        theirs.summary_frame().iloc[:, :4],
        1e-8,
    )
    with pytest.warns(EIVWarning, match="1 row.*never saw"):
        predicted = result.predict(new.assign(firm=[0, 999, None, 3]))
    assert predicted.isna().tolist() == [False, True, True, False]


@quiet
@pytest.mark.parametrize("name", ["per row", "york", "fuller", "cumulant"])
def test_each_draw_is_swept_again(name):
    result = fit(
        PANEL, formula=TWO, cov_type="bootstrap", cov_kwds={"reps": 2, "seed": 1}, **METHODS[name]
    )
    drawn = np.random.default_rng(1).integers(40, size=40)
    draw = pd.concat([PANEL[PANEL.firm == old].assign(firm=new) for new, old in enumerate(drawn)])
    close(result.resampled_params.iloc[0], fit(draw, formula=TWO, **METHODS[name]).params, 1e-7)


@pytest.mark.parametrize("groups", [None, "firm"])
def test_hc3_counts_the_effects(groups):
    options = {"cov_type": "HC3", "cov_kwds": {"groups": groups}}
    close(
        fit(PANEL, "ols", ONE, **options).bse,
        fit(PANEL, "ols", "y ~ x | exog(w + C(firm))", **options).bse,
    )


@quiet
@pytest.mark.parametrize("name", ["per row", "reliability", "deming", "fuller", "cumulant"])
def test_one_factor_on_dask(name, without_guards):
    data = pd.concat([PANEL, PANEL.head(1).assign(firm=99)], ignore_index=True)
    options = {**METHODS[name], "weights": "weight", "cov_type": "cluster"}
    options |= {"cov_kwds": {"groups": "industry"}} if name == "deming" else {}
    result, expected = (fit(d, formula=ONE, **options) for d in (dd.from_pandas(data, 3), data))
    same_fit(result, expected, 1e-8)
    assert str(result.summary()) == str(expected.summary())
    close(result.predict(PANEL), expected.fittedvalues)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x | exog(industry) + absorb(firm)", "'industry' is absorbed"),
        ("y ~ I(firm + year) | absorb(firm + year)", "is absorbed"),
        ("y ~ x | exog(np.sin(firm)) + absorb(firm + year)", "is absorbed"),
        (
            "y ~ x | exog(w + I(w + firm)) + absorb(firm)",
            "collinear with 'w' and the absorbed effects",
        ),
        ("y ~ x | absorb(firm + I(x > 0))", "'x' is mismeasured, so it cannot define"),
        ("y ~ x | absorb(x)", "'x' is mismeasured, so it cannot define"),
        ("y ~ x | absorb(firm:year)", "each is alone in a level"),
        ("y ~ x | firm + year", r"write absorb\(firm \+ year\)"),
        ("y ~ x + absorb(firm)", "right after the bar"),
    ],
)
def test_bad_panels(formula, message):
    with refused(message):
        fit(PANEL, "ols", formula)


def test_two_factors_on_dask_are_refused():
    with refused("only one factor"):
        EIV.from_formula(TWO, dd.from_pandas(PANEL, 2))


@quiet
@pytest.mark.parametrize("name", ["per row", "deming", "york", "fuller", "cumulant"])
def test_short_unbalanced_panels_are_consistent(name):
    data = make_panel(20_000, lengths=[2, 3, 6])
    if name in ("fuller", "cumulant", "deming"):
        data["x"] = data.z
    result = fit(data, formula=TWO, **METHODS[name])
    assert abs(result.params["x"] - 1) < 3 * result.bse["x"] < 0.05


def test_a_caret_in_absorb_is_an_interaction():
    data = make_panel()
    same_fit(*(fit(data, "ols", f"y ~ x | absorb(firm + industry{s}year)") for s in "^:"))


def test_a_caret_elsewhere_warns_unless_it_joins_comparisons():
    with pytest.warns(EIVWarning, match="exclusive or"):
        fit(make_panel(), "ols", "y ~ x | exog(I(industry^2))")
    assert not fit(make_panel(), "ols", "y ~ x | exog(I((w > 0) ^ (z > 3)))")._answer.warnings


@pytest.mark.parametrize("frame", [pd.DataFrame, lambda data: dd.from_pandas(data, 3)])
def test_clusters_by_a_combination(frame):
    data = make_panel()
    options = {"method": "ols", "formula": "y ~ x", "cov_type": "cluster"}
    result = fit(frame(data), cov_kwds={"groups": "industry:year"}, **options)
    same_fit(result, fit(data, cov_kwds={"groups": 10 * data.year + data.industry}, **options))
    close(
        pickle.loads(pickle.dumps(result)).predict(data, regressors="observed"),
        result.predict(data),
    )
    with refused("'yaer', which is not in the data"):
        fit(frame(data), cov_kwds={"groups": "industry:yaer"}, **options)
    with refused("cluster label .* is missing"):
        holed = data.assign(year=data.year.mask(data.index == 1))
        fit(frame(holed), cov_kwds={"groups": "industry:year"}, **options)


@pytest.mark.parametrize("name", ["per row", "deming"])
def test_absorbed_effects_are_the_coefficients_of_dummies(name):
    options = {**METHODS[name], "weights": "weight", "cov_type": "robust"}
    with warnings.catch_warnings(action="ignore"):
        dummies = fit(PANEL, formula="y ~ x | exog(w + C(firm))", **options).params
        results = [fit(d, formula=ONE, **options) for d in (PANEL, dd.from_pandas(PANEL, 3))]
    expected = dummies["Intercept"] + np.r_[0, dummies.filter(like="firm")]
    for result in (*results, pickle.loads(pickle.dumps(results[0]))):
        effects = result.absorbed_effects["firm"]
        assert list(effects.index) == sorted(PANEL.firm.unique())
        close(effects, expected, 1e-7)


def test_the_effects_of_several_factors_add_up_to_the_fitted_values():
    result = fit(PANEL, "ols", "y ~ x | absorb(firm + industry:year)")
    rows, effects = PANEL.loc[result.fittedvalues.index], result.absorbed_effects
    cells = pd.MultiIndex.from_frame(rows[["industry", "year"]])
    total = effects["firm"][rows.firm].to_numpy() + effects["industry:year"][cells].to_numpy()
    close(total + result.params["x"] * rows.x, result.fittedvalues, 1e-7)
