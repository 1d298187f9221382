import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from support import close, fit, make_data, quiet

from eivreg import EIV, EIVError
from eivreg._data.table import snapshot


@pytest.mark.parametrize("nobs", [1500, 200_000])
def test_results_do_not_follow_later_edits_of_the_frame(nobs):
    data = make_data(nobs)
    result, expected = (
        fit(frame, weights="weight", cov_type="cluster", cov_kwds={"groups": frame.firm})
        for frame in (data, data.copy())
    )
    data.loc[:99, ["y", "x1", "w", "weight", "firm"]] = 7
    assert str(result.summary()) == str(expected.summary())
    close(result.resid, expected.resid, 0)


def test_a_write_that_goes_around_pandas_is_never_silent():
    values = make_data(200_000)[["y", "x1"]].to_numpy(copy=True)
    model = EIV.from_formula("y ~ x1", pd.DataFrame(values, columns=["y", "x1"], copy=False))
    result = model.fit()
    expected = result.resid
    values[:1000] = 0
    for use_again in (lambda: result.resid, lambda: model.fit().resid):
        try:
            close(use_again(), expected)
        except EIVError as error:
            message = str(error)
            assert "was overwritten" in message


EDITS = {
    "reverse": lambda column: column[::-1].copy(),
    "negate": np.negative,
    "double": lambda column: 2 * column,
    "swap two": lambda column: column[[1, 0, *range(2, len(column))]],
}


@quiet
@pytest.mark.parametrize("edit", EDITS.values(), ids=EDITS)
@pytest.mark.parametrize("share_from", [10, 2000, 10**6])
@pytest.mark.parametrize("position", [1, 2], ids=["in the formula", "named later"])
@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_no_edit_changes_an_answer_silently(monkeypatch, edit, share_from, position, library):
    monkeypatch.setattr(snapshot, "SHARE_FROM", share_from)
    values = np.asfortranarray(make_data()[["y", "x1", "sd1"]]).copy(order="F")
    columns = dict(zip(["y", "x1", "sd1"], values.T, strict=True))
    frame = pl.DataFrame(columns) if library == "polars" else pd.DataFrame(columns, copy=False)
    model = EIV.from_formula("y ~ x1", frame)
    result = model.fit("york", error_sd={"x1": "sd1", "y": 1})
    calls = [
        lambda: model.fit("york", error_sd={"x1": "sd1", "y": 1}).params,
        model.bounds,
        result.true_values,
        result.predict,
        lambda: pickle.loads(pickle.dumps(result)).resid,
    ]
    before = [call() for call in calls]
    values[:, position] = edit(values[:, position])
    for call, expected in zip(calls, before, strict=True):
        try:
            close(call(), expected, 0)
        except EIVError as error:
            message = str(error)
            assert "was overwritten" in message
