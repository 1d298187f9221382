"""One rule for levels, one for periods, and the evidence of likely mistakes."""

from decimal import Decimal

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from support import close, fit, quiet, refused, same_fit

from eivreg import EIV, row_wise
from eivreg._data.table import levels
from eivreg._data.table.dtypes import Levels

pytestmark = quiet
RATES = {"sensitivity": 0.8, "specificity": 0.9}


def make_panel():
    random = np.random.default_rng(0)
    true, truth = random.chisquare(1, (150, 6)).cumsum(axis=1).ravel(), random.integers(2, size=900)
    data = pd.DataFrame({"firm": np.arange(900) // 6, "t": np.arange(900) % 6, "truth": truth})
    data["x"], data["y"] = random.normal(true, 0.5), random.normal(true + data.firm % 7)
    data["label"] = 1 * (random.random(900) < np.where(truth, 0.8, 0.1))
    return data.assign(pay=random.normal(truth))


DATA = make_panel()


def test_labels_have_one_key_exactly_if_they_are_equal():
    noon = pd.Timestamp("2020-01-01 12:00")
    labels = [
        *(7, 7.0, np.int8(7), Decimal(7), "7", "'7", b"7", 1, True, 0.5, Decimal("0.5"), 0.1),
        *(Decimal("0.1"), np.inf, 2**63 + 1, float(2**63), (7, "a"), (7.0, "a"), ("7", "a")),
        *(noon, noon.to_pydatetime(), noon.as_unit("s"), str(noon), noon.date()),
        *(noon.tz_localize("UTC"), noon.tz_localize("UTC").tz_convert("Asia/Tokyo")),
        *(pd.Interval(0, 1), pd.Interval(0.0, 1.0), pd.Interval(0, 1, "left")),
        *(noon.to_period("D"), noon.to_period("M"), pd.Timedelta(days=1), pd.Timedelta(hours=24)),
    ]
    index = pd.Index(labels, dtype=object, tupleize_cols=False)
    keys = levels.keys([Levels(np.arange(len(labels)), index, False)])
    first = {}
    expected = [first.setdefault(label, j) for j, label in enumerate(labels)]
    assert [keys.tolist().index(key) for key in keys] == expected


def test_levels_that_print_alike_stay_apart_in_predictions_and_on_dask():
    keys = pd.Series([v // 2 if v % 2 else str(v // 2) for v in DATA.firm % 20], dtype=object)
    data, formula = DATA.assign(key=keys), "y ~ x | absorb(key)"
    result = fit(data, "ols", formula)
    close(result.predict(data), result.fittedvalues)
    with dask.config.set({"dataframe.convert-string": False}):
        same_fit(fit(dd.from_pandas(data, 3), "ols", formula), result, 1e-8)
    with refused("several levels that print as"):
        fit(data, "ols", "y ~ x | exog(C(key))")


def test_bins_with_negative_edges():
    data = DATA.assign(bin=pd.cut(DATA.pay, [-9, -1, 0, 1, 9]))
    same_fit(*(fit(data, "ols", f"y ~ x | exog({g})") for g in ("bin", "C(bin.cat.codes)")))


def every(days, start="2021-01-01"):
    return pd.Timestamp(start) + pd.to_timedelta(days * DATA.t, "D")


def of_periods(dates):
    return pd.Series(pd.DatetimeIndex(dates)[DATA.t])


TIMES = {
    **{f"{days} days": every(days) for days in (1, 28, 30, 56, 90, 364)},
    "durations": every(56) - every(0),
    "own starts": every(56) + pd.to_timedelta(DATA.firm % 50, "D"),
    "days as the clock changes": every(1, "2021-03-25").dt.tz_localize("Europe/London"),
    "hours as it changes": of_periods(pd.date_range("2021-10-31", None, 6, "h", "Europe/London")),
    **{f: of_periods(pd.date_range("2021", None, 6, f)) for f in ("MS", "BME", "QE", "YE")},
    "52 or 53 weeks": of_periods(
        ["2015-01-03", "2016-01-02", "2016-12-31", "2017-12-30", "2018-12-29", "2020-01-04"]
    ),
    "any day in March": of_periods([f"{2010 + j}-03-{1 + 27 * (j % 2)}" for j in range(6)]),
    "ordered words": pd.Categorical.from_codes(DATA.t, list("fedcba"), ordered=True),
}


@pytest.mark.parametrize("time", TIMES.values(), ids=TIMES)
def test_dates_that_are_periods(time):
    model = EIV.from_formula("y ~ x | absorb(firm)", DATA)
    same_fit(*(model.fit("griliches-hausman", time=each) for each in (time, "t")))


def test_ordered_years_keep_their_gaps_and_uneven_dates_are_refused():
    model, years = EIV.from_formula("y ~ x | absorb(firm)", DATA), 2000 + DATA.t + 3 * (DATA.t > 3)
    expected = model.fit("griliches-hausman", time=years)
    assert expected.nobs == 600
    forms = "{}", "FY{}", "{}.0", "{}-01-01", "{}Q1", "{}/xx"
    months = "2000-" + (years - 1999).map("{:02}".format)
    for values in (
        years,
        pd.to_datetime(years.astype(str)),
        months,
        *(years.map(f.format) for f in forms),
    ):
        same_fit(
            model.fit("griliches-hausman", time=pd.Categorical(values, ordered=True)), expected
        )
    with refused("neither evenly spaced nor whole months"):
        model.fit("griliches-hausman", time=every(45) + pd.to_timedelta(DATA.t**2, "D"))


def test_a_table_whose_axes_say_that_it_is_transposed():
    model, table = EIV.from_formula("pay ~ label", DATA), pd.crosstab(DATA.truth, DATA.label)
    for names in ("label", "truth"), ("label", "checked"), ("Predicted", "Actual"), (None, "true"):
        with refused("transposed"):
            model.fit(misclassification=table.T.rename_axis(index=names[0], columns=names[1]))
        right = table.rename_axis(index=names[1], columns=names[0])
        same_fit(model.fit(misclassification=right), model.fit(misclassification=table))


def test_a_misclassified_variable_in_a_term_that_reads_other_rows():
    def scaled(values):
        return values / values.std()

    def doubled(values):
        return 2 * values

    for term in (
        "I(label / label.std())",
        "I(label - label.mean())",
        "label.shift()",
        "scaled(label)",
    ):
        with refused("that row's class alone"):
            EIV.from_formula(f"pay ~ {term}", DATA).fit(misclassification=RATES)
    slope, vouched = (
        fit(DATA, None, "pay ~ label", misclassification=RATES).params.iloc[1],
        row_wise(doubled),
    )
    for term, scale in (
        ("doubled", 2),
        ("vouched", vouched(1)),
        ("standardize", 1 / np.std(DATA.label)),
    ):
        result = EIV.from_formula(f"pay ~ {term}(label)", DATA).fit(misclassification=RATES)
        close(result.params.iloc[1] * scale, slope)


@pytest.mark.parametrize("code", [-1, 2, 9, 99, -999])
def test_a_code_for_unchecked_rows(code):
    data = DATA.assign(truth=DATA.truth.where(DATA.index < 300, code))
    for proxy in "label", "I(0.1 + 0.8 * label)":
        checks = fit(data, "validation", f"pay ~ validated({proxy}, truth)").checks
        assert f"is {code}, far from" in checks.advice["codes among the true values"]
