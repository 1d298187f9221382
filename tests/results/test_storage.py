import copy
import io
import os
import pickle
import re
import subprocess
import sys

import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import pytest
from support import close, every_fit, fit, refused, same_fit

from eivreg import EIV, EIVResults, compare
from eivreg._data.table import plain
from eivreg._results.storage import files as storage


def fit_with_transforms(data):
    def shrink(values):
        return np.tanh(values / width)

    width = 2
    formula = "y ~ center(x1) | exog(bs(t2, df=4) + shrink(w) + C(g, Treatment('b')))"
    return EIV.from_formula(formula, data).fit()


def test_results_survive_a_pickle_into_a_new_process(data, tmp_path):
    result = fit_with_transforms(data)
    (tmp_path / "in").write_bytes(pickle.dumps((result, data.head())))
    code = (
        "import pickle; r, new = pickle.load(open('in', 'rb')); print(r.predict(new), r.summary())"
    )
    output = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert output == f"{result.predict(data.head())} {result.summary()}\n"


def test_results_survive_deepcopy_and_joblib(data):
    result, file = fit_with_transforms(data), io.BytesIO()
    joblib.dump(result, file)
    file.seek(0)
    (returned,) = joblib.Parallel(2)([joblib.delayed(EIV.fit)(result.model)])
    for other in (copy.deepcopy(result), joblib.load(file), returned):
        same_fit(other, result)
        same_fit(other.model.fit("gmm"), result.model.fit("gmm"))
        close(other.predict(data.head()), result.fittedvalues.head())


@every_fit
def test_a_pickle_carries_no_unused_columns(data, options):
    secret = np.full(len(data), 1234.5678)
    payload = pickle.dumps(fit(data.assign(salary=secret, name="Rosebud"), **options))
    assert b"Rosebud" not in payload
    assert secret[:2].tobytes() not in payload


def names_in(payload):
    """The modules that a pickle names, also inside the pickles that it holds."""
    return set(re.findall(rb"eivreg[\w.]*", payload))


def test_stored_objects_name_no_private_class(data):
    result = fit_with_transforms(data)
    objects = [
        result,
        result.model,
        result.summary(),
        compare([result]),
        result.t_test("Intercept"),
    ]
    objects += [result.anderson_rubin(), result.get_prediction(data.head())]
    for each in objects:
        payload = pickle.dumps(each)
        assert names_in(payload) == {b"eivreg"}
        assert str(pickle.loads(payload)) == str(each)


@pytest.mark.parametrize("name", ["results.pickle", "results.gz"])
def test_save_and_load(data, tmp_path, name):
    result = fit(data, cov_type="bootstrap", cov_kwds={"reps": 9, "groups": data.firm})
    result.save(tmp_path / name)
    loaded = EIVResults.load(tmp_path / name)
    assert str(loaded.summary()) == str(result.summary())
    close(loaded.predict(regressors="observed"), result.predict(regressors="observed"))
    assert [each.name for each in tmp_path.iterdir()] == [name]


def test_columns_and_labels_of_any_kind_come_back(data):
    days = pd.to_datetime(data.firm % 3, unit="D")
    data = data.assign(
        period=days.dt.to_period("D"),
        zoned=pd.to_datetime(data.year % 2, unit="D", utc=True),
        band=pd.cut(data.z1, 3),
        code=(data.firm // 20 + 10**18).astype("Int64"),
        flag=(data.z2 > 4).astype("boolean").mask(data.index == 2),
    ).set_index([days, "g"], drop=False)
    result = fit(data, "ols", "y ~ x1 | exog(C(period) + C(zoned) + band + C(code) + flag + g)")
    loaded = pickle.loads(pickle.dumps(result))
    assert loaded.resid.index.equals(result.resid.index)
    same_fit(loaded.model.fit("ols"), result)
    close(
        loaded.predict(data.head()).to_numpy(),
        result.predict(data.head()).to_numpy(),
        equal_nan=True,
    )


def test_results_saved_without_their_rows(data, tmp_path):
    formula = "y ~ x1 | exog(center(w) + g)"
    result = fit(data, "corrected", formula, data.weight, error_sd={"x1": data.sd1})
    result.save(tmp_path / "small", remove_data=True)
    assert (tmp_path / "small").stat().st_size < 8 * len(data)
    loaded = EIVResults.load(tmp_path / "small")
    assert str(loaded.summary()) == str(result.summary())
    for kind in ("true", "observed"):
        predicted = (each.get_prediction(data.head(), regressors=kind) for each in (loaded, result))
        close(*(each.summary_frame() for each in predicted))
    with refused("remove_data=True"):
        loaded.true_values()
    assert len(result.resid) == len(data)


def test_newer_and_damaged_files(data, tmp_path, monkeypatch):
    path, result = tmp_path / "results", fit(data)
    result.save(path)
    whole = path.read_bytes()
    for broken in (
        whole[:-99],
        b"",
        b"text",
        whole[:9000] + b"spoilt" + whole[9006:],
        pickle.dumps(1),
    ):
        path.write_bytes(broken)
        with refused("damaged"):
            EIVResults.load(path)
    with monkeypatch.context() as patch:
        patch.setattr(storage, "FORMAT", 99)
        result.save(path)
    with refused("format 99 by a newer eivreg"):
        EIVResults.load(path)


def test_an_interrupted_save_leaves_the_old_file(data, tmp_path, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    fit(data).save(tmp_path / "results")
    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        fit(data, "ols").save(tmp_path / "results")
    assert EIVResults.load(tmp_path / "results").method == "fuller"
    assert len(list(tmp_path.iterdir())) == 1


def test_a_function_that_cannot_be_restored_spoils_only_what_needs_it(data, monkeypatch):
    result = fit_with_transforms(data)
    payload = pickle.dumps(result)
    monkeypatch.setattr(plain, "_PYTHON", "4.0")
    loaded = pickle.loads(payload)
    assert str(loaded.summary()) == str(result.summary())
    with refused("cannot be restored here"):
        loaded.predict(data.head())


def test_a_pickle_from_dask_carries_no_unused_columns(data):
    frame = dd.from_pandas(data.assign(salary=1234.5678), npartitions=2)
    payload = pickle.dumps(fit(frame))
    assert np.full(2, 1234.5678).tobytes() not in payload
    same_fit(pickle.loads(payload).model.fit("gmm"), fit(data, "gmm"))
