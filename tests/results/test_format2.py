"""Files that eivreg 0.2.0 wrote give what that version gave."""

import io
import json
import pickle
import sys
import zipfile
from pathlib import Path

import joblib
import pytest
from format2.write import figures, make_data, words
from support import close, quiet, same_fit

from eivreg import EIV, EIVResults

pytestmark = quiet
FILES = zipfile.ZipFile(io.BytesIO((Path(__file__).parent / "format2/files.zip").read_bytes()))
EXPECTED, DATA = json.loads(FILES.read("expected.json")), make_data()
# These need the rows, which only the version of Dask that stored them can give.
ON_DASK_ROWS = {"observed", "anderson_rubin", "first_stage", "robust_ev", "get_prediction"}
ON_DASK_ROWS |= {"scatter", "scatter_interval"}


@pytest.mark.parametrize("name", EXPECTED["results"])
def test_every_figure_and_word_is_as_it_was(name):
    if name.endswith(("transforms", "vouched")) and sys.version_info[:2] != (3, 11):
        pytest.skip("a function of the caller's is stored as code for Python 3.11")
    result, expected = EIVResults.load(io.BytesIO(FILES.read(name))), EXPECTED["results"][name]
    for each in (result, pickle.loads(pickle.dumps(result))):
        found = figures(each, DATA.head(9))
        for member, values in expected["figures"].items():
            if member in found or "dask" not in name or member not in ON_DASK_ROWS:
                close(found[member], values, 1e-6, 1e-9, equal_nan=True)
        assert words(each) == expected["words"]


@pytest.mark.parametrize("name", EXPECTED["others"])
def test_other_objects(name):
    each = pickle.loads(FILES.read(f"others/{name}"))
    shown = each.summary_frame().to_numpy().round(6) if name == "prediction" else each
    assert str(shown) == EXPECTED["others"][name]


def test_a_stored_model_fits_again():
    model = pickle.loads(FILES.read("others/model"))
    same_fit(model.fit("gmm"), EIV.from_formula(model.formula, DATA).fit("gmm"))


def test_joblib():
    expected = EXPECTED["results"]["results/ols"]["figures"]["params"]
    close(joblib.load(io.BytesIO(FILES.read("joblib"))).params, expected)
