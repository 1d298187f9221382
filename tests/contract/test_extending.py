"""The method and the check of docs/development.md, added as that page says."""

import pickle
import re
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pytest
import statsmodels.formula.api as smf
from support import close, make_data, refused

from eivreg import EIV, EIVResults, EIVWarning, compare, plots
from eivreg._engine.checks import making
from eivreg._linear.family import BY_NAME

PAGE = (Path(__file__).parents[2] / "docs/development.md").read_text(encoding="utf-8")
DATA = make_data(600).assign(sick=lambda data: 1 * (data.y > 3))
FORMULA = "sick ~ x1 | exog(w)"


@pytest.fixture
def page():
    names = {}
    for code in re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL):
        exec(code, names)
    return names


@pytest.fixture
def model(page, monkeypatch):
    monkeypatch.setitem(BY_NAME, "logit", page["LOGIT"])
    return EIV.from_formula(FORMULA, DATA)


def peer(**options):
    return smf.logit("sick ~ x1 + w", DATA).fit(disp=0, tol=1e-12, **options)


def test_the_sandwiches_are_those_of_statsmodels(model):
    close(model.fit("logit").params, peer().params)
    close(model.fit("logit").bse, peer(cov_type="HC0").bse, 1e-8)
    for kind, settings in ("cluster", {"groups": DATA.firm}), ("HAC", {"maxlags": 3}):
        options = {"cov_type": kind, "cov_kwds": settings}
        close(model.fit("logit", **options).bse, peer(**options).bse, 1e-8)


@pytest.mark.parametrize("groups", [None, "firm"])
def test_leaving_out_and_resampling_agree(model, groups):
    hc3, jackknife = (
        model.fit("logit", cov_type=kind, cov_kwds={"groups": groups}).bse
        for kind in ("HC3", "jackknife")
    )
    close(hc3, jackknife, 0.02)
    settings = {"groups": groups, "reps": 200, "seed": 0}
    close(model.fit("logit", cov_type="bootstrap", cov_kwds=settings).bse, jackknife, 0.15)


def test_tests_tables_and_dask(model):
    result, expected = model.fit("logit", use_t=False), peer(cov_type="HC0")
    wald = expected.wald_test("x1 = 1, w = 0", scalar=True)
    close(result.wald_test("x1 = 1, w = 0").statistic, wald.statistic, 1e-7)
    assert result.checks.passed["influential rows"]
    assert "Logit" in str(result.summary())
    assert "R-squared" not in str(result.summary())
    table = compare([result, expected]).as_frame()
    close(table.iloc[:, 0], table.iloc[:, 1], 1e-6)
    close(EIV.from_formula(FORMULA, dd.from_pandas(DATA, 2)).fit("logit").bse, result.bse)


@pytest.mark.parametrize("remove_data", [False, True])
def test_storage(model, tmp_path, remove_data):
    result = model.fit("logit")
    result.save(tmp_path / "result", remove_data=remove_data)
    for loaded in EIVResults.load(tmp_path / "result"), pickle.loads(pickle.dumps(result)):
        assert str(loaded.summary()) == str(result.summary())


def test_what_needs_a_linear_regression_says_so(model):
    result = model.fit("logit")
    for member in "resid", "fittedvalues", "rsquared", "reliability", "scatter":
        with refused("needs a linear fit"):
            getattr(result, member)
    for call in result.predict, result.get_prediction, result.true_values:
        with refused("needs a linear fit"):
            call()
    with refused("needs a linear fit"):
        plots.fit(result)
    with refused("cannot take absorb"):
        EIV.from_formula("sick ~ x1 | absorb(g)", DATA).fit("logit")
    with refused("no model of the errors"):
        model.fit("logit", cov_type="nonrobust")


def test_a_check_warns_and_its_advice_is_a_call(page, monkeypatch):
    monkeypatch.setattr(making, "TABLE", (*making.TABLE, page["CHECK"]))
    name, data = "rows for each coefficient", make_data(50)
    assert EIV.from_formula("y ~ x1", data).fit(error_sd=0.5).checks.passed[name]
    with pytest.warns(EIVWarning, match="17 rows for each coefficient.*cov_type='HC3'"):
        result = EIV.from_formula("y ~ x1 | exog(w)", data).fit(error_sd=0.5)
    call = result._fit.answer.checks[name].advice.call(result._fit.solution)
    assert (call.method, call.cov_type, call.options) == ("corrected", "HC3", {"error_sd": 0.5})
    assert np.isnan(result.checks.pvalue[name])
