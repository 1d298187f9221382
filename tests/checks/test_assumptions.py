"""The checks of errors that are shared, skewed or unseen, and what the summary makes of them."""

import re
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from assumptions import DESIGNS, panel, persistent
from support import close, fit, make_data, quiet

from eivreg import EIV, EIVWarning


def verdict(result):
    return " ".join(str(result.summary()).split("===")[0].split()[3:])


@pytest.mark.parametrize("name", DESIGNS)
def test_a_check_fails_where_its_assumption_is_broken_and_only_there(name):
    assert DESIGNS[name](np.random.default_rng(0), False).checks.passed[name]
    with warnings.catch_warnings(record=True, action="always") as caught:
        broken = DESIGNS[name](np.random.default_rng(0), True)
    assert not broken.checks.passed[name]
    assert broken.checks.advice[name] in [str(each.message) for each in caught]
    assert re.search(rf"FAILED \(.*{name}", verdict(broken))


def test_the_verdict_counts_only_what_could_have_failed(data):
    result = fit(data, "corrected", "y ~ x1", error_sd=1)
    assert len(result.checks) > 1
    assert (
        verdict(result) == "Checks: 1 found no fault, which does not prove the assumptions below."
    )
    plain = fit(data, "ols", "y ~ x1", cov_type="nonrobust")
    assert verdict(plain) == "Checks: none could have failed, so the assumptions are untested."


@quiet
def test_the_verdict_names_what_could_not_be_checked():
    y, x = np.random.default_rng(0).normal(size=(2, 500))
    result = fit({"y": x + y, "x": x}, formula="y ~ x")
    assert re.search("Not made: implied reliability.*symmetry of the errors", verdict(result))
    assert "symmetry of the errors" not in result.checks.index
    model = EIV.from_formula("y ~ x1 | absorb(firm)", dd.from_pandas(make_data(), 2))
    assert "Not made: lagged y, shared readings." in verdict(model.fit(error_sd=1))


def firms(shape=(200, 6)):
    random = np.random.default_rng(3)
    true = persistent(random, shape)
    return pd.DataFrame(panel(y=random.normal(true, 0.7), x=random.normal(true, 0.5)))


def test_advice_keeps_the_users_clusters_and_errors():
    data = firms((30, 10)).assign(region=lambda d: np.maximum(d.firm, 15))
    data.loc[data.region == 15, ["x", "y"]] *= [4, 6]
    options = {"error_sd": 0.5, "cov_type": "cluster", "cov_kwds": {"groups": "region"}}
    model = EIV.from_formula("y ~ x", data)
    with pytest.warns(EIVWarning, match="A few clusters") as caught:
        model.fit("corrected", **options)
    call = re.search(r"fit\(.*\)", str(caught[0].message)).group()
    advised = eval(f"model.{call}")
    close(advised.bse, model.fit("corrected", **options | {"cov_type": "HC3"}).bse)
    # One cluster holds most of the leverage, so 15 count as few.
    assert advised.t_test("x").df < 3


@pytest.mark.parametrize("first", ["year", "firm % 2"])
def test_no_default_gives_a_standard_error_of_zero(first):
    data = firms((200, 2)).eval(f"first = {first}")
    model = EIV.from_formula("y ~ x | absorb(first + firm)", data)
    with pytest.warns(EIVWarning, match="HC1"):
        result = model.fit("ols")
    close(result.bse, model.fit("ols", cov_type="HC1").bse)


def test_griliches_and_hausman_raise_no_false_alarm():
    model = EIV.from_formula("y ~ x | absorb(firm + year)", firms())
    for leads in True, False:
        assert model.fit("griliches-hausman", time="year", leads=leads).checks.passed.all()
