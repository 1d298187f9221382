import io
import math  # noqa: F401  (a formula reads it)
import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from curve_designs import BARS, SHAPES
from line_designs import line, points
from matplotlib.figure import Figure
from scipy import optimize
from support import close, quiet, refused, same_fit

from eivreg import Curve, CurveResults, EIVWarning, compare, plots

SHAPE = SHAPES["exponential"]
DATA = SHAPE.draw(np.random.default_rng(0), 60).assign(z=lambda each: each.index % 3.0)
COUNTS = pd.DataFrame({"x": np.linspace(0, 3, 300), "sx": 0.001})
COUNTS = COUNTS.assign(y=np.random.default_rng(0).poisson(3 * SHAPE.at(COUNTS.x))).eval(
    "sy = y**0.5"
)
FORMULA = "y ~ a * np.exp(-b * x)"
both_methods = pytest.mark.parametrize("method", ["odr", "corrected"])


def model(formula=FORMULA, data=DATA, **start):
    return Curve.from_formula(formula, data, start or SHAPE.start)


def straight(data):
    return model("y ~ a + b * x", data, a=0, b=0)


@quiet
@pytest.mark.parametrize("name", list(SHAPES)[:-1])
def test_odr_is_odrpack(name):
    pytest.importorskip("odrpack")
    shape = SHAPES[name]
    data = shape.draw(np.random.default_rng(1), 40, of_x=0.02)
    theirs = shape.by_odrpack(data, sstol=1e-15, partol=1e-15, maxit=500, diff_scheme="central")
    ours = shape.model(data).fit("odr", **BARS)
    close([ours.params, ours.bse], [theirs.beta, theirs.sd_beta], 1e-6)
    close(ours.true_values().x, theirs.xplusd, 0, 1e-6)
    close(ours.mswd, theirs.res_var, 1e-9)


@pytest.mark.parametrize("absolute", [False, True])
def test_with_an_exact_x_it_is_curve_fit(absolute):
    data = DATA.assign(x=np.linspace(0, 5, 60))
    ours = model(data=data).fit("odr", error_sd={"y": "sy"}, absolute_errors=absolute)
    params, covariance = optimize.curve_fit(
        lambda x, *b: SHAPE.at(x, b), data.x, data.y, [9, 1], data.sy, absolute, ftol=1e-14
    )
    close(ours.params, params, 1e-7)
    close(ours.cov_params(), covariance, 1e-5)
    assert ours.use_t != absolute


@quiet
@pytest.mark.parametrize("exact", [None, "sx", "sy"])
def test_a_straight_line_is_yorks(exact):
    data = points(np.random.default_rng(0), 40)
    options = {**BARS, "error_corr": 0.5} if exact is None else BARS
    data = (
        data
        if exact is None
        else data.assign(**{exact: data[exact] * (exact == "sx") * (data.index % 2)})
    )
    for kind in "linearized", "robust":
        ours = straight(data).fit("odr", cov_type=kind, **options)
        theirs = line(data).fit("york", cov_type=kind, **options)
        close([ours.params, ours.bse], [theirs.params, theirs.bse], 5e-6)
    close([ours.mswd, *ours.resid], [theirs.mswd, *theirs.resid], 1e-6, 1e-7)
    close(ours.true_values(), theirs.true_values(), 1e-6, 1e-7)
    close(ours.inverse_predict([1, 2], 0.1), theirs.inverse_predict([1, 2], 0.1), 1e-5, 1e-7)


@pytest.mark.parametrize("nobs", [40, 300])
def test_a_straight_line_with_scatter_is_scatter(nobs):
    data = points(np.random.default_rng(0), nobs)
    ours, theirs = straight(data).fit(**BARS), line(data).fit("scatter", **BARS)
    close(ours.params.to_numpy(), theirs.params, 0, theirs.bse.min() / (50 if nobs < 100 else 1e4))
    close(ours.scatter, theirs.scatter, 1e-5)
    close(ours.bse.to_numpy(), theirs.bse, 0.06)


