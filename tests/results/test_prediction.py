import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support import FITS, close, fit, make_data, refused

from eivreg import EIV, EIVWarning

TERMS = "center(w) * g + bs(t2, df=4) + standardize(z1)"


def test_ols_predicts_as_statsmodels_does(data):
    new = data[data.g != "a"].head(7).drop(columns="y")
    ours = fit(data, "ols", f"y ~ x1 | exog({TERMS})", cov_type="nonrobust").get_prediction(new)
    expected = smf.ols(f"y ~ x1 + {TERMS}", data).fit().get_prediction(new).summary_frame(0.1)
    assert list(ours.summary_frame().columns) == list(expected.columns)
    close(ours.summary_frame(0.1), expected, 1e-8)


def test_one_row_comes_out_for_each_row_in(data):
    result = fit(data, formula=f"y ~ x1 | exog({TERMS})")
    new = data.head(5).astype({"x1": "Float64"}).set_axis(list("aabcd"))
    new.iloc[1, 1], new.iloc[2, 3], new.iloc[3, -1] = pd.NA, np.nan, None
    predicted = result.predict(new)
    assert predicted.index.equals(new.index)
    close(
        predicted.to_numpy(),
        result.fittedvalues.head(5).mask([False, True, True, True, False]),
        equal_nan=True,
    )
    assert result.get_prediction(new).summary_frame().isna().sum().tolist() == [3] * 6
    assert result.predict(new.iloc[:0]).empty
    assert result.predict(new.iloc[[2]]).isna().all()


def test_the_forms_of_new_data(data):
    result = fit(data)
    expected = result.params @ [1, 2, 3, 4]
    row = {"x1": 2, "x2": 3, "w": 4}
    for new in (row, pd.Series(row), pd.DataFrame([row]), [1, 2, 3, 4], np.array([[1, 2, 3, 4]])):
        close(result.predict(new), [expected])
    arrays = EIV(data.y, data[["x1", "x2"]].to_numpy(), np.column_stack([np.ones(1500), data.w]))
    close(arrays.fit().predict([[1, 2, 3, 4]]), [expected])


@pytest.mark.parametrize("name", ["fuller", "corrected", "weighted", "weighted per row"])
def test_each_kind_of_regressor_has_its_own_best_prediction(name):
    result, new = fit(make_data(20_000), **FITS[name]), make_data(20_000, seed=1)
    for kind, other, rows in (
        ("true", "observed", new.assign(x1=new.t1, x2=new.t2)),
        ("observed", "true", new),
    ):
        right, wrong = (result.predict(rows, regressors=each) - new.y for each in (kind, other))
        assert (right**2).mean() < (wrong**2).mean()
        low, high = result.get_prediction(rows, regressors=kind).conf_int(obs=True).T
        close(((low < new.y) & (new.y < high)).mean(), 0.95, 0, 0.01)


def test_a_term_that_depends_on_other_rows_warns(data):
    result = fit(data, formula="y ~ x1 | exog(I(w - w.mean()))")
    with pytest.warns(EIVWarning, match="depends on other rows"):
        result.predict(data.head())


def test_a_variable_of_the_caller_must_be_given_again(data):
    control = data.w.to_numpy()  # noqa: F841
    result = EIV.from_formula("y ~ x1 | exog(control)", data).fit()
    with refused("'control', which is not in the data"):
        result.predict(data)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda new: new.assign(g="d"), "level 'd', which the fit never saw"),
        (lambda new: new.drop(columns="w"), "'w', which is not in the data"),
        (lambda new: new.assign(x1="high"), "must hold numbers"),
        (lambda new: new.assign(x1=np.inf), "is infinite"),
        (lambda new: np.ones((2, 5)), "pass a DataFrame"),
    ],
)
def test_bad_new_data(data, change, message):
    with refused(message):
        fit(data, formula="y ~ x1 | exog(w + g)").predict(change(data.head()))
