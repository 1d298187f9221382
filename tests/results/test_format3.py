"""Files that eivreg 0.3.0 wrote give what that version gave."""

import io
import json
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import joblib
import pytest
from format3.write import figures, make_data, others, shown, words
from support import close, quiet, same_fit

from eivreg import EIV, GLM, Curve, EIVError, EIVResults, PHReg

pytestmark = quiet
PATH = Path(__file__).parent / "format3/files.zip"
FILES = zipfile.ZipFile(io.BytesIO(PATH.read_bytes()))
EXPECTED, DATA = json.loads(FILES.read("expected.json")), make_data()


@pytest.mark.parametrize("name", EXPECTED["results"])
def test_every_figure_and_word_is_as_it_was(name):
    if name.endswith(("transforms", "vouched", "function")) and sys.version_info[:2] != (3, 11):
        pytest.skip("a function of the caller's is stored as code for Python 3.11")
    result, expected = EIVResults.load(io.BytesIO(FILES.read(name))), EXPECTED["results"][name]
    for each in (result, pickle.loads(pickle.dumps(result))):
        found = figures(each, DATA.head(9))
        for member, values in expected["figures"].items():
            close(found[member], values, 1e-6, 1e-9, equal_nan=True)
        assert words(each) == expected["words"]


@pytest.mark.parametrize("name", EXPECTED["others"])
def test_other_objects(name):
    each = pickle.loads(FILES.read(f"others/{name}"))
    assert shown(each) == shown(pickle.loads(pickle.dumps(each))) == EXPECTED["others"][name]


def test_errors_keep_their_base_classes():
    for name in filter(lambda name: name.endswith("error"), EXPECTED["others"]):
        error = pickle.loads(FILES.read(f"others/{name}"))
        assert isinstance(error, EIVError)
        assert isinstance(error, AttributeError) == (name == "not available error")


def test_a_prediction_loads_in_a_process_that_has_not_imported_eivreg():
    code = (
        "import pickle, sys, zipfile;"
        "stored = zipfile.ZipFile(sys.argv[1]).read('others/glm prediction');"
        "print(pickle.loads(stored).summary_frame().to_numpy().round(6))"
    )
    printed = subprocess.check_output([sys.executable, "-c", code, PATH], text=True)
    assert printed.strip() == EXPECTED["others"]["glm prediction"]


def test_new_pickles_name_only_public_paths():
    for name, each in others(DATA):
        assert b"eivreg._" not in pickle.dumps(each), name
    for name in EXPECTED["results"]:
        if not name.endswith("vouched"):
            assert b"eivreg._" not in pickle.dumps(pickle.loads(FILES.read(name))), name


def test_stored_models_fit_again():
    fresh = {
        "model": EIV.from_formula("y ~ x | exog(center(w) + g)", DATA),
        "glm": GLM.from_formula("sick ~ x | exog(w)", DATA),
        "phreg": PHReg.from_formula("time ~ x", DATA, "died", strata="site"),
        "curve": Curve.from_formula(
            "signal ~ top * np.exp(-rate * dose)", DATA, {"top": 10, "rate": 0.5}
        ),
    }
    for name, model in fresh.items():
        stored = pickle.loads(FILES.read(f"others/{name}"))
        same_fit(stored.fit(error_sd=0.1), model.fit(error_sd=0.1))


def test_joblib():
    expected = EXPECTED["results"]["results/logit naive"]["figures"]["params"]
    close(joblib.load(io.BytesIO(FILES.read("joblib"))).params, expected)
