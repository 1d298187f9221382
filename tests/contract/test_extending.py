"""The family of docs/development.md gets all that the page promises."""

import pickle
import re
import sys
from pathlib import Path
from types import ModuleType

import dask.dataframe as dd
import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from support import close, make_data, refused

from eivreg import EIVError, EIVWarning, compare
from eivreg._engine.equations.roots import NoMaximumError, NoRootError

PAGE = (Path(__file__).parents[2] / "docs/development.md").read_text(encoding="utf-8")
DATA = make_data(600).assign(cost=lambda data: np.exp(data.y / 5))
FORMULA = "cost ~ x1 | exog(w)"


@pytest.fixture
def page(monkeypatch):
    """The page's code as a module, in which pickle can find its classes."""
    module = ModuleType("gamma_family")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    (code,) = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)
    exec(code, vars(module))
    return module


@pytest.fixture
def model(page):
    return page.Gamma.from_formula(FORMULA, DATA)


def peer(weights=None, **options):
    family = sm.families.Gamma(sm.families.links.Log())
    model = smf.glm("cost ~ x1 + w", DATA, family=family, var_weights=weights)
    return model.fit(method="newton", tol=1e-13, **options)


def test_the_sandwiches_are_those_of_statsmodels(model):
    close(model.fit().params, peer().params, 1e-7)
    close(model.fit().bse, peer(cov_type="HC0").bse, 1e-7)
    for kind, settings in ("cluster", {"groups": DATA.firm}), ("HAC", {"maxlags": 3}):
        options = {"cov_type": kind, "cov_kwds": settings}
        close(model.fit(**options).bse, peer(**options).bse, 1e-7)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_units_do_not_matter(page, model, unit):
    result = page.Gamma.from_formula(FORMULA, DATA.assign(x1=(DATA.x1 + 50) * unit)).fit()
    close(result.bse["x1"] * unit, model.fit().bse["x1"], 1e-7)


def test_a_failed_search_pickles_as_a_public_error():
    for error in NoRootError(0.5), NoMaximumError(np.ones(2), False):
        loaded = pickle.loads(pickle.dumps(error))
        assert (type(loaded), str(loaded)) == (EIVError, str(error))


def test_weights(page):
    result = page.Gamma.from_formula(FORMULA, DATA, weights="weight").fit()
    close(result.params, peer(DATA.weight).params, 1e-7)


@pytest.mark.parametrize("groups", [None, "firm"])
def test_leaving_out_and_resampling_agree(model, groups):
    hc3, jackknife = (
        model.fit(cov_type=kind, cov_kwds={"groups": groups}).bse for kind in ("HC3", "jackknife")
    )
    close(hc3, jackknife, 0.02)
    settings = {"groups": groups, "reps": 200, "seed": 0}
    close(model.fit(cov_type="bootstrap", cov_kwds=settings).bse, jackknife, 0.15)


def test_tests_tables_and_dask(page, model):
    result, expected = model.fit(use_t=False), peer(cov_type="HC0")
    wald = expected.wald_test("x1 = 1, w = 0", scalar=True)
    close(result.wald_test("x1 = 1, w = 0").statistic, wald.statistic, 1e-6)
    assert result.checks.passed["influential rows"]
    assert "Gamma Results" in str(result.summary())
    assert "R-squared" not in str(result.summary())
    table = compare([result, expected]).as_frame().drop("Zero-sum test")
    close(table.iloc[:, 0], table.iloc[:, 1], 1e-6, 1e-12)
    close(page.Gamma.from_formula(FORMULA, dd.from_pandas(DATA, 2)).fit().bse, result.bse, 1e-7)


@pytest.mark.parametrize("remove_data", [False, True])
def test_storage(page, model, tmp_path, remove_data):
    result = model.fit()
    result.save(tmp_path / "result", remove_data=remove_data)
    for loaded in page.GammaResults.load(tmp_path / "result"), pickle.loads(pickle.dumps(result)):
        assert str(loaded.summary()) == str(result.summary())


def test_what_the_family_cannot_do_is_refused(page, model):
    with refused("must be positive"):
        page.Gamma.from_formula("y ~ x1", DATA)
    with refused("must be positive"):
        page.Gamma.from_formula("y ~ x1", DATA.assign(y=np.where(DATA.y > 5, "a", "b")))
    with refused("no instruments"):
        page.Gamma.from_formula("cost ~ x1 | iv(w)", DATA)
    with refused("cannot take absorb"):
        page.Gamma.from_formula("cost ~ x1 | absorb(g)", DATA).fit()
    with refused("dispersion is not estimated"):
        model.fit(cov_type="nonrobust")
    with refused("Unknown method 'fuller'"):
        model.fit("fuller")


def test_a_check_warns_and_its_advice_is_a_call(page):
    name, data = "rows for each coefficient", DATA.head(50)
    assert page.Gamma.from_formula("cost ~ x1", data).fit().checks.passed[name]
    model = page.Gamma.from_formula(FORMULA, data)
    with pytest.warns(EIVWarning, match="17 rows for each coefficient.*cov_type='HC3'"):
        result = model.fit()
    call = result._fit.answer.checks[name].advice.call(result._fit.solution)
    assert name not in model.fit(**call.arguments).checks.index
    assert np.isnan(result.checks.pvalue[name])
