import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
from support import CLEAN, MIXED, close, fit, matches, refused, same_fit

from eivreg import EIV

PER_ROW = {
    "weight": lambda values: {"weights": values},
    "firm": lambda values: {"cov_type": "cluster", "cov_kwds": {"groups": values}},
    "z1": lambda values: {"method": "rank", "order_by": {"x1": values, "x2": "z2"}},
    "sd1": lambda values: {"method": "corrected", "error_sd": {"x1": values, "x2": 1}},
}


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([7] * 600),
        pd.MultiIndex.from_arrays([np.arange(600) // 7, np.arange(600) % 3]),
        pd.date_range("2000", periods=600),
    ],
)
def test_any_row_labels(index):
    frame = CLEAN.assign(y=CLEAN.y.mask(CLEAN.index == 3)).set_axis(index)
    matches(frame, CLEAN.drop(3))
    assert fit(frame, formula=MIXED).resid.index.equals(index.delete(3))


@pytest.mark.parametrize(
    "name", ["my x", "x.1", "größe", "yield", "lambda", "µg/L", "2nd", 'a"b|c~']
)
def test_any_column_name(name):
    frame = CLEAN.rename(columns={"x1": name})
    for quoted in (f"`{name}`", f"Q({name!r})", f"I(1 * `{name}`)"):
        matches(frame, formula=MIXED.replace("x1", quoted))
    result = fit(frame, "corrected", f"y ~ `{name}`", reliability={name: 0.9})
    assert result.model.exog_names == ["Intercept", name]
    close(result.t_test(f"`{name}` = 0").tvalue, result.tvalues[name])


@pytest.mark.parametrize("name", ["x.1", "größe", "yield", "lambda"])
def test_names_that_need_no_quotes(name):
    matches(CLEAN.rename(columns={"x1": name}), formula=MIXED.replace("x1", name))


@pytest.mark.parametrize("convert", [polars.from_pandas, pyarrow.Table.from_pandas, dict])
def test_other_tables(convert):
    frame = CLEAN.astype({"x1": "Int32", "flag": bool})
    frame.loc[3, "x1"] = pd.NA
    matches(convert(frame), CLEAN.drop(3))


def test_duplicate_column_names_matter_only_when_used():
    frame = pd.concat([CLEAN, CLEAN.x3], axis=1)
    assert EIV.from_formula("y ~ x1", frame).nobs == len(frame)
    with refused("2 columns called 'x3'"):
        EIV.from_formula(MIXED, frame)


@pytest.mark.parametrize("name", PER_ROW)
def test_a_series_is_aligned_on_the_index_and_an_array_by_position(data, name):
    rows = data.assign(y=data.y.mask(data.index == 5)).iloc[::-1].iloc[100:]
    expected = fit(rows, **PER_ROW[name](name))
    for values in (data[name], data[name].sample(frac=1), rows[name].to_numpy(), list(rows[name])):
        same_fit(fit(rows, **PER_ROW[name](values)), expected)


@pytest.mark.parametrize("name", PER_ROW)
def test_what_cannot_be_aligned_is_refused(data, name):
    with refused("lacks the row labels"):
        fit(data.set_axis(data.index + 1), **PER_ROW[name](data[name]))
    repeated = data.set_axis(data.index // 2)
    with refused("repeats labels"):
        fit(repeated, **PER_ROW[name](repeated[name].iloc[::-1]))
    with refused("one value for each of the 1500 rows"):
        fit(data, **PER_ROW[name](data[name].to_numpy()[1:]))
    with refused("'wrong', which is not in the data"):
        fit(data, **PER_ROW[name]("wrong"))
