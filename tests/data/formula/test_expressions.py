import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support import close, fit, refused, same_fit

from eivreg import EIV


def test_the_callers_functions_and_variables_work(data):
    def halve(values):
        return values / divisor

    divisor, control = 2, data.w.iloc[::-1]  # noqa: F841
    result = EIV.from_formula("y ~ halve(x1) + I(x2 / divisor) | exog(control)", data).fit()
    close(result.params.to_numpy(), fit(data).params * [1, 2, 2, 1])


def test_np_works_where_it_was_never_imported(data):
    scope = {"EIV": EIV, "data": data}
    model = eval("EIV.from_formula('y ~ x1 | exog(np.exp(w))', data)", scope)
    assert model.exog_names[-1] == "np.exp(w)"


def test_a_column_may_share_its_name_with_a_function(data):
    renamed = data.rename(columns={"y": "C", "x1": "I", "x2": "Q"})
    expected = fit(data, formula="y ~ x1 + x2 | exog(g)")
    same_fit(fit(renamed, formula="C ~ I(I + 0) + Q | exog(C(g))"), expected)


def test_a_lag_refers_to_the_row_before_even_if_that_row_is_dropped(data):
    data.loc[5, "y"] = np.nan
    lagged = fit(data.assign(lag=data.w.shift()), formula="y ~ x1 | exog(lag)")
    same_fit(fit(data, formula="y ~ x1 | exog(w.shift())"), lagged)


@pytest.mark.parametrize("terms", ["matrix[:, 0] + matrix[:, 1]", "data.x1 + data.x2", "I(matrix)"])
def test_columns_of_one_object_of_the_caller_are_different_variables(data, terms):
    matrix = data[["x1", "x2"]].to_numpy()  # noqa: F841
    model = EIV.from_formula(f"y ~ {terms} | exog(w)", data[["y", "w"]])
    same_fit(model.fit(), fit(data))
    same_fit(model.fit("tls"), fit(data, "tls"))


@pytest.mark.parametrize(
    "term",
    [
        "I(w - full.mean())",
        "firm.map(lookup)",
        "lookup.to_numpy()[firm]",
        "C(code.astype(str).str[-1:])",
        "I(code.astype(str).str.len() * w)",
        "I(code & 3)",
        "I(code % 7)",
        "I((code - 10**18) / 2)",
    ],
)
def test_an_expression_means_what_it_means_in_statsmodels(data, term):
    full, lookup = data.w, pd.Series(np.sin(np.arange(5000)))  # noqa: F841
    rows = data[data.w > 0].assign(code=lambda frame: frame.firm + 10**18)
    expected = smf.ols(f"y ~ {term}", rows).fit().params.to_numpy()
    close(EIV.from_formula(f"y ~ {term}", rows).fit("ols").params.to_numpy(), expected)


@pytest.mark.parametrize("dtype", ["int32", "int64", "uint64", "Int64", "int64[pyarrow]", object])
@pytest.mark.parametrize(
    "term",
    [
        "I(n**3)",
        "np.log(n * n * n)",
        "np.power(n, 4)",
        "n.pow(3)",
        "cube(n)",
        "I(n**-1)",
        "I(9 - n)",
    ],
)
def test_integers_never_overflow(data, term, dtype):
    def cube(values):
        return np.log(np.asarray(values) ** 3)

    clean, formula = data.assign(n=(data.firm + 1) * 1e7), f"y ~ x1 | exog({term})"
    whole = clean.astype({"n": "int64"}).astype({"n": dtype})
    same_fit(
        EIV.from_formula(formula, whole).fit("ols"), EIV.from_formula(formula, clean).fit("ols")
    )


def test_a_callers_series_is_aligned_where_it_meets_the_rows(data):
    control = data.w.mask(data.index == 3).iloc[::-1]  # noqa: F841
    for term in ("I(control > 0)", "center(control)", "np.where(control > 0, control, x2)"):
        rows = data.iloc[:1000] if "center" not in term else data
        ours = EIV.from_formula(f"y ~ x1 | exog({term})", rows).fit("ols")
        same_fit(ours, fit(rows.drop(3), "ols", f"y ~ x1 | exog({term.replace('control', 'w')})"))
        with refused("'control', which is not in the data"):
            ours.predict(data.head())
        close(ours.predict(data.head(3).assign(control=data.w)), ours.fittedvalues.head(3))
