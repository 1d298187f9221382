from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import (
    CLEAN,
    FORMULA,
    MIXED,
    close,
    fit,
    matches,
    refused,
    same_fit,
)

from eivreg import EIV
from eivreg._data.table.dtypes import as_levels

NUMBERS = ["y", "x1", "x2", "x3"]


NULLABLE = ["Int8", "UInt16", "Int64", "Float32", "Float64", "int16[pyarrow]", "double[pyarrow]"]


TEXT = ["object", "string[python]", "string[pyarrow]", "category", pd.ArrowDtype(pyarrow.string())]


@pytest.mark.parametrize(
    ("column", "message"),
    [(pd.date_range("2000", periods=1500), "holds dates"), (np.ones(1500) * 1j, "complex")],
)
def test_columns_that_are_no_regressors(data, column, message):
    with refused(message):
        fit(data.assign(w=column))


def test_data_that_are_no_table(data):
    with refused("not ndarray"):
        EIV.from_formula(FORMULA, data.to_numpy())
    with refused("Unknown value of missing"):
        EIV.from_formula(FORMULA, data, missing="none")


@given(
    st.lists(
        st.sampled_from(["int8", "uint8", "float16", "float32", "object", *NULLABLE]),
        min_size=4,
        max_size=4,
    )
)
def test_any_mix_of_numeric_dtypes(dtypes):
    matches(CLEAN.astype(dict(zip(NUMBERS, dtypes, strict=True))))


@pytest.mark.parametrize("dtype", ["int8", "uint8", "float32"])
def test_small_dtypes_do_not_overflow_in_a_cube(dtype):
    matches(CLEAN.astype(dict.fromkeys(NUMBERS, dtype)))


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        *((name, dtype) for name in ("x1", "x3") for dtype in [*NULLABLE, "object"]),
        *(("flag", dtype) for dtype in ["boolean", "bool[pyarrow]"]),
        *(("g", dtype) for dtype in TEXT),
    ],
)
def test_a_missing_value_in_any_dtype_drops_its_row(name, dtype):
    frame = CLEAN.astype({"flag": bool}).astype({name: dtype})
    frame.loc[[3, 7], name] = pd.NA
    matches(frame, CLEAN.drop([3, 7]))


def test_decimals():
    frame = CLEAN.assign(x1=[Decimal(int(value)) for value in CLEAN.x1])
    frame.loc[3, "x1"] = None
    matches(frame, CLEAN.drop(3))
    matches(frame.astype({"x1": pd.ArrowDtype(pyarrow.decimal128(9, 2))}), CLEAN.drop(3))


@pytest.mark.parametrize("dtype", ["bool", "boolean", "bool[pyarrow]"])
def test_booleans_work_in_logic_and_as_the_response(dtype):
    frame = CLEAN.astype({"flag": bool}).astype({"flag": dtype})
    negated = fit(frame, "ols", "y ~ x1 | exog(I(~flag))")
    close(negated.params.iloc[-1], -fit(CLEAN, "ols", "y ~ x1 | exog(flag)").params.iloc[-1])
    same_fit(fit(frame, "ols", "flag ~ x1"), fit(CLEAN, "ols", "flag ~ x1"))


def test_unused_categories_are_ignored_and_their_order_is_kept():
    frame = CLEAN.assign(g=pd.Categorical(CLEAN.g, ["never", "c", "a", "b"]))
    assert EIV.from_formula(MIXED, frame).exog_names[-2:] == ["g[T.a]", "g[T.b]"]
    matches(frame.assign(g=frame.g.cat.reorder_categories(["never", "a", "b", "c"])))


@pytest.mark.parametrize("dtype", TEXT)
def test_a_level_emptied_by_dropped_rows(dtype):
    frame = CLEAN.assign(y=CLEAN.y.mask(CLEAN.g == "a")).astype({"g": dtype})
    matches(frame, CLEAN[CLEAN.g != "a"])


@pytest.mark.parametrize("convert_missing", [False, True])
def test_frames_from_read_stata(tmp_path, convert_missing):
    frame = CLEAN.astype({"y": "int8", "x1": "float32", "x3": "int16", "g": "category"})
    frame.loc[3, "x1"] = np.nan
    frame.to_stata(tmp_path / "data.dta")
    matches(pd.read_stata(tmp_path / "data.dta", convert_missing=convert_missing), CLEAN.drop(3))


@pytest.mark.parametrize("dtype", TEXT)
@pytest.mark.parametrize("formula", ["y ~ x1", "y ~ x2 | exog(x1)", "x1 ~ x2", "y ~ np.log(x1)"])
@pytest.mark.parametrize("value", ["1,5", "12%", ".", "n/a"])
def test_numbers_held_as_text_never_become_dummies(value, formula, dtype):
    frame = CLEAN.assign(x1=[value, *map(str, CLEAN.x1[1:])]).astype({"x1": dtype})
    with refused(f"'x1' holds numbers as text, such as '{value}'.*pd.to_numeric"):
        EIV.from_formula(formula, frame)


def test_measurements_with_a_unit_are_numbers_held_as_text():
    with refused(r"numbers as text, such as '\d+\.0 kg'"):
        EIV.from_formula(MIXED, CLEAN.assign(g=CLEAN.x3.map("{} kg".format)))


def test_numbers_as_text_are_levels_when_the_user_says_so():
    frame = CLEAN.assign(g=CLEAN.g.map({"a": "01", "b": "02", "c": "03"}))
    matches(frame, formula=MIXED.replace("+ g", "+ C(g)"))


DAYS = pd.Series(pd.date_range("2020-01-01", periods=3)).repeat(500).reset_index(drop=True)


@pytest.mark.parametrize(
    "days",
    [
        DAYS.dt.date,
        DAYS.dt.to_period("D"),
        DAYS.dt.tz_localize("UTC"),
        DAYS.astype("category"),
        DAYS.astype(object),
        DAYS.astype(str),
        DAYS.dt.date.astype("date32[pyarrow]"),
        (DAYS - DAYS[0]).astype(object),
    ],
    ids=lambda days: str(days.dtype),
)
def test_dates_in_any_form_need_c(data, days):
    with refused(r"holds dates.*C\(day\)"):
        fit(data.assign(day=days), "ols", "y ~ x1 | exog(day)")
    declared = fit(data.assign(day=days), "ols", "y ~ x1 | exog(C(day))")
    same_fit(declared, fit(data.assign(day=data.index // 500), "ols", "y ~ x1 | exog(C(day))"))


@pytest.mark.parametrize(
    ("low", "count", "dtype"),
    [
        (-128, 256, np.int8),
        (-5, 30_000, np.int32),
        (2**63 - 99, 99, np.int64),
        (0, 10**9, np.int64),
    ],
)
@pytest.mark.parametrize("arrange", [np.sort, np.asarray])
def test_many_whole_numbers_get_their_levels_in_order_of_appearance(low, count, dtype, arrange):
    values = arrange(low + np.random.default_rng(0).integers(count, size=40_000)).astype(dtype)
    found, (codes, levels) = as_levels(values, "firm"), pd.factorize(pd.Series(values))
    assert np.array_equal(found.codes, codes)
    pd.testing.assert_index_equal(found.levels, levels)
