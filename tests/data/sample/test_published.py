import numpy as np
import pytest
from support import (
    FITS,
    FORMULA,
    NAMES,
    OMEGA,
    close,
    fit,
    refused,
    same_fit,
)

from eivreg import EIV


@pytest.mark.parametrize(
    "method", ["ols", "corrected", "weighted", "2sls", "liml", "fuller", "feldstein", "pretest"]
)
def test_a_covariance_table_gives_what_the_rows_give(data, method):
    formula, numbers = FORMULA + " + iv(z1 + z2 + z3)", data.drop(columns="g")
    options = {"error_cov": OMEGA} if method in ("corrected", "weighted") else {}
    expected = fit(data, method, formula, cov_type="nonrobust", **options)
    model = EIV.from_cov(formula, numbers.cov(), len(data), means=numbers.mean())
    result = model.fit(method, **options)
    same_fit(result, expected)
    assert str(result.summary().tables[-1]) == str(expected.summary().tables[-1])
    close(result.predict(data), expected.fittedvalues)


def test_a_table_of_partialled_variables(data):
    controls, values = np.column_stack([np.ones(len(data)), data.w]), data[NAMES]
    residuals = values - controls @ np.linalg.lstsq(controls, values, rcond=None)[0]
    model = EIV.from_cov("y ~ x1 + x2", residuals.cov(), len(data), n_partialled=1)
    result = model.fit("corrected", error_cov=OMEGA)
    expected = fit(data, "corrected", error_cov=OMEGA, cov_type="nonrobust")
    assert list(result.params.index) == ["x1", "x2"]
    close(result.bse, expected.bse)
    assert result.df_resid == expected.df_resid


@pytest.mark.parametrize(
    "options",
    [
        *({"method": method} for method in ["fuller", "gmm", "cue", "cumulant", "wald", "rank"]),
        {"method": "ols", "cov_type": "robust"},
        {"method": "ols", "cov_type": "bootstrap"},
        FITS["corrected per row"],
    ],
)
def test_a_covariance_table_refuses_what_needs_rows(data, options):
    with refused("needs the rows.*from_formula"):
        EIV.from_cov("y ~ x1 + x2", data[NAMES].cov(), len(data)).fit(**options)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"formula": "y ~ np.log(x1)"}, "not in the covariance table"),
        ({"formula": "y ~ x1 - 1"}, "needs the means"),
        ({"cov": OMEGA.to_numpy()}, "labelled"),
        ({"cov": OMEGA.where(np.tri(3) > 0)}, "both triangles"),
        ({"cov": OMEGA - 0.49 * np.eye(3)}, "not positive semi-definite"),
        ({"means": {"y": 1}}, "no value for 'x1'"),
        ({"nobs": 2.5}, "whole number"),
    ],
)
def test_bad_tables(changes, message):
    with refused(message):
        EIV.from_cov(**{"formula": "y ~ x1", "cov": OMEGA, "nobs": 50, **changes})
