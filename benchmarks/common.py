"""Data, peers and timing shared by the benchmarks."""

import importlib.util
import os
import platform
import sys
import time
import tracemalloc
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd

MISMEASURED, ERROR_FREE = ["x1", "x2", "x3"], ["w1", "w2"]
FORMULA = "y ~ x1 + x2 + x3 | exog(w1 + w2)"


def make_data(nobs, seed=0, mismeasured=3, error_free=2):
    """Chi-squared(4) true regressors with reliability 0.8, related controls, and every slope 1."""
    random = np.random.default_rng(seed)
    true = random.chisquare(4, (mismeasured, nobs))
    exact = random.normal(size=(error_free, nobs))
    exact += (true[np.arange(error_free) % mismeasured] - 4) / 6
    y = 1 + true.sum(axis=0) + exact.sum(axis=0) + 3 * random.normal(size=nobs)
    observed = true + np.sqrt(2) * random.normal(size=true.shape)
    columns = {f"x{j}": column for j, column in enumerate(observed, 1)}
    return pd.DataFrame({"y": y, **columns, **{f"w{j}": w for j, w in enumerate(exact, 1)}})


def hand_built(observed, response=None):
    """z1 and z4, or with the response all of z1 to z7, as a peer's user would build them."""
    x = observed - observed.mean(axis=0)
    xx = x * x
    sxx = xx.mean(axis=0)
    columns = [xx, x * (xx - 3 * sxx)]
    if response is not None:
        y = (response - response.mean())[:, None]
        xy, yy = x * y, y * y
        sxy, syy = xy.mean(axis=0), yy.mean()
        columns += [xy, yy, xx * y - 2 * x * sxy - y * sxx]
        columns += [x * yy - x * syy - 2 * y * sxy, y * (yy - 3 * syy)]
    return np.hstack(columns)


def linearmodels_fuller(data, mismeasured=MISMEASURED, error_free=ERROR_FREE, full=False):
    from linearmodels.iv import IVLIML

    built = hand_built(data[mismeasured].to_numpy(), data["y"].to_numpy() if full else None)
    instruments = pd.DataFrame(built, data.index).add_prefix("z")
    exog = data[error_free].assign(Intercept=1.0)
    return IVLIML(data["y"], exog, data[mismeasured], instruments, fuller=1).fit(cov_type="robust")


def agree(ours, theirs, tolerance=1e-8):
    """Stop unless both sides got the same answer."""
    if isinstance(theirs, pd.Series):
        theirs = theirs[ours.index]
    np.testing.assert_allclose(ours, theirs, rtol=tolerance)


def best_time(function, repeats):
    """The shortest of several runs, and the last result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return min(times), result


def in_turns(rounds, *timed):
    """`best_time` for each pair of a function and its repeats, so that all meet the same load."""
    runs = [[best_time(*each) for each in timed] for _ in range(rounds)]
    return [min(each, key=lambda run: run[0]) for each in zip(*runs, strict=True)]


def ten_times(function, large, small, rounds):
    """Mean times, in turns. A short run is likelier to be lucky, so the best would mislead."""
    turns = [partial(function, data) for data in [large, *[small] * 10]]
    means = np.mean([[best_time(each, 1)[0] for each in turns] for _ in range(rounds)], axis=0)
    return means[0], means[1:].mean()


def peak_memory(function):
    """The most bytes that Python and numpy held at once beyond what they held before."""
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def describe_machine(*packages):
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    versions = ", ".join(f"{name} {version(name)}" for name in ("numpy", "pandas", *packages))
    processor = names[0] if names else platform.processor()
    print(f"{processor}, {os.cpu_count()} cores; Python {platform.python_version()}, {versions}\n")


def print_table(header, rows):
    """As Markdown, ready for the docs."""
    for row in [header, ["---"] * len(header)]:
        print("| " + " | ".join(row) + " |")
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()


@cache
def of_the_tests(name):
    """A module of tests/. It is not imported by name, so its functions reach workers by value."""
    folder = Path(__file__).parents[1] / "tests"
    sys.path.append(str(folder))
    spec = importlib.util.spec_from_file_location(f"tests_{name}", folder / f"{name}.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
