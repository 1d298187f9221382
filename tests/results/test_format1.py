"""Files that eivreg 0.1.0 wrote give what that version gave."""

import io
import json
import pickle
import sys
import zipfile
from pathlib import Path

import joblib
import pytest
from format1.write import figures, make_data
from support import close, quiet, refused, same_fit

from eivreg import EIV

pytestmark = quiet
FILES = zipfile.ZipFile(io.BytesIO((Path(__file__).parent / "format1/files.zip").read_bytes()))
EXPECTED, DATA = json.loads(FILES.read("expected.json")), make_data()
# These need the rows, which only the version of Dask that stored them can give.
ON_DASK_ROWS = {"observed", "anderson_rubin", "first_stage"}


@pytest.mark.parametrize("name", EXPECTED["results"])
def test_every_figure_is_as_it_was(name):
    if name == "transforms" and sys.version_info[:2] != (3, 11):
        pytest.skip("a function of the caller's is stored as code for Python 3.11")
    result = pickle.loads(FILES.read(f"results/{name}"))
    for each in (result, pickle.loads(pickle.dumps(result))):
        found = figures(each, DATA.head(9))
        for member, expected in EXPECTED["results"][name].items():
            if member in found or "dask" not in name or member not in ON_DASK_ROWS:
                close(found[member], expected, 1e-6, 1e-9, equal_nan=True)
        assert f"{result.params.iloc[-1]:.4f}" in str(each.summary())


@pytest.mark.parametrize("name", EXPECTED["others"])
def test_other_objects(name):
    each = pickle.loads(FILES.read(f"others/{name}"))
    for _ in range(2):
        shown = each.summary_frame().to_numpy().round(6) if name == "prediction" else each
        assert str(shown) == EXPECTED["others"][name]
        each = pickle.loads(pickle.dumps(each))


def test_a_stored_model_fits_by_todays_rules():
    model = pickle.loads(FILES.read("others/model"))
    same_fit(model.fit("gmm"), EIV.from_formula(model.formula, DATA).fit("gmm"))
    # The third digit from the end is that of 1000 now, and was that of 1000.0.
    with refused("is constant"):
        pickle.loads(FILES.read("results/digits")).model.fit("ols")


def test_joblib():
    close(
        joblib.load(io.BytesIO(FILES.read("joblib"))).params,
        EXPECTED["results"]["local minimum"]["params"],
    )
