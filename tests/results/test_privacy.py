"""A file holds the columns that are used, and with remove_data=True none; or `save` says why."""

import gzip
import io
import threading

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from support import close, make_data, refused

from eivreg import EIV, EIVResults, EIVWarning

DATA = make_data(300).assign(secret=np.random.default_rng(9).normal(size=300))
NEW = DATA.head(7)


def saved(result, **options):
    result.save(file := io.BytesIO(), **options)
    return file.getvalue()


def loaded(stored):
    return EIVResults.load(io.BytesIO(stored))


def holds(stored, name):
    return any(value.tobytes() in stored for value in DATA[name].to_numpy())


def fit(term, data=DATA, **names):
    return eval(
        "EIV.from_formula(formula, data)",
        {**globals(), **locals(), **names, "formula": f"y ~ x1 | exog({term})"},
    ).fit("ols")


SOURCES = {
    "frame": DATA,
    "shorter frame": DATA[:100],
    "dict": {name: DATA[name].to_numpy() for name in DATA},
    "dict of lists": DATA.to_dict("list"),
    "records": DATA[["w", "secret"]].to_records(index=False).view(np.ndarray),
    "polars": pl.DataFrame({name: DATA[name].to_numpy() for name in ("w", "secret")}),
    "arrow": pa.table(DATA[["w", "secret"]]),
}


@pytest.mark.parametrize("source", SOURCES.values(), ids=SOURCES)
def test_a_term_keeps_only_what_it_computes_from_your_frame(source):
    result = fit("I(z1 - np.mean(np.array(other['w'])))", other=source)
    for remove_data in False, True:
        stored = saved(result, remove_data=remove_data)
        assert not holds(stored, "secret")
        assert not holds(stored, "w")
        close(loaded(stored).predict(NEW), result.predict(NEW))
    close(loaded(saved(loaded(saved(result)))).resid, result.resid)


@pytest.mark.parametrize("source", SOURCES.values(), ids=SOURCES)
@pytest.mark.filterwarnings("ignore:.*computed afresh")
def test_a_function_keeps_only_the_columns_that_it_reads(source):
    result = fit("centred(w)", centred=lambda secret: secret - np.array(source["w"]).mean())
    stored = saved(result)
    assert not holds(stored, "secret")
    close(loaded(stored).resid, result.resid)
    with pytest.warns(EIVWarning, match="'centred' holds rows of the data"):
        stored = saved(result, remove_data=True)
    assert not holds(stored, "w")
    assert str(loaded(stored).summary()) == str(result.summary())
    with refused("remove_data=True left out 'centred'"):
        loaded(stored).predict(NEW)


@pytest.mark.filterwarnings("ignore:.*computed afresh")
def test_what_only_new_data_would_need_stays():
    limits = pd.DataFrame({"low": [-50.0], "high": [50.0]})
    rates = {"a": np.ones(3), "b": np.arange(3.0), "c": np.full(3, 5.0), "new": np.full(3, 9.0)}
    functions = {
        "clipped": lambda values: values.clip(limits.low[0], limits.high[0]),
        "within": lambda values: values.clip(DATA.w.min(), DATA.w.max()),
        "rate": lambda groups: np.array([rates.get(a, [0])[-1] for a in groups]),
    }
    new = NEW.assign(w=99.0, g="new")
    for term in "clipped(w)", "within(w)", "rate(g)":
        result = fit(term, **functions)
        close(loaded(saved(result)).predict(new), result.predict(new))


OPAQUE = {
    "records": DATA.to_dict("records"),
    "nested": DATA.to_dict(),
    "matrix": DATA[["w", "secret"]].to_numpy(),
    "objects": DATA.to_numpy(),
    "index": DATA.set_index("secret").w,
}


@pytest.mark.parametrize("source", OPAQUE.values(), ids=OPAQUE)
def test_columns_that_cannot_be_taken_out_are_named(source):
    result = fit("shifted(w)", shifted=eval("lambda values: values + len(own)", {"own": source}))
    with pytest.warns(EIVWarning, match="holds the columns .*'secret'"):
        saved(result)
    with pytest.warns(EIVWarning, match="holds rows of the data"):
        stored = saved(result, remove_data=True)
    assert len(stored) < 8 * 3 * len(DATA)


