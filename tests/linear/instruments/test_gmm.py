import numpy as np
import pandas as pd
import pytest
from support import (
    close,
    fit,
    misfit,
    refused,
)

from eivreg import EIVError
from eivreg._linear.instruments import gmm
from eivreg._linear.lines.weighted import york


@misfit
def test_an_optimiser_that_does_not_converge_says_so(data, monkeypatch):
    monkeypatch.setattr(gmm, "MAX_STEPS", 2)
    with refused("Iterated GMM did not converge"):
        fit(data, "gmm", steps="converge")
    monkeypatch.setattr(york, "MAX_STEPS", 0)
    with refused("did not converge"):
        fit(data, "york", error_sd={"x1": "sd1", "x2": 1, "y": 1})


@pytest.mark.filterwarnings("ignore:Identification")
def test_cue_that_runs_off_says_so():
    random, messages = np.random.default_rng(0), set()
    for _ in range(60):
        data = pd.DataFrame(random.normal(size=(25, 3)), columns=["y", "x1", "x2"])
        try:
            assert np.isfinite(fit(data, "cue", "y ~ x1 + x2").bse).all()
        except EIVError as error:
            messages.add(str(error).split(",")[0])
    assert messages == {"The continuously updated estimator did not converge"}


@pytest.mark.parametrize(("method", "classical"), [("gmm", "2sls"), ("cue", "liml")])
def test_gmm_with_classical_weights(data, method, classical):
    close(fit(data, method, cov_type="nonrobust").params, fit(data, classical).params, 1e-7)
