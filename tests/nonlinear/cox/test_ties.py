"""The bias that `heavy ties` quotes, against the same fit to the times before rounding."""

import numpy as np
import pytest
from support import quiet

from eivreg import EIVWarning, PHReg


def fits(slope, step, ties, **model):
    random = np.random.default_rng(0)
    x, group = random.normal(size=6000), random.integers(3, size=6000)
    times = random.exponential(np.exp(-slope * x))
    return [
        PHReg.from_formula("t ~ x", {"x": x, "t": t, "g": group}, ties=ties, **model).fit("naive")
        for t in (times, np.ceil(times / step))
    ]


@quiet
@pytest.mark.parametrize("strata", [None, "g"])
@pytest.mark.parametrize(
    ("slope", "step", "ties"), [(2, 0.1, "efron"), (0.7, 1, "efron"), (0.7, 0.2, "breslow")]
)
def test_the_quoted_bias_is_most_of_the_real_one(slope, step, ties, strata):
    exact, rounded = fits(slope, step, ties, strata=strata)
    real = (exact.params["x"] - rounded.params["x"]) / rounded.bse["x"]
    assert not rounded.checks.passed["heavy ties"]
    assert 0.55 * real < rounded.checks.statistic["heavy ties"] < 1.1 * real


def test_many_ties_that_do_no_harm_pass():
    exact, rounded = fits(0.3, 0.1, "efron")
    assert abs(exact.params["x"] - rounded.params["x"]) < 0.2 * rounded.bse["x"]
    assert rounded.checks.passed["heavy ties"]


def test_the_bias_of_an_error_free_coefficient_is_found_too():
    random = np.random.default_rng(0)
    x, treated = random.normal(size=2000), random.integers(2, size=2000)
    data = {"x": x, "z": treated, "t": np.ceil(random.exponential(np.exp(-2 * treated)) / 0.3)}
    with pytest.warns(EIVWarning, match="'z' is biased by at least"):
        PHReg.from_formula("t ~ x | exog(z)", data).fit(error_sd=0.4)