def test_other_objects_of_pandas_and_edited_frames_are_named():
    groups, other = DATA.groupby("g"), DATA.rename(columns={"g": "name"})
    with pytest.warns(EIVWarning, match="GroupBy"):
        saved(fit("mean(g)", mean=lambda labels: labels.map(groups.w.mean()).astype(float)))
    result = fit("centred(w)", centred=lambda values: values - other.w.mean() - len(other["name"]))
    with pytest.warns(EIVWarning, match="holds rows"):
        saved(result, remove_data=True)
    other["w"] += 1
    with pytest.warns(EIVWarning, match="no longer give the values"):
        saved(result)


def test_a_function_that_counts_the_columns():
    other = DATA[["secret", "w"]]
    result = fit("centred(w)", centred=lambda values: values - other.iloc[:, 1].mean())
    stored = saved(result)
    assert not holds(stored, "secret")
    close(loaded(stored).resid, result.resid)


@pytest.mark.filterwarnings("ignore:.*computed afresh")
@pytest.mark.parametrize("length", [60, 300, 5000])
def test_a_lookup_table_stays_whatever_its_length(length):
    lookup = pd.Series(np.random.default_rng(77).normal(size=length))
    table = pd.DataFrame({"size": lookup, "secret": np.resize(DATA.secret, length)})
    for term in "firm.map(lookup)", "lookup.values[firm]", "table.loc[firm, 'size'].values":
        result = fit(term, lookup=lookup, table=table)
        stored = saved(result, remove_data=True)
        assert not holds(stored, "secret")
        close(loaded(stored).predict(NEW), result.predict(NEW))


def test_a_table_inside_a_function_is_named():
    lookup = pd.Series(np.arange(60.0) % 7)
    result = fit("size(firm)", size=lambda firm: firm.map(lookup))
    with pytest.warns(EIVWarning, match="'size' holds a table of 60 rows"):
        stored = saved(result, remove_data=True)
    close(loaded(stored).predict(NEW), result.predict(NEW))


def test_rows_that_a_term_pairs_with_the_sample_or_searches():
    for term in "I(z1 - other.w)", "np.searchsorted(np.sort(other.w), w)":
        result = fit(term, other=DATA)
        stored = saved(result)
        assert not holds(stored, "secret")
        close(loaded(stored).resid, result.resid)
        with pytest.warns(EIVWarning, match="holds rows of the data"):
            assert not holds(saved(result, remove_data=True), "w")
    result = fit("np.roll(v, 1)", v=DATA.secret.to_numpy())
    stored = saved(result, remove_data=True)
    assert not holds(stored, "secret")
    with refused("names 'v'"):
        loaded(stored).predict(NEW)


def test_a_function_that_cannot_be_stored_is_named():
    lock = threading.Lock()
    result = fit("guarded(w)", guarded=lambda values: lock and values)
    with pytest.warns(EIVWarning, match="'guarded' cannot be stored"):
        stored = saved(result)
    assert str(loaded(stored).summary()) == str(result.summary())
    with refused("'guarded' could not be stored"):
        loaded(stored).predict(NEW)


def test_a_dask_frame_keeps_its_used_columns_or_the_tasks_that_read_them(tmp_path):
    frame = dd.from_pandas(DATA, 2)
    DATA.to_parquet(tmp_path / "data")
    for each in frame.query("z1 > 0"), frame.persist(), dd.read_parquet(tmp_path / "data"):
        result = fit("w", each)
        stored = saved(result)
        assert not holds(stored, "secret")
        close(loaded(stored).model.fit("ols").params, result.params)
    # Its statistics hold each column's ends, and no more.
    assert sum(value.tobytes() in stored for value in DATA.w.to_numpy()) <= 2


def test_per_row_options_from_polars_survive():
    sd = pl.DataFrame({"sd": DATA.sd1.to_numpy()})
    result = EIV.from_formula("y ~ x1", DATA).fit(error_sd={"x1": sd})
    close(loaded(saved(result)).true_values(), result.true_values())


def test_what_needs_the_rows_says_so():
    result = EIV.from_formula("y ~ x1", DATA).fit("scatter", error_sd={"x1": DATA.sd1})
    with refused("remove_data=True"):
        loaded(saved(result, remove_data=True)).scatter_interval()


def test_a_name_in_gz_is_compressed_and_any_compressed_file_opens(tmp_path):
    result = fit("w")
    result.save(tmp_path / "result.gz")
    assert gzip.decompress((tmp_path / "result.gz").read_bytes()) == saved(result)
    (tmp_path / "plain.gz").write_bytes(saved(result))
    (tmp_path / "packed").write_bytes(packed := gzip.compress(saved(result)))
    for source in *tmp_path.iterdir(), io.BytesIO(packed):
        close(EIVResults.load(source).resid, result.resid)
    with refused("damaged"):
        loaded(packed[:-9])