def test_the_correction_follows_its_formula_on_a_parabola():
    shape = SHAPES["quadratic"]
    data = shape.draw(np.random.default_rng(0), 3000).eval("sy = 1.05 * sy")
    with pytest.warns(EIVWarning, match="'a' is biased"):
        odr = shape.model(data).fit("odr", **BARS)
    result, t, (_, b, c) = shape.model(data).fit(**BARS), odr.true_values().x, odr.params
    variances, f = data.sy**2 + (b + 2 * c * t) ** 2 * data.sx**2, np.vander(t, 3, True)
    k = c * (data.sx * data.sy) ** 2 / variances
    step = np.linalg.solve(f.T / variances.to_numpy() @ f, f.T @ (k / variances))
    assert result.scatter == 0
    # The Jacobian has further terms, which are small.
    close(result.params - odr.params, step * odr.mswd, 0.25, 2e-4)
    assert abs(odr.params.a - 1) > 2 * odr.bse.a > 2 * abs(result.params.a - 1) / 1.5


@quiet
@both_methods
@pytest.mark.parametrize(("of_x", "of_y", "origin"), [(1e9, 1e-9, 0), (1e-9, 1e9, 0), (1, 1, 1e8)])
def test_units_and_order_do_not_matter(method, of_x, of_y, origin):
    shape = SHAPES["logistic"]
    data, units = shape.draw(np.random.default_rng(0), 120, True), np.repeat([of_y, of_x], 2)
    other = data[::-1] * [of_x, of_y, of_x, of_y] + [origin, 0, 0, 0]
    start = pd.Series(shape.start) * units + [0, 0, origin, 0]
    first = shape.model(data).fit(method, **BARS)
    second = model(f"y ~ {shape.expression}", other, **start).fit(method, **BARS)
    close((second.params - [0, 0, origin, 0]) / units, first.params, 1e-6)
    close(second.bse / units, first.bse, 1e-3 if origin else 1e-5)


@quiet
def test_a_pilot_and_blocks_change_nothing():
    data = SHAPE.draw(np.random.default_rng(0), 1000)
    small, large = (
        model(data=pd.concat([data] * n)).fit("odr", cov_type="robust", **BARS) for n in (1, 25)
    )
    close([large.params, large.bse * 5], [small.params, small.bse], 1e-6)


@quiet
@both_methods
def test_the_covariances_agree_with_refitting(method):
    data = SHAPE.draw(np.random.default_rng(0), 150, True).assign(g=lambda each: each.index % 30)
    fits = [
        model(data=data).fit(method, cov_type=kind, cov_kwds={"groups": "g"}, **BARS)
        for kind in ("cluster", "HC3", "jackknife")
    ]
    close([each.bse for each in fits[:2]], [fits[2].bse] * 2, 0.04)


def test_the_intervals_cover_on_a_parabola_with_scatter():
    shape, hits = SHAPES["quadratic"], []
    for seed in range(40):
        result = shape.model(shape.draw(np.random.default_rng(seed), 300, True)).fit(**BARS)
        hits.append(np.abs(result.params - pd.Series(shape.true)) < 1.97 * result.bse)
    assert 0.9 <= np.mean(hits) < 1


@quiet
@pytest.mark.parametrize("baseline", [1e7, 1e9])
def test_a_large_baseline_in_y_changes_nothing(baseline):
    first, second = (
        model(f"{FORMULA} + c", DATA.assign(y=DATA.y + each), a=9, b=1, c=each).fit(**BARS)
        for each in (0, baseline)
    )
    close((second.params - [0, 0, baseline] - first.params) / first.bse, 0, 0, 0.01)
    close(second.bse, first.bse, 0.02)


@quiet
@pytest.mark.parametrize("seed", [5, 16, 26, 47])
def test_a_point_on_a_kink_does_no_harm(seed):
    random, true = np.random.default_rng(seed), np.linspace(0, 10, 60)
    data = {"x": random.normal(true, 0.2), "y": random.normal(1 + 2 * (true - 5).clip(0), 0.3)}
    built = model("y ~ a + b * np.maximum(x - c, 0)", data, a=1.1, b=2.2, c=5.5)
    result = built.fit(error_sd={"x": 0.2, "y": 0.3})
    close(result.params, [1, 2, 5], 0, 0.35)
    assert (result.bse < 0.2).all()


