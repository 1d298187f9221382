"""Simulated coverage, in brief. benchmarks/inference.py makes the long runs."""

import numpy as np
import pandas as pd
import pytest
from support import FITS, FORMULA, close, fit, make_data, quiet, slow

from eivreg import EIV

TRUTH = np.array([1, 1, -0.5, 0.8])


def covered(result, truth=TRUTH):
    low, high = result.conf_int().to_numpy().T
    return (low < truth) & (truth < high)


@pytest.fixture(scope="module")
def models():
    return [EIV.from_formula(FORMULA, make_data(1000, seed)) for seed in range(500)]


# White's covariance takes their estimated weights as given. docs/coverage.md states the shortfall.
TOO_SHORT = {
    **{name: FITS[name] for name in ("gmm", "cue", "feldstein")},
    "gmm iterated": {"method": "gmm", "steps": 4},
}
CASES = {
    **{name: options for name, options in FITS.items() if name not in ("ols", *TOO_SHORT)},
    "corrected reliability": {
        "method": "corrected",
        "reliability": {"x1": 8.25 / 9.25, "x2": 8.33 / 9.33},
    },
    "corrected nonrobust": {**FITS["corrected"], "cov_type": "nonrobust"},
    "weighted nonrobust": {**FITS["weighted"], "cov_type": "nonrobust"},
    "cumulant": {"method": "cumulant", "max_order": 3},
}


def coverage(models, **options):
    """Of each coefficient. The Monte Carlo error of each is about 0.01."""
    return np.mean([covered(model.fit(**options)) for model in models], axis=0)


@slow
@quiet
@pytest.mark.parametrize("options", CASES.values(), ids=CASES)
def test_the_interval_of_each_coefficient_covers(models, options, brief_search):
    close(coverage(models, **options), 0.95, 0, 0.03)


@slow
@quiet
@pytest.mark.parametrize("options", TOO_SHORT.values(), ids=TOO_SHORT)
def test_estimated_weights_leave_the_intervals_a_little_short(models, options):
    close(coverage(models, **options), 0.92, 0, 0.04)


@slow
@quiet
def test_hc3_mends_the_intervals_of_gmm(models):
    close(coverage(models, method="gmm", cov_type="HC3"), 0.95, 0, 0.03)


@quiet
def test_ols_misses_where_the_default_fit_covers(models):
    assert coverage(models, method="ols")[1] < 0.02
    close(coverage(models), 0.95, 0, 0.03)


@pytest.mark.parametrize(
    ("cov_type", "keywords"), [("cluster", {"groups": "firm"}), ("HAC", {"maxlags": 25})]
)
def test_dependent_rows_need_their_own_covariance(cov_type, keywords):
    random, firm, hits = np.random.default_rng(0), np.arange(1500) // 10, []
    for _ in range(200):
        true = random.chisquare(4, 150)[firm] + random.normal(size=1500)
        y = true + 2 * random.normal(size=150)[firm] + random.normal(size=1500)
        data = pd.DataFrame({"y": y, "x": true + random.normal(size=1500), "firm": firm})
        options = {"method": "corrected", "formula": "y ~ x", "error_cov": {"x": 1}}
        fits = fit(data, **options), fit(data, cov_type=cov_type, cov_kwds=keywords, **options)
        hits.append([covered(each, [0, 1])[1] for each in fits])
    white, right = np.mean(hits, axis=0)
    assert white < 0.7
    assert 0.88 < right < 0.99
