import os

# Each test process has a core to itself, so BLAS threads would only contend.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import gc
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import settings
from support import make_data

from eivreg._data.rows import blocks
from eivreg._data.sample.dask import partitions
from eivreg._engine.checks import running
from eivreg._linear.lines.weighted import york_starts

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile("quick", max_examples=5, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


def pytest_collection_finish():
    # The libraries and the collected tests stay to the end, so the collector need not walk them.
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture
def data():
    return make_data()


@pytest.fixture
def small_blocks(monkeypatch):
    """Blocks of about a thousand rows, so that a few thousand rows cross several boundaries."""
    monkeypatch.setattr(blocks, "_BLOCK_VALUES", 1)


@pytest.fixture
def brief_search(monkeypatch):
    """Few starts for York's fit, for tests that repeat it on data with one clear minimum."""
    monkeypatch.setattr(york_starts, "_BUDGET", 3e5)


@pytest.fixture
def without_guards(monkeypatch):
    """Some guards compare rows with each other, and on Dask the summary says that they cannot."""
    every = running._checks_of
    monkeypatch.setattr(
        running, "_checks_of", lambda fit: [c for c in every(fit) if not c.is_guard]
    )


@pytest.fixture
def reference():
    """Reads data sets whose licences keep them out of the repository."""
    folder = os.environ.get("EIVREG_REFERENCE_DATA")
    if not folder:
        pytest.skip("EIVREG_REFERENCE_DATA does not name the folder of reference data")
    return lambda name, **options: pd.read_csv(next(Path(folder).glob(f"{name}.csv*")), **options)


@pytest.fixture
def passes(monkeypatch):
    """Gains an entry for each pass over a Dask frame."""
    made, original = [], partitions.over_partitions
    monkeypatch.setattr(partitions, "over_partitions", lambda *a: made.append(1) or original(*a))
    return made