def decay(x, size, rate):
    return size * np.exp(-rate * x)


@quiet
def test_functions_variables_labels_and_frames():
    expected, half = model().fit(**BARS), 0.5
    data = DATA.assign(kind=np.where(DATA.z > 0, "u", "v"), flag=DATA.z > 0)
    result = Curve.from_formula(
        "y ~ 2 * half * decay(x, a, b)", pl.DataFrame(DATA.to_dict("list")), SHAPE.start
    )
    same_fit(result.fit(**BARS), expected, 1e-7)
    assert f"half = {half}" in str(result.fit(**BARS).summary())
    fits = [
        model(f"y ~ decay(x, np.where({chosen}, a, c), b)", data, a=9, b=1, c=9).fit(**BARS)
        for chosen in ("kind == 'u'", "flag", "z > 0")
    ]
    same_fit(fits[0], fits[1])
    same_fit(fits[0], fits[2])
    assert "at kind = u" in plots.fit(fits[0], ax=Figure().subplots()).get_ylabel()
    with refused("a curve of one column"):
        fits[0].inverse_predict(3)


def test_missing_values_drop_their_rows():
    data = DATA.assign(x=DATA.x.mask(DATA.index == 3), sy=DATA.sy.mask(DATA.index == 7))
    result = model(data=data).fit(**BARS)
    same_fit(result, model(data=DATA.drop([3, 7])).fit(**BARS))
    assert result.resid.index.equals(DATA.index.drop([3, 7]))
    assert np.flatnonzero(result.predict(data).isna()).tolist() == [3]


def test_an_unknown_error_of_y_is_scatter():
    result, stated = model().fit(error_sd="sx"), model().fit(error_sd={"x": "sx", "y": 0.05})
    same_fit(result, stated, 1e-4)
    close(result.scatter**2, stated.scatter**2 + 0.05**2, 1e-5)


@both_methods
def test_points_on_the_curve_give_it_back(method):
    close(
        model(data=DATA.assign(y=SHAPE.at(DATA.x))).fit(method, **BARS).params,
        [10, 0.5],
        1e-9,
    )


def test_predictions_and_their_inverse():
    result, x = model().fit(**BARS), np.array([0.5, 3.0])
    at, (a, b) = result.get_prediction(x), result.params
    gradient = np.exp(-b * x) * np.array([[1, 1], -a * x])
    close(at.predicted_mean, a * np.exp(-b * x))
    for each in np.int64(3), range(3, 4), pl.Series([3]), pd.Series([3], ["one"]), {"x": 3}:
        close(result.predict(each), at.predicted_mean[1])
    close(at.se_mean**2, (gradient.T @ result.cov_params().to_numpy() @ gradient).diagonal(), 1e-7)
    found = result.inverse_predict(at.predicted_mean)
    close([found.x, found.stderr], [x, at.se_obs / (b * at.predicted_mean)], 1e-7)
    close(result.get_prediction(found.lower).conf_int(obs=True)[:, 0], at.predicted_mean, 1e-8)
    close(result.get_prediction(found.upper).conf_int(obs=True)[:, 1], at.predicted_mean, 1e-8)
    with pytest.warns(EIVWarning) as caught:
        found = result.inverse_predict([0.2, -1, np.nan])
    assert [str(each.message)[:12] for each in caught] == ["The curve ne", "1 reading(s)"]
    assert found.upper[0] == np.inf
    assert found[1:].isna().all(axis=None)
    shape = SHAPES["quadratic"]
    with refused("not monotone"):
        shape.model(shape.draw(np.random.default_rng(0), 50)).fit(**BARS).inverse_predict(2)


