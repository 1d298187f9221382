import numpy as np  # noqa: F401  (statsmodels looks np up in this module)
import pytest
import statsmodels.formula.api as smf
from support import close, fit, make_data, refused

from eivreg import EIV, EIVWarning


def test_an_identifier_in_exog_is_refused_by_name():
    data = make_data(20_000).assign(person=lambda frame: frame.index)
    with refused(r"'C\(person\)' makes 20,000"):
        EIV.from_formula("y ~ x1 | exog(w + C(person))", data)
    with refused(r"'C\(firm\):C\(year\):g' makes 7,200"):
        EIV.from_formula("y ~ x1 | exog(C(firm):C(year):g)", data)


def test_coefficients_come_as_intercept_mismeasured_error_free(data):
    model = EIV.from_formula("y ~ x2 + x1 | iv(z1 + z2) + exog(w + g)", data)
    assert model.exog_names == ["Intercept", "x2", "x1", "w", "g[T.b]", "g[T.c]"]
    assert model.endog_names == "y"


@pytest.mark.parametrize(
    "terms",
    [
        "C(g, Treatment('b')) * w",
        "C(g, Sum) + g:w",
        "C(firm % 3):C(g)",
        "C(g, levels=['c', 'a', 'b'])",
        "bs(w, df=4) + center(z1) + standardize(z2)",
        "cr(w, df=3, constraints='center')",
        "I((w > 0) | (z1 > 5))",
        "I(g.isin(['a', 'b|c'])) + np.maximum(w, 0)",
        "g / w + (z1 + z2) ** 2",
    ],
)
def test_terms_are_patsys(data, terms):
    theirs = smf.ols(f"y ~ x1 + {terms}", data).fit()
    ours = fit(data, "ols", f"y ~ x1 | exog({terms})")
    assert set(ours.params.index) == set(theirs.params.index)
    close(ours.params, theirs.params, 1e-8)


@pytest.mark.filterwarnings("ignore:Identification")
@pytest.mark.parametrize(
    "terms", ["x1 + x2 + x1:x2", "bs(x1, df=4)", "center(x1) + np.exp(x1 / 9)"]
)
def test_higher_moments_warn_of_a_regressor_that_enters_more_than_once(data, terms):
    with pytest.warns(EIVWarning, match="built from the mismeasured 'x1'"):
        fit(data, formula=f"y ~ {terms}")


def test_a_mismeasured_term_built_only_from_error_free_columns_warns(data):
    with pytest.warns(EIVWarning, match="treats terms built from 'x1' as error-free"):
        fit(data, formula="y ~ center(x1) | exog(x1:w)")
    with pytest.warns(EIVWarning, match=r"drop them from iv\(\)"):
        fit(data, formula="y ~ x1 | iv(I(x1**2))")
