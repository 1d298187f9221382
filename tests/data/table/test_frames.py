import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from support import fit, refused, same_fit

from eivreg import EIV

CONVERSIONS = {
    "polars": pl.from_pandas,
    "lazy": lambda data: pl.from_pandas(data).lazy(),
    "arrow": pa.Table.from_pandas,
    "batch": pa.RecordBatch.from_pandas,
    "arrow dtypes": lambda data: pa.Table.from_pandas(data).to_pandas(types_mapper=pd.ArrowDtype),
}
every_library = pytest.mark.parametrize("convert", CONVERSIONS.values(), ids=CONVERSIONS)


@every_library
def test_long_ids_beside_a_null_keep_every_digit(data, convert):
    data = data.assign(firm=(data.firm + 10**18).astype("Int64"))
    data.loc[0, ["y", "firm"]] = None
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}
    expected = fit(data.assign(firm=data.firm - 10**18), "ols", **options)
    same_fit(fit(convert(data), "ols", **options), expected)
    listed = [None, *data.firm[1:].tolist()]
    same_fit(fit(data, "ols", cov_type="cluster", cov_kwds={"groups": listed}), expected)


@every_library
def test_dictionaries_keep_their_order(data, convert):
    data = data.assign(g=pd.cut(data.w, 3, labels=["low", "mid", "high"]))
    frame = convert(data)
    if isinstance(frame, pl.DataFrame | pl.LazyFrame):
        frame = frame.with_columns(
            pl.col("g").cast(pl.String).cast(pl.Enum(["low", "mid", "high"]))
        )
    same_fit(fit(frame, "ols", "y ~ C(g, Poly)"), fit(data, "ols", "y ~ C(g, Poly)"))


@every_library
def test_dates_are_refused_and_their_parts_can_be_used(data, convert):
    moments = pd.to_datetime(data.firm, unit="D")
    data = data.assign(day=moments.dt.date, zoned=moments.dt.tz_localize("Asia/Tokyo"))
    with refused("holds dates"):
        fit(convert(data), "ols", "y ~ day")
    same_fit(fit(convert(data), "ols", "y ~ zoned.dt.day"), fit(data, "ols", "y ~ zoned.dt.day"))


def test_only_the_columns_used_are_read(data):
    def explode(_):
        raise AssertionError

    unused = pl.col("w").map_batches(explode, return_dtype=pl.Float64)
    same_fit(fit(pl.from_pandas(data).lazy().with_columns(unused=unused)), fit(data))


def test_a_query_that_changes_is_refused(data, tmp_path):
    data.to_parquet(tmp_path / "data")
    model = EIV.from_formula("y ~ x1", pl.scan_parquet(tmp_path / "data"))
    data.iloc[::-1].to_parquet(tmp_path / "data")
    with refused("gave other values"):
        model.fit("corrected", error_sd={"x1": "sd1"})


def test_columns_and_one_column_frames_serve_as_inputs(data):
    frame, expected = pl.from_pandas(data), fit(data, weights="weight")
    for weights in (frame["weight"], frame.select("weight"), pa.array(data.weight)):
        same_fit(fit(frame, weights=weights), expected)
    with refused("must be one column"):
        fit(frame, weights=frame.select("weight", "w"))
    exog = frame.select(const=pl.lit(1.0) + 0 * pl.col("w"), w="w")
    same_fit(EIV(frame["y"], frame.select("x1", "x2"), exog).fit(), fit(data))


def test_an_arrow_table_keeps_the_index_that_pandas_gave_it(data):
    data = data.set_axis(np.arange(len(data))[::-1] * 2)
    assert fit(pa.Table.from_pandas(data)).resid.index.equals(data.index)


def test_polars_needs_no_pyarrow():
    code = """if True:
        import sys; sys.modules["pyarrow"] = None
        import polars as pl, eivreg
        frame = pl.LazyFrame({"y": [1, 2, None, 4, 3], "g": ["a", "b", "a", "b", "a"]})
        print(eivreg.EIV.from_formula("y ~ g", frame).fit("ols").params.round(9).tolist())
    """
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[2.0, 1.0]\n"
