import os
import pickle
import sys
from itertools import pairwise

import cloudpickle
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from support import FITS, FORMULA, close, fit, make_data, misfit, quiet, refused, same_fit, slow
from threadpoolctl import threadpool_info, threadpool_limits

from eivreg import EIV, EIVWarning, row_wise
from eivreg._data.sample.dask import partitions
from eivreg._data.sample.dask import passes as one_pass

CATEGORICAL = "y ~ x1 + x2 | exog(np.log(z1 + 3) + g + C(year // 10))"


SUPPORTED = {
    name: options
    for name, options in FITS.items()
    if "order_by" not in options and name != "scatter"
}


def messy():
    """Sorted so that partitions lack levels, with missing values and a run of useless rows."""
    data = make_data(2400).sort_values("g", ascending=False, ignore_index=True)
    for row, name in enumerate(["y", "x1", "g", "weight", "sd1"]):
        data.loc[row * 400, name] = None
    data.loc[1000:1049, "x2"], data.loc[7, "weight"] = np.nan, 0
    return data


def cut(data, edges=(0, 1, 700, 700, 1000, 1050, 2400)):
    parts = [data.iloc[start:stop] for start, stop in pairwise(edges)]
    return dd.from_map(lambda i: parts[i], range(len(parts)), meta=data.iloc[:0])


def same_summary(ours, expected):
    same_fit(ours, expected, 1e-9)
    assert sorted(str(ours.summary()).replace(",", " ").split()) == sorted(
        str(expected.summary()).replace(",", " ").split()
    )


CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}


@pytest.mark.parametrize("name", SUPPORTED)
@misfit
def test_each_method_matches_the_fit_in_memory(name, without_guards):
    data, options = messy(), {"formula": CATEGORICAL, "weights": "weight", **SUPPORTED[name]}
    options["cov_type"] = "robust"
    # Its MSWD fails here, and the advice names a method that Dask lacks.
    (same_fit if name == "weighted per row" else same_summary)(
        fit(cut(data), **options), fit(data, **options)
    )


@pytest.mark.parametrize("name", ["ols", "fuller", "gmm", "corrected", "weighted"])
@pytest.mark.parametrize("groups", ["firm", ["firm", "label"]])
def test_clusters_may_span_partitions_and_blocks(name, groups, small_blocks):
    data = messy().assign(label=lambda frame: frame.year.map("year {}".format))
    options = {**FITS[name], "cov_type": "cluster", "cov_kwds": {"groups": groups}}
    same_summary(fit(cut(data), **options), fit(data, **options))


@pytest.mark.parametrize("count", [1, 3, 20])
def test_any_partitioning_of_parquet(tmp_path, count):
    data = messy().astype({"g": pd.CategoricalDtype(["b", "never", "a", "c"]), "year": "Int16"})
    dd.from_pandas(data, npartitions=count).to_parquet(tmp_path)
    result, expected = (
        fit(frame, formula=CATEGORICAL) for frame in (dd.read_parquet(tmp_path), data)
    )
    same_fit(result, expected)
    for name in ("ev_test", "identification_test", "overid_test"):
        close(getattr(result, name)().statistic, getattr(expected, name)().statistic)
    close(pickle.loads(pickle.dumps(result)).predict(data.head()), expected.predict(data.head()))