@both_methods
def test_the_shared_tools(method):
    result = model("y ~ decay(x, a, 1) * decay(x, 1, b - 1)").fit(method, **BARS)
    text = str(result.summary())
    assert "decay(x, a, 1)" in text
    assert "F-statistic" not in text
    close(result.t_test("b = 0.5").tvalue, (result.params.b - 0.5) / result.bse.b)
    assert compare([result, model().fit(**BARS)]).as_frame().index[-2] == ("b", "p-value")
    close(pickle.loads(pickle.dumps(result)).true_values(), result.true_values())
    result.save(file := io.BytesIO(), remove_data=True)
    bare = CurveResults.load(io.BytesIO(file.getvalue()))
    assert str(bare.summary()) == text
    close(bare.inverse_predict(3), result.inverse_predict(3))
    close(bare.get_prediction([1]).summary_frame(), result.get_prediction([1]).summary_frame())
    (curve,) = [
        each
        for each in plots.fit(result, ax=Figure().subplots()).lines
        if each.get_label()[0] != "_"
    ]
    close(curve.get_ydata(), SHAPE.at(curve.get_xdata(), result.params))
    drawn = plots.residuals(result, ax=Figure().subplots()).lines[0].get_ydata()
    close(
        drawn @ drawn / result.df_resid,
        result.mswd if method == "odr" else min(result.mswd, 1),
        1e-2,
    )


@quiet
@pytest.mark.parametrize(
    ("check", "built", "method"),
    [
        ("MSWD", lambda: model(data=SHAPE.draw(np.random.default_rng(0), 60, True)), "odr"),
        ("influential rows", lambda: model(data=DATA.eval("y = y + 4 * (index == 50)")), None),
        (
            "influential rows",
            lambda: model(
                f"{FORMULA} + c * (z == 9)",
                DATA.assign(z=DATA.z.mask(DATA.index == 5, 9)),
                a=9,
                b=1,
                c=1,
            ),
            None,
        ),
        ("influential rows", lambda: model(data=DATA.eval("y = y + 4 * (index >= 58)")), None),
        ("shape of the curve", lambda: model("y ~ a + b * x"), None),
        ("set values of x", lambda: model(data=DATA.round({"x": 0})), None),
        ("bars from the readings", lambda: model(data=COUNTS), None),
        ("determined parameters", lambda: model(f"{FORMULA} + c", DATA[:22], a=9, b=1, c=1), None),
        (
            "bend of the curve",
            lambda: SHAPES["peak"].model(SHAPES["peak"].draw(np.random.default_rng(0), 60)),
            None,
        ),
    ],
)
def test_a_broken_assumption_fails_its_check(check, built, method):
    assert not built().fit(method, **BARS).checks.passed[check]
    assert model().fit(method, **BARS).checks.passed[check]


def overwriting(x):
    x *= 2
    return x


