"""Whatever the data are made of, a loaded result is the one that was saved."""

import io
import pickle
import pickletools
from pathlib import Path

import awkward
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import close, quiet

from eivreg import EIV, EIVError, EIVResults

pytestmark = quiet
FRAMES = {
    "pandas": lambda data: data,
    "dict": lambda data: dict(data.items()),
    "arrow": lambda data: pa.Table.from_pandas(data, preserve_index=False),
    "polars": lambda data: pl.from_pandas(data),
    "dask": lambda data: dd.from_pandas(data.reset_index(drop=True), 2),
}
# The kinds of label that every frame can hold.
COMMON = ["text", "string", "whole", "naive", "zoned", "duration"]
FITS = [
    {"method": "ols"},
    {"method": "fuller"},
    {"method": "gmm", "cov_type": "HC1"},
    {"method": "corrected", "reliability": 0.9},
    {"method": "corrected", "error_sd": "sd"},
    {"method": "deming", "error_sd": {"x": 0.2, "y": 0.5}, "cov_type": "robust"},
]
ARGUMENTS = {
    "bias_at": [1],
    "inverse_predict": [1],
    **{name: ["x = 1"] for name in ("t_test", "f_test", "wald_test")},
}
MEMBERS = [n for n in dir(EIVResults) if n[0] != "_" and n not in ("save", "load", "model")]


def outcome(result, name):
    try:
        member = getattr(result, name)
        found = member(*ARGUMENTS.get(name, ())) if callable(member) else member
    except EIVError as error:
        return str(error)
    return found.summary_frame() if name == "get_prediction" else found


def assert_same(first, second, name):
    if isinstance(first, dict):
        assert list(first) == list(second)
        for key in first:
            assert_same(first[key], second[key], name)
    elif isinstance(first, pd.Series | pd.DataFrame):
        pd.testing.assert_frame_equal(
            pd.DataFrame(first), pd.DataFrame(second), rtol=1e-9, obj=name
        )
    elif isinstance(first, float):
        close(first, second)
    else:
        assert str(first) == str(second), name


@settings(max_examples=25)
@given(st.data())
def test_every_public_member_survives(draws):
    def one_of(choices):
        return draws.draw(st.sampled_from(list(choices)))

    kind = one_of([*FRAMES, "pandas", "pandas", "pandas"])
    label = one_of(awkward.labels() if kind in ("pandas", "dict") else COMMON)
    data = awkward.frame(label, one_of(awkward.indexes()), draws.draw(st.integers(0, 9)))
    data = data.assign(sd=np.linspace(0.1, 0.3, len(data)))
    data["x"] = data.x.astype(one_of(["float64", "float32", "Float64", "double[pyarrow]"]))
    formula, weights = f"y ~ x | {one_of(['exog(C(g))', 'absorb(g)'])}", one_of([None, "sd"])
    options = {"cov_type": "robust", **one_of(FITS)}
    result = EIV.from_formula(formula, FRAMES[kind](data), weights=weights).fit(**options)
    result.save(file := io.BytesIO())
    loaded = EIVResults.load(io.BytesIO(file.getvalue()))
    for name in MEMBERS:
        assert_same(outcome(loaded, name), outcome(result, name), name)
    assert_same(loaded.predict(data), result.predict(data), "predict")
    close(loaded.model.fit(**options).params, result.params)

    result.save(file := io.BytesIO(), remove_data=True)
    bare = EIVResults.load(io.BytesIO(file.getvalue()))
    for name in MEMBERS:
        if "remove_data=True" not in str(found := outcome(bare, name)):
            assert_same(found, outcome(result, name), name)


@pytest.mark.parametrize(("label", "index", "rest"), list(awkward.cases()))
def test_the_record_names_no_class_of_a_library(label, index, rest):
    data = awkward.frame(label, index)
    lookup = dict.fromkeys(data.g, 0)

    def shifted(values, labels):
        return values + np.array([lookup[each] for each in labels])

    result = EIV.from_formula(f"y ~ shifted(x, g) | {rest}", data).fit("ols")
    pending = [pickle.dumps(result)]
    while pending:
        for _, text, _ in pickletools.genops(pending.pop()):
            if isinstance(text, bytes) and text.startswith(b"\x80\x04"):
                pending.append(text)
            if isinstance(text, str):
                assert text.partition(".")[0] not in ("pandas", "pytz", "pyarrow", "polars")


@pytest.mark.parametrize("writer", ["pandas2", "pandas3"])
def test_files_that_version_0_2_wrote_under_either_pandas(writer):
    """Made by `python awkward.py write`."""
    assert awkward.read(Path(__file__).parent / f"format2/{writer}.zip") > 25