@quiet
def test_replicates_and_a_far_origin():
    data = messy().assign(
        y=lambda frame: frame.y + 1e6, again=lambda frame: frame.z1.mask(frame.w > 0)
    )
    options = {"method": "corrected", "formula": "y ~ replicates(x1, again) | exog(w)"}
    same_fit(fit(cut(data), **options), fit(data, **options))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "wald"}, "cannot run on a Dask"),
        ({"cov_type": "HAC"}, "cannot run on a Dask"),
        ({"cov_type": "bootstrap"}, "cannot run on a Dask"),
        ({"cov_type": "jackknife"}, "cannot run on a Dask"),
        (
            {"cov_type": "cluster", "cov_kwds": {"groups": np.ones(2400)}},
            "name of one of its columns",
        ),
        ({"cov_type": "cluster", "cov_kwds": {"groups": "frim"}}, "Did you mean 'firm'"),
    ],
)
def test_what_cannot_run_refuses_before_any_pass(passes, options, message):
    model = EIV.from_formula(FORMULA, cut(messy()))
    passes.clear()
    with refused(message):
        model.fit(**options)
    assert not passes


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("center(w)", "learns from all rows"),
        ("I(w - w.mean())", "depends on other rows"),
        ("w.shift()", "depends on other rows"),
        ("I(w > w.median())", "depends on other rows"),
        ("pd.qcut(w, 3)", "depends on other rows"),
        ("w.shift(100)", "not known to work row by row"),
        ("I(w - w.groupby(firm).transform('mean'))", "not known to work row by row"),
        ("I(weight - weight.min())", "depends on other rows"),
        ("I((day - day.min()).dt.days)", "depends on other rows"),
        ("I(pd.factorize(g)[0])", "depends on other rows"),
        ("C(firm):C(year):g", r"'C\(firm\):C\(year\):g' makes"),
        ("I(1 / (firm - 3))", "is infinite"),
        ("wieght", "Did you mean"),
    ],
)
def test_formulas_that_partitions_cannot_serve(terms, message):
    # No partition is tiny: in one row qcut fails by itself, and either error could come first.
    frame = cut(messy().assign(day=pd.Timestamp(0)), (0, 1200, 2400))
    with refused(message):
        EIV.from_formula(f"y ~ x1 | exog({terms})", frame)


def test_a_function_of_the_callers_warns_until_it_is_vouched_for():
    def halve(values):
        return values / 2

    def demean(values):
        return values - values.mean()

    frame, vouched = cut(messy(), (0, 1200, 2400)), row_wise(halve)  # noqa: F841
    with pytest.warns(EIVWarning, match="eivreg.row_wise"):
        warned = EIV.from_formula("y ~ x1 | exog(halve(w))", frame)
    same_fit(EIV.from_formula("y ~ x1 | exog(vouched(w))", frame).fit("ols"), warned.fit("ols"))
    with refused("depends on other rows"):
        EIV.from_formula("y ~ x1 | exog(I(vouched(w) / w.mean()))", frame)
    with pytest.warns(EIVWarning), refused("depends on other rows than its own"):
        EIV.from_formula("y ~ x1 | exog(demean(w))", frame)


def test_integer_column_labels():
    data = make_data()[["y", "x1"]].set_axis([0, 1], axis=1)
    same_fit(*(fit(each, "ols", "`0` ~ `1`") for each in (dd.from_pandas(data, 3), data)))


def test_a_text_term_in_a_partition_without_text():
    data = make_data().astype({"g": object})
    data.loc[:499, "g"] = None
    formula = "y ~ x1 | exog(g.str.upper())"
    same_fit(fit(cut(data, (0, 500, 1500)), "ols", formula), fit(data, "ols", formula))


def test_rows_are_never_collected():
    result = fit(cut(messy()))
    for name in ("resid", "fittedvalues"):
        with refused("cannot run on a Dask"):
            getattr(result, name)


def test_a_frame_that_changes_between_passes_is_refused():
    data = make_data()
    frame = dd.from_map(lambda _: data.iloc[: len(data) - next(shrink)], [0], meta=data.iloc[:0])
    shrink = iter(range(100))
    with refused("same rows each time"):
        fit(frame)


def test_a_frame_whose_values_change_is_refused():
    data, shifts = make_data(), iter(range(100))
    frame = dd.from_map(lambda _: data.assign(y=data.y + next(shifts)), [0], meta=data.iloc[:0])
    with refused("other values than when the model was built"):
        fit(frame)


def test_the_rows_may_come_in_another_order_each_time():
    data, seeds = make_data(), iter(range(100))
    frame = dd.from_map(
        lambda _: data.sample(frac=1, random_state=next(seeds)), [0], meta=data.iloc[:0]
    )
    same_fit(fit(frame), fit(data))


