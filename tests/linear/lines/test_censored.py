import numpy as np
import pytest
import statsmodels.formula.api as smf
from line_designs import BARS, censored, line, points, with_limits
from matplotlib.figure import Figure
from scipy import optimize, stats
from support import close, quiet, refused

from eivreg import EIV, EIVWarning, plots

DATA = points(np.random.default_rng(0), 60, correlation=0.5).assign(
    z=lambda data: np.sin(data.index)
)


def test_without_limits_or_errors_it_is_least_squares():
    result = EIV.from_formula("y ~ x | exog(z)", DATA).fit("censored", cov_type="robust")
    expected = smf.ols("y ~ x + z", DATA).fit(cov_type="HC0")
    close(result.params, expected.params, 1e-8)
    close(result.bse, expected.bse, 1e-6)
    close([result.scatter**2, result.rsquared], [expected.ssr / 60, expected.rsquared], 1e-8)


def test_it_maximises_the_likelihood_with_limits_of_every_kind():
    data = DATA.eval("y = y + z")
    limits = with_limits(data, "upper", x=0.4) | with_limits(data, "lower", y=0.45)
    of_x, of_y = limits["upper_limits"]["x"], limits["lower_limits"]["y"]
    assert len(set(zip(of_x, of_y, strict=True))) == 4
    result = EIV.from_formula("y ~ x | exog(z)", data).fit(**BARS, **limits, error_corr=0.5)
    x, y, z, sx, sy = (data[name].to_numpy() for name in ("x", "y", "z", "sx", "sy"))

    def loss(values):
        a, b, c, s, mean, trend, spread = values
        mean_x, sd_x = mean + trend * z, np.hypot(spread, sx)
        slope = (b * spread**2 + 0.5 * sx * sy) / sd_x**2
        sd = np.sqrt(b**2 * spread**2 + s**2 + sy**2 - slope**2 * sd_x**2)

        def given(at):
            u = (y - a - c * z - b * mean_x - slope * (at - mean_x)) / sd
            return np.where(of_y, stats.norm.sf(u), stats.norm.pdf(u) / sd) * stats.norm.pdf(
                at, mean_x, sd_x
            )

        places, weights = np.polynomial.legendre.leggauss(60)
        below = 4 * weights @ given(x - 4 * (places[:, None] + 1))
        return -np.log(np.where(of_x, below, given(x))).sum()

    found = optimize.minimize(loss, [1, 1, 1, 0.3, 0, 0, 1], tol=1e-8).x
    close([*result.params, result.scatter], found[:4], 1e-4, 1e-5)
    assert len(plots.fit(result, ax=Figure().subplots()).collections) == 4


def test_lower_limits_mirror_upper_ones_in_any_units():
    data = DATA.copy()
    flags = with_limits(data, "upper", x=0.2, y=0.4)["upper_limits"]
    first = line(data).fit(**BARS, upper_limits=flags)
    mirrored = data.eval("x = -1e3 * x").eval("sx = 1e3 * sx").eval("y = 5 - y")[::-1]
    second = line(mirrored).fit(**BARS, lower_limits=flags)
    close([second.params.x * 1e3, second.bse.x * 1e3], [first.params.x, first.bse.x], 1e-6)


def test_a_skewed_x_gets_a_mixture_and_the_true_line():
    result = censored(np.random.default_rng(0), 2000, "upper", y=0.6)
    assert "a mixture of" in str(result.summary())
    assert (np.abs(result.params - 1) < 2.5 * result.bse).all()
    low, high = result.scatter_interval()
    assert 0.2 < low < 0.3 < high < 0.4


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {"upper_limits": {"y": "sy"}}, "must be boolean"),
        ("y ~ x", {"upper_limits": {"y": ["no"] * 60}}, "must be boolean.*'no'"),
        ("y ~ x", {"upper_limits": DATA.y < 0}, "which variable"),
        ("y ~ x", {"upper_limits": {"z": DATA.y < 0}}, "x or y"),
        (
            "y ~ x",
            {"upper_limits": {"y": DATA.y < 1}, "lower_limits": {"y": DATA.y > 0.5}},
            "both an upper",
        ),
        ("y ~ x", {"upper_limits": {"y": DATA.index > 2}}, "Too few measured rows: 3"),
        ("y ~ x + z", {"upper_limits": {"y": DATA.y < 0}}, "one mismeasured regressor"),
        ("y ~ x", {"upper_limits": {"y": DATA.y < 0}, "error_sd": 2}, "contradict"),
        (
            "y ~ x",
            {"upper_limits": {"y": DATA.y < 0}, "error_sd": DATA.sx.where(DATA.y > 0)},
            "no error bar",
        ),
        ("y ~ x", {"lower_limits": {}, "reliability": 0.8}, "needs error bars"),
        ("y ~ x | exog(I(y < 0))", {"upper_limits": {"y": DATA.y < 0}}, "no maximum"),
    ],
)
def test_bad_input_names_its_cause(formula, options, message):
    with refused(message):
        EIV.from_formula(formula, DATA).fit(**options)


def test_limits_are_never_dropped_or_taken_for_readings():
    flags = {"upper_limits": {"y": DATA.y < 0}}
    with refused("have no value"):
        line(DATA.assign(y=DATA.y.where(DATA.y > 0))).fit(**flags)
    with refused(r"'<0.5', which is a limit.*upper_limits=\{'y': text"):
        line(DATA.assign(y=DATA.y.round(2).astype(str).where(DATA.y > 0.5, "<0.5")))
    result = line(DATA).fit(**flags)
    for member in (
        result.agreement,
        result.true_values,
        lambda: result.predict(regressors="observed"),
    ):
        with refused("limit"):
            member()


@pytest.mark.parametrize(
    ("formula", "changes", "message"),
    [
        ("np.log(y) ~ x", {"y": lambda d: np.exp(d.y).mask(d.low, -1)}, "have no value"),
        ("y ~ x", {"low": lambda d: d.low.where(d.low | (d.index < 30))}, "missing in"),
        ("y ~ x", {"x": lambda d: d.x.mask(d.low)}, "lack another value"),
    ],
)
def test_rows_are_not_dropped_by_whether_they_are_limits(formula, changes, message):
    data = DATA.eval("low = y < 0.5").assign(**changes)
    with refused(message):
        EIV.from_formula(formula, data).fit(upper_limits={formula.split()[0]: "low"})


@quiet
@pytest.mark.parametrize("side", ["upper", "lower"])
def test_limits_on_the_wrong_side_or_without_bars_warn(side):
    data = points(np.random.default_rng(0), 100)
    ((option, flags),) = with_limits(data, side, y=0.3).items()
    other = "lower_limits" if side == "upper" else "upper_limits"

    def advice(rows, name):
        return line(rows).fit(**BARS, **{name: flags}).checks.advice["statement of the limits"]

    assert not advice(data, option)
    assert f"Give them as {option}" in advice(data, other)
    assert "error bars of 0" in advice(data.assign(sy=data.sy * ~flags["y"]), option)


def test_bars_that_grow_towards_both_ends_warn():
    random = np.random.default_rng(0)
    data = points(random, 200).eval("sx = 0.1 + 0.4 * abs(true)")
    data["x"] = random.normal(data.true, data.sx)
    with pytest.warns(EIVWarning, match="grow towards its ends"):
        line(data).fit("censored", **BARS)
