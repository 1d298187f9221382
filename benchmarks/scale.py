"""Fits on Parquet files through Dask: python benchmarks/scale.py [--rows N] [--folder PATH]

Memory is the peak resident size of a fresh process and all of its workers, Python included.
Exits with 1 if it passes 1.5 GB, or if `fuller`, with clusters or without, takes over 6 times as
long as reading the files once. The 50,000,000 rows take 2.6 GB of temporary disk. With --made, the
partitions are made on the fly instead, and only `fuller` is run.
"""

import argparse
import multiprocessing
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import psutil
from common import FORMULA, MISMEASURED, describe_machine, make_data, print_table
from dask.callbacks import Callback

from eivreg import EIV

FILE_ROWS, LIMIT = 500_000, 1.5e9
ERRORS = dict.fromkeys(MISMEASURED, 2.0)
CASES = {
    "`ols`": {"method": "ols"},
    "`fuller`": {},
    "`fuller`, 10,000 clusters": {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}},
    "`gmm`": {"method": "gmm"},
    "`corrected`": {"method": "corrected", "error_cov": ERRORS},
    "`weighted`": {"method": "weighted", "error_cov": {**ERRORS, "y": 9.0}},
}
HELD = "`fuller`", "`fuller`, 10,000 clusters"


def write(folder, nobs):
    for number, start in enumerate(range(0, nobs, FILE_ROWS)):
        data = make_data(min(FILE_ROWS, nobs - start), seed=number)
        data["firm"] = np.arange(len(data), dtype=np.int32) % 10_000
        data.to_parquet(Path(folder) / f"part.{number}.parquet")


def made(number):
    return make_data(FILE_ROWS, seed=number)


def read(folder):
    start, data = time.perf_counter(), dd.read_parquet(folder)
    assert dask.compute(*(dask.delayed(len)(part) for part in data.to_delayed()))
    return time.perf_counter() - start


def fit(source, options, workers):
    """The source is a folder, or the number of partitions to make."""
    with ExitStack() as stack:
        if workers:
            from distributed import Client

            local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
            stack.enter_context(Client(n_workers=workers, **local))
        passes, start = [], time.perf_counter()
        with Callback(start=passes.append):
            if isinstance(source, int):
                # Without meta, Dask would compute a partition to find it, and that is no pass.
                data = dd.from_map(made, range(source), meta=make_data(1).iloc[:0])
            else:
                data = dd.read_parquet(source)
            result = EIV.from_formula(FORMULA, data).fit(**options)
            str(result.summary())
        elapsed = time.perf_counter() - start
    if result.method != "ols":
        assert (np.abs(result.params - 1) < 5 * result.bse).all(), result.params
    return elapsed, len(passes)


def timed(source, options, workers):
    """The best of two fits, its passes, and the best of the readings in turn with them."""
    if isinstance(source, int):
        return *fit(source, options, workers), None
    runs = [(read(source), fit(source, options, workers)) for _ in range(1 if workers else 2)]
    return *min(each for _, each in runs), min(read(source), *(each for each, _ in runs))


def resident(processes):
    total = 0
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            total += process.memory_info().rss
    return total


def measure(label, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        job, peak = pool.submit(timed, *arguments), 0
        while not job.done():
            peak = max(peak, resident(psutil.Process().children(recursive=True)))
            time.sleep(0.05)
        elapsed, passes, reading = job.result()
    return [
        label,
        f"{elapsed:.0f} s",
        f"{elapsed / reading:.1f}" + " MISSED" * (label in HELD and elapsed > 6 * reading)
        if reading
        else "",
        passes or "",
        f"{peak / 1e9:.2f} GB" + " MISSED" * (peak > LIMIT),
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=50_000_000)
    parser.add_argument("--folder", help="where to put the temporary files")
    parser.add_argument("--made", action="store_true", help="make the partitions on the fly")
    arguments = parser.parse_args()
    describe_machine("dask", "pyarrow")
    if arguments.made:
        rows = [measure("`fuller`, made on the fly", arguments.rows // FILE_ROWS, {}, 0)]
    else:
        with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
            write(folder, arguments.rows)
            rows = [measure(label, folder, given, 0) for label, given in CASES.items()]
            rows.append(measure("`fuller`, two-worker LocalCluster", folder, {}, 2))
    header = [f"{arguments.rows:,} rows", "Time", "Over reading once", "Passes", "Peak memory"]
    print_table(header, rows)
    sys.exit("MISSED" in str(rows))
