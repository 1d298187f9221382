import numpy as np
import pandas as pd
import pytest
from support import (
    NAMES,
    OMEGA,
    close,
    fit,
    refused,
)

import eivreg

VINTAGES = {
    "x": pd.DataFrame([[1, 2, 6], [np.nan, 4, 6], [np.nan, np.nan, 9]]),
    "y": pd.DataFrame([[0, 3, 3], [5, 1, 0], [7, np.nan, 2]]).iloc[::-1, ::-1],
}


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        ("mean", [(14 / 2 + 2) / 2, (6 / 2 - 1) / 2, (6 / 2 + 0.5) / 2]),
        ("latest", [(41 / 2 + 4) / 2, (15 / 2 - 2) / 2, (9 / 2 + 1) / 2]),
        ("pooled", [16 / 3, 5 / 3, 6.5 / 3]),
    ],
)
def test_revision_cov_worked_by_hand(method, expected):
    close(eivreg.revision_cov(VINTAGES, method).to_numpy()[np.triu_indices(2)], expected)


@pytest.mark.parametrize(
    ("vintages", "message"),
    [
        (VINTAGES["x"], "as a dict"),
        ({"x": VINTAGES["x"][[2]]}, "no revisions"),
        ({"x": VINTAGES["x"].set_axis([0, 0, 1])}, "repeat a period"),
        ({"x": VINTAGES["x"].assign(quarter=list("abc"))}, "must hold numbers"),
    ],
)
def test_bad_vintages(vintages, message):
    with refused(message):
        eivreg.revision_cov(vintages)


def test_ols_bias_is_the_gap_between_ols_and_corrected(data):
    corrected = fit(data, "eve", "y ~ x1 + x2", error_cov=OMEGA)
    ols = fit(data, "ols", "y ~ x1 + x2")
    observed, gap = data[NAMES].cov(ddof=0), ols.params - corrected.params
    close(eivreg.ols_bias(corrected.params, observed, OMEGA, observed=True, response="y"), gap)
    close(eivreg.ols_bias(corrected.params, observed - OMEGA, OMEGA, response="y"), gap)
    close(eivreg.ols_bias({"x1": 2}, OMEGA, {"x1": 0.3}), [2 / 1.3 - 2])
    with refused("response="):
        eivreg.ols_bias(corrected.params, observed, OMEGA)
