"""The summary's rival explanation of a fit by higher moments."""

import re

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support import close, quiet

from eivreg import EIV

RANDOM = np.random.default_rng(0)
X, U = RANDOM.chisquare(4, (2, 2000))
DATA = pd.DataFrame(
    {"x": 1000 * X + 5000, "u": U, "w": RANDOM.normal(X), "g": np.arange(2000) % 40}
)
DATA["y"] = RANDOM.normal(X + 0.03 * X**2 + U + DATA.w + DATA.g / 10, 2)
DATA["weight"] = RANDOM.uniform(0.5, 2, 2000)


def words(result):
    return " ".join(str(result.summary()).split())


def quoted(result, name):
    """The slopes, and the values at which they are taken."""
    pattern = rf"slope of {name} is (\S+) at its 10th .*?\((\S+)\), and (\S+) .*?\(([^)]+)"
    found = re.search(pattern, words(result))
    return np.array(found.groups(), float).reshape(2, 2).T


@quiet
@pytest.mark.parametrize("method", ["fuller", "gmm", "cumulant", "feldstein"])
@pytest.mark.parametrize("effects", ["", " + absorb(g)"])
@pytest.mark.parametrize("weights", [None, "weight"])
def test_the_quadratic_is_that_of_least_squares(method, effects, weights):
    result = EIV.from_formula(f"y ~ x + u | exog(w){effects}", DATA, weights=weights).fit(method)
    formula = "y ~ x + I(x**2) + u + I(u**2) + w" + " + C(g)" * bool(effects)
    params = smf.wls(formula, DATA, weights=DATA.weight if weights else 1.0).fit().params
    for name in "xu":
        slopes, points = quoted(result, name)
        close(points, DATA[name].quantile([0.1, 0.9]), 0.005)
        close(slopes, params[name] + 2 * params[f"I({name} ** 2)"] * points, 0.006)
    assert "Assumes a linear relation" in words(result)


@quiet
@pytest.mark.parametrize("effects", ["", " | absorb(g)"])
def test_dask_gives_the_same(effects):
    ours, theirs = (
        quoted(EIV.from_formula(f"y ~ u{effects}", frame).fit(), "u")
        for frame in (DATA, dd.from_pandas(DATA, 3))
    )
    close(ours, theirs)


@quiet
def test_methods_with_outside_information_have_no_rival():
    for result in (
        EIV.from_formula("y ~ u", DATA).fit(error_sd=0.5),
        EIV.from_formula("y ~ x | iv(w)", DATA).fit(),
    ):
        assert "Rival" not in words(result)
