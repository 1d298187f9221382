import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IVGMM
from support import close, fit, make_panel, quiet, refused, same_fit

from eivreg import EIVWarning

FORMULA = "y ~ x | exog(w) + absorb(firm + year)"
PANEL = make_panel(1000).sample(frac=0.9, random_state=0)


def panel_fit(data=PANEL, formula=FORMULA, **options):
    return fit(data, "griliches-hausman", formula, **{"time": "year", **options})


@pytest.mark.parametrize(
    ("options", "distances"),
    [({}, [-2, -3, 1, 2]), ({"ma_order": 1, "depth": 1}, [-3, 2]), ({"leads": False}, [-2, -3])],
)
def test_it_is_gmm_on_hand_built_differences(options, distances):
    wide = {name: PANEL.pivot(index="firm", columns="year", values=name) for name in "yxw"}
    columns = {name: table.diff(axis=1) for name, table in wide.items()}
    columns |= {f"z{abs(d)}{d > 0}": wide["x"].shift(-d, axis=1) for d in distances}
    long = pd.DataFrame({k: t.stack(future_stack=True) for k, t in columns.items()}).dropna(
        subset="y"
    )
    levels = long.filter(like="z")
    levels = (levels - levels.groupby("year").transform("mean")).fillna(0)
    exact = pd.get_dummies(long.index.get_level_values("year"), dtype=float).set_axis(long.index)
    clusters = long.index.get_level_values("firm").to_numpy()
    theirs = IVGMM(
        long.y,
        exact.add_prefix("d").assign(w=long.w),
        long.x,
        levels,
        weight_type="clustered",
        clusters=clusters,
    ).fit()
    result = panel_fit(**options)
    close(result.params["x"], theirs.params["x"], 1e-8)
    close(result.params["w"], theirs.params["w"], 1e-3)
    close(result.overid_test().statistic, theirs.j_stat.stat, 1e-8)
    assert result.nobs == len(long)
    assert result.params["x"] in result.anderson_rubin()
    close(result.resid + result.fittedvalues, PANEL.y)


@pytest.mark.parametrize(
    "time",
    [
        lambda year: 5 * year,
        lambda year: year / 4,
        lambda year: (year - 2000) * 2**58,
        lambda year: pd.to_datetime(year.astype(str)),
        lambda year: pd.to_datetime(year.astype(str)).dt.date,
        lambda year: pd.to_datetime(7 * year, unit="D"),
        lambda year: year.map(lambda each: pd.Period("2001-01", "M") + each - 2000),
        lambda year: year.map(
            lambda each: pd.Timestamp("2001-01-31") + pd.offsets.MonthEnd(each - 2000)
        ),
    ],
)
def test_time_in_any_form_and_rows_in_any_order(time):
    same_fit(panel_fit(PANEL.sort_index(), time=time(PANEL.year)), panel_fit(), 1e-8)


@pytest.mark.parametrize("effects", ["firm", "firm + industry:year"])
def test_it_is_consistent_for_a_normal_regressor(effects):
    random = np.random.default_rng(0)
    true = random.normal(size=(5, 5000)).cumsum(axis=0) + random.normal(size=5000)
    year, firm = np.indices(true.shape).reshape(2, -1)
    data = {"x": random.normal(true).ravel(), "y": random.normal(true + true[0]).ravel()}
    result = panel_fit(
        {**data, "firm": firm, "year": year, "industry": firm % 7}, f"y ~ x | absorb({effects})"
    )
    assert abs(result.params["x"] - 1) < 2.5 * result.bse["x"] < 0.2
    close(result.reliability, 4 / 5, 0.03)


@quiet
@pytest.mark.parametrize("kind", ["bootstrap", "HC3"])
def test_resampling_agrees(kind):
    keywords = {"reps": 60, "seed": 0} if kind == "bootstrap" else {"groups": "firm"}
    close(panel_fit(cov_type=kind, cov_kwds=keywords).bse, panel_fit().bse, 0.25)


def test_a_regressor_without_autocorrelation_warns():
    with pytest.warns(EIVWarning, match="Identification is"):
        panel_fit(PANEL.assign(x=PANEL.weight))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": None}, "needs a panel"),
        ({"formula": "y ~ x"}, "needs a panel"),
        ({"time": PANEL.year // 2}, "the same time twice"),
        ({"ma_order": 5}, "Too few periods: with ma_order=5"),
        ({"data": PANEL[PANEL.year < 2002]}, "Too few periods"),
        ({"time": PANEL.weight}, "not evenly spaced"),
        ({"cov_type": "robust"}, "needs a clustered covariance"),
        ({"cov_kwds": {"groups": "year"}}, "must hold whole units"),
    ],
)
def test_bad_requests(options, message):
    with refused(message):
        panel_fit(**options)