@pytest.mark.parametrize(
    ("built", "message"),
    [
        (lambda: model("y ~ a * np.exp(-b * xx)"), "'xx', which is neither a column, a parameter"),
        (lambda: model("y ~ a * x + z", a=1, z=1), "both a parameter, in start, and a column"),
        (lambda: model("y ~ a * x"), "never uses the parameter 'b'"),
        (lambda: model("y ~ a * x^b"), r"\^ is not a power"),
        (lambda: model("y ~ a * exp(b * x)"), "Did you mean np.exp"),
        (lambda: model("y ~ a * np.log(b) * x", a=1, b=-1), r"not finite at the start \(a = 1, b"),
        (lambda: model("y ~ a * np.log(x - 1) + b"), "outside the curve's domain"),
        (lambda: model("y ~ a * math.exp(b * x)"), "write np.exp for math.exp"),
        (lambda: model("y ~ a * overwriting(x) + b"), "may not change"),
        (lambda: model("y ~ a * (x - x.mean()) + b", a=0, b=1), "depends on the other rows"),
        (lambda: model("y ~ a * x / x.max() + b", DATA.sort_values("x")), "on the other rows"),
        (lambda: model(data=DATA.assign(x=2)).fit(**BARS), "'x' is constant"),
        (lambda: model().fit(error_cv=0.1), "fit its logarithm"),
        (lambda: model("y ~ a * x + b * y"), "both sides"),
        (lambda: model("y ~ a * x + b | exog(z)"), "no bar"),
        (lambda: model("y ~ a + b"), "reads no column"),
        (lambda: model(a=np.nan, b=1), r"start\['a'\]"),
        (lambda: Curve.from_formula(FORMULA, DATA, [1, 2]), "by name"),
        (lambda: model(data=dd.from_pandas(DATA, 2)), "compute"),
        (lambda: model(data=DATA[:2]).fit(**BARS), "Too few rows"),
        (lambda: model().fit(), "No error is described"),
        (lambda: model().fit(error_sd={"x": -DATA.sx}), "negative"),
        (lambda: model().fit(error_sd={"w": 1}), "'w'"),
        (lambda: model(f"{FORMULA} + z").fit(error_sd={"x": 1, "z": 1}), "one mismeasured"),
        (lambda: model(f"{FORMULA} + z").fit(error_sd=1), "must say which"),
        (lambda: model().fit("odr", error_sd="sx"), "needs the error of 'y'"),
        (lambda: model().fit("odr", error_sd={"x": "z", "y": "z"}), "neither 'x' nor 'y'"),
        (lambda: model().fit(cov_type="nonrobust", **BARS), "not valid"),
        (lambda: model("y ~ a * b * x").fit(**BARS), "do not determine 'a', 'b'.* ended at a ="),
        (lambda: model("y ~ a * np.floor(b * x)").fit("odr", **BARS), "did not converge.*a = "),
    ],
)
def test_bad_input_names_its_cause(built, message):
    with refused(message):
        built()


def test_a_left_side_that_holds_the_mismeasured_x_is_refused():
    with refused("shares its error"):
        model("y / x ~ a * np.exp(-b * x) / x").fit(error_sd={"x": "sx"})


@quiet
@pytest.mark.parametrize("is_shared", [False, True])
def test_wells_that_share_a_standard_warn(is_shared):
    random, x = np.random.default_rng(0), np.linspace(0.5, 4, 8).repeat(4)
    strays = random.normal(0, 0.1, 8).repeat(4) * is_shared
    data = {"x": x, "y": random.normal(SHAPE.at(x + strays), 0.05)}
    checks = model(data=data).fit(error_sd={"x": 0, "y": 0.05}).checks
    assert checks.passed["shared standards"] != is_shared


def test_a_wrong_minimum_names_a_better_start():
    random = np.random.default_rng(0)
    x = random.uniform(0, 12, 15)
    data, errors = {"x": x, "y": random.normal(2 * np.sin(x + 0.5), 0.2)}, {"x": 0.06, "y": 0.2}
    with pytest.warns(EIVWarning) as caught:
        model("y ~ a * np.sin(b * x + c)", data, a=2, b=2, c=0).fit(error_sd=errors)
    start = eval(f"dict({str(caught[-1].message).partition('Start from')[2][:-1]})")
    result = model("y ~ a * np.sin(b * x + c)", data, **start).fit(error_sd=errors)
    close(abs(result.params.b), 1, 0, 3 * result.bse.b)


def test_a_function_that_has_changed_since_the_fit_is_refused():
    settings = [1.0]

    def decay(x, a, b):
        return settings[0] * a * np.exp(-b * x)

    result = Curve.from_formula("y ~ decay(x, a, b)", DATA, SHAPE.start).fit(**BARS)
    settings[0] = 2.0
    for use in result.predict, result.inverse_predict:
        with refused("no longer gives the values"):
            use([5])


@quiet
def test_a_scatter_that_grows_with_y_warns_in_the_inverse():
    x = np.linspace(0, 5, 100)
    data = {"x": x, "y": SHAPE.at(x) * np.random.default_rng(0).normal(1, 0.1, 100)}
    result = model(data=data).fit(error_sd={"x": 0})
    with pytest.warns(EIVWarning, match="scatter is heteroskedastic"):
        result.inverse_predict(5, 0.01)
