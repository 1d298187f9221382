import pytest
from support import (
    FITS,
    close,
    fit,
    make_data,
)


@pytest.mark.parametrize("name", ["fuller", "gmm", "cumulant", "rank", "weighted"])
def test_any_consistent_fit_implies_the_reliability(name):
    result = fit(make_data(60_000), **FITS[name])
    close(result.reliability, [8.25 / 9.25, 8.33 / 9.33], 0, 0.015)
    close(result.equation_variance, 0 if name == "weighted" else 2, 0.06)


@pytest.mark.parametrize(
    "name", ["fuller", "cumulant", "corrected", "corrected per row", "weighted"]
)
def test_true_values_are_nearer_the_truth_than_the_observed_ones(data, name):
    estimated = fit(data, **FITS[name]).true_values()
    assert (estimated.x1 - data.t1).var() < 0.8 * (data.x1 - data.t1).var()
