"""Simulated coverage, in brief. benchmarks/inference.py makes the long runs."""

import numpy as np
import pandas as pd
import pytest
from support import FITS, FORMULA, close, fit, make_data, quiet

from eivreg import EIV

TRUTH = np.array([1, 1, -0.5, 0.8])


def covered(result, truth=TRUTH):
    low, high = result.conf_int().to_numpy().T
    return (low < truth) & (truth < high)


@pytest.fixture(scope="module")
def models():
    return [EIV.from_formula(FORMULA, make_data(1000, seed)) for seed in range(120)]


CASES = {
    **{name: options for name, options in FITS.items() if name not in ("ols", "feldstein")},
    "corrected reliability": {
        "method": "corrected",
        "reliability": {"x1": 8.25 / 9.25, "x2": 8.33 / 9.33},
    },
    "gmm iterated": {"method": "gmm", "steps": 4},
    "corrected nonrobust": {**FITS["corrected"], "cov_type": "nonrobust"},
    "weighted nonrobust": {**FITS["weighted"], "cov_type": "nonrobust"},
    "cumulant": {"method": "cumulant", "max_order": 3},
}


@quiet
@pytest.mark.parametrize("options", CASES.values(), ids=CASES)
def test_intervals_cover(models, options, brief_search):
    # Averaged over four coefficients, the Monte Carlo error is about 0.012.
    close(np.mean([covered(model.fit(**options)) for model in models]), 0.95, 0, 0.03)


@quiet
def test_ols_misses_and_feldstein_covers_a_little_less_than_it_says(models):
    assert np.mean([covered(model.fit("ols"))[1] for model in models]) < 0.02
    assert 0.9 < np.mean([covered(model.fit("feldstein")) for model in models]) < 0.96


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
