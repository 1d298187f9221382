import numpy as np
import pytest
from line_designs import BARS, line, resistant, with_outliers
from matplotlib.figure import Figure
from support import close, quiet, refused, same_fit

from eivreg import EIV, EIVWarning, plots

DATA = with_outliers(np.random.default_rng(0), 80, "x")


def test_it_solves_the_bisquare_equations_and_names_the_outliers():
    result = line(DATA).fit("resistant", **BARS, error_corr=0.4)
    (a, b), c = result.params, 0.4 * DATA.sx * DATA.sy
    e = DATA.y - a - b * DATA.x
    v = DATA.sy**2 + b**2 * DATA.sx**2 - 2 * b * c + result.scatter**2
    w = np.maximum(1 - e**2 / v / 4.685**2, 0) ** 2
    close([w @ (e / v), w @ (e / v * (DATA.x + (b * DATA.sx**2 - c) * e / v))], 0, 0, 1e-7)
    close(w @ (e**2 / v), 0.828073 * (w.sum() - 2), 1e-8)
    assert result.outliers.equals(w == 0)
    assert result.outliers[:8].all()
    assert not result.outliers[8:].any()
    (marks,) = [
        each
        for each in plots.fit(result, ax=Figure().subplots()).collections
        if each.get_label() == "outliers"
    ]
    close(marks.get_offsets(), DATA[["x", "y"]][:8])


def test_units_and_order_do_not_matter():
    other = DATA.sample(frac=1, random_state=0).eval("x = 1e6 * x + 1e9").eval("sx = 1e6 * sx")
    first, second = (line(each).fit("resistant", **BARS) for each in (DATA, other))
    close([second.params.x * 1e6, second.bse.x * 1e6], [first.params.x, first.bse.x], 1e-7)
    assert second.outliers.sort_index().equals(first.outliers)


@pytest.mark.parametrize("column", ["x", "y"])
def test_far_outliers_count_for_nothing(column):
    further = DATA.assign(**{column: DATA[column].mask(DATA.index < 8, 99999)})
    same_fit(*(line(each).fit("resistant", **BARS) for each in (DATA, further)), 1e-5)


def test_points_on_one_line_are_found_without_any_error():
    x = np.arange(12.0)
    result = line({"x": x, "y": 2 * x + 30 * (x == 3)}).fit("resistant", error_sd=0)
    close(result.params, [0, 2], 0, 1e-9)
    assert np.flatnonzero(result.outliers).tolist() == [3]


@quiet
def test_the_intervals_cover_among_outliers():
    fits = [resistant(np.random.default_rng(seed), 30, "x") for seed in range(100)]
    limits = np.array([each.conf_int().iloc[1] for each in fits])
    assert 0.9 <= np.mean((limits[:, 0] < 1) & (limits[:, 1] > 1)) < 1


@pytest.mark.parametrize("method", ["york", "scatter"])
def test_york_and_scatter_point_to_it(method):
    with pytest.warns(EIVWarning) as caught:
        line(DATA).fit(method, **BARS)
    assert "8 point(s) lie far" in str(caught[-1].message)
    assert "fit(method='resistant', error_sd=" in str(caught[-1].message)


@quiet
def test_what_it_cannot_take_is_refused():
    for formula, options, message in (
        ("y ~ x + sx", {"error_sd": {"x": 1, "sx": 0}}, "one mismeasured regressor"),
        ("y ~ x", {"reliability": 0.9}, "needs error bars"),
        ("y ~ x", {}, "No error is described"),
    ):
        with refused(message):
            EIV.from_formula(formula, DATA).fit("resistant", **options)
    with refused("at least 5"):
        line(DATA[:4]).fit("resistant", **BARS)
    assert not hasattr(line(DATA).fit("scatter", **BARS), "outliers")


def test_far_x_that_pull_a_weak_line_flat_are_outliers():
    random = np.random.default_rng(0)
    true = random.normal(size=200)
    x, y = random.normal(true, 0.2) + 999 * (np.arange(200) < 20), random.normal(true / 2)
    result = line({"x": x, "y": y}).fit("resistant", error_sd=0.2)
    assert np.flatnonzero(result.outliers).tolist() == list(range(20))
    close(result.params.x, 0.5, 0, 2 * result.bse.x)


def test_outliers_that_move_only_the_intercept_warn():
    data = DATA[8:].assign(y=lambda each: each.y + 4 * (each.x.rank() % 8 == 4))
    with pytest.warns(EIVWarning, match="lie far"):
        line(data).fit("scatter", **BARS)


def test_overstated_error_bars_warn():
    with pytest.warns(EIVWarning, match="residuals are only"):
        line(DATA.eval("sx = 3 * sx").eval("sy = 3 * sy")[8:]).fit("resistant", **BARS)


@pytest.mark.parametrize("seed", range(20))
def test_a_few_high_points_beside_a_cluster_are_no_outliers(seed):
    random, true = np.random.default_rng(seed), 5.0 * (np.arange(100) < 15)
    model = line({"x": random.normal(true, 0.2), "y": random.normal(2 * true, 0.2)})
    errors = {"error_sd": {"x": 0.2, "y": 0.2}}
    york, robust = (model.fit(method, **errors) for method in ("york", "resistant"))
    assert not robust.outliers.any()
    close(robust.params.x, york.params.x, 0, york.bse.x)


@quiet
@pytest.mark.parametrize(
    ("weights", "errors"), [("sy", BARS), (None, {"error_cv": {"x": 0.02, "y": 0.02}})]
)
def test_the_check_is_made_where_resistant_itself_is_refused(weights, errors):
    data = DATA.assign(x=DATA.x + 10, y=DATA.y + 10)
    for rows, is_passed in (data, False), (data[8:], True):
        checks = EIV.from_formula("y ~ x", rows, weights=weights).fit("scatter", **errors).checks
        assert checks.passed["outliers"] == is_passed
        assert ("without those" in checks.advice["outliers"]) != is_passed


def test_a_scatter_that_grows_is_not_left_to_pass_for_outliers():
    random = np.random.default_rng(0)
    true = random.lognormal(0, 0.8, 500)
    with pytest.warns(EIVWarning, match="scatter is heteroskedastic"):
        line({"x": true, "y": random.normal(true, true)}).fit("resistant", error_sd=0.01)