@pytest.mark.parametrize("instruments", ["reduced", "durbin", "full"])
@pytest.mark.parametrize("by", ["x1", "late"])
def test_the_first_sums_reach_a_common_origin(instruments, by):
    data = messy().assign(late=np.arange(2400.0) // 2000, x1=lambda frame: 1e-9 * (frame.x1 + 1e4))
    data = data.sort_values(by, ignore_index=True)
    options = {
        "formula": "y ~ x1 + x2 | exog(late)",
        "weights": "weight",
        "instruments": instruments,
    }
    same_summary(fit(cut(data), **options), fit(data, **options))


def test_values_are_counted_across_partitions():
    steps = np.repeat([0.0, 1, 5], [700, 1000, 700])
    data = make_data(2400).assign(three=steps, two=np.minimum(steps, 1))
    with refused("only two values"):
        fit(cut(data), formula="y ~ two")
    with refused("too few distinct values"):
        fit(cut(data), formula="y ~ three")


def test_powers_that_overflow_stop_only_the_fits_that_need_them():
    data = make_data(5000)
    data.loc[1, "x1"] = 1e99
    model = EIV.from_formula("y ~ x1", dd.from_pandas(data, 1))
    close(model.fit("ols").params, fit(data, "ols", "y ~ x1").params)
    with refused("powers overflow"), np.errstate(all="ignore"):
        model.fit("fuller")


@pytest.mark.parametrize(
    ("name", "to_fit"),
    [("ols", 1), ("corrected", 1), ("weighted", 1), ("fuller", 1), ("gmm", 2), ("cumulant", 2)],
)
def test_the_documented_number_of_passes(passes, name, to_fit):
    model = EIV.from_formula(FORMULA, dd.from_pandas(make_data(), npartitions=2))
    assert len(passes) == 1
    model.fit(**FITS[name]).summary()
    assert len(passes) == 1 + to_fit


@pytest.mark.parametrize("name", SUPPORTED)
def test_workers_are_sent_no_rows_but_their_own(monkeypatch, name):
    sizes, original = [], partitions.over_partitions

    def measured(frame, function):
        sizes.append(len(cloudpickle.dumps(function)))
        return original(frame, function)

    monkeypatch.setattr(partitions, "over_partitions", measured)
    fit(dd.from_pandas(make_data(20_000), npartitions=1), **FITS[name])
    assert max(sizes) < 100_000


@slow
def test_two_workers_of_which_one_dies_mid_fit(tmp_path):
    data, fatal = messy(), tmp_path / "fatal"

    def read(number):
        # The first worker to reach this partition dies in it, and its nanny starts another.
        if number == 5 and fatal.exists():
            fatal.unlink()
            os._exit(1)
        return data.iloc[number * 300 : (number + 1) * 300]

    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        frame = dd.from_map(read, range(8), meta=data.iloc[:0])
        model = EIV.from_formula(CATEGORICAL, frame, weights="weight")
        before = set(client.nthreads())
        fatal.touch()
        result = model.fit("gmm", **CLUSTERED)
        assert len(before - set(client.nthreads())) == 1
        persisted = fit(dd.from_pandas(data, npartitions=2).persist())
    same_summary(result, fit(data, "gmm", CATEGORICAL, "weight", **CLUSTERED))
    same_summary(persisted, fit(data))
    with refused("client .* has closed"):
        persisted.model.fit("ols")


@pytest.mark.parametrize("name", ["y", "x1", "weight", "g", "firm", "year", "sd1"])
def test_any_input_that_is_shuffled_between_passes_is_noticed(name):
    frames = [make_data()]
    frame = dd.from_map(lambda _: frames[-1], [name], meta=frames[0].iloc[:0])
    model = EIV.from_formula("y ~ x1 | exog(g) + absorb(firm)", frame, weights="weight")
    options = {"error_sd": "sd1", "cov_type": "cluster", "cov_kwds": {"groups": "year"}}
    model.fit(**options)
    frames.append(frames[0].assign(**{name: np.roll(frames[0][name], 1)}))
    with refused("other values than when the model was built"):
        model.fit(**options)


def test_overlapping_passes_leave_the_blas_threads_as_they_were():
    def threads():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    one_pass._thread_pools.cache_clear()
    with threadpool_limits(2, "blas"):
        first, second = one_pass._one_blas_thread(), one_pass._one_blas_thread()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert threads() == {1}
        second.__exit__(None, None, None)
        assert threads() == {2}


def test_dask_works_without_threadpoolctl(monkeypatch, data):
    one_pass._thread_pools.cache_clear()
    monkeypatch.setitem(sys.modules, "threadpoolctl", None)
    same_fit(fit(dd.from_pandas(data, 2)), fit(data))
