import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from support import close, fit, higher_moments, numerical_covariance, quiet, refused, same_fit

from eivreg import EIVWarning

FORMULA = "y ~ x | exog(w + v) + iv(lewbel(w))"


def heteroskedastic(nobs, strength=0.5):
    random = np.random.default_rng(0)
    w, v = random.normal(size=(2, nobs))
    true = w + np.exp(strength * w) * random.normal(size=nobs)
    columns = {"y": random.normal(true + v), "x": random.normal(true), "z": random.normal(true, 3)}
    return pd.DataFrame({**columns, "w": w, "v": v})


@quiet
def test_the_instruments_and_their_adjusted_scores():
    data = heteroskedastic(50)
    x = np.column_stack([np.ones(50), data[["x", "w", "v"]]])

    def estimate(weights):
        exact = x[:, [0, 2, 3]]
        left = data.x - exact @ np.linalg.solve(
            exact.T * weights @ exact, exact.T * weights @ data.x
        )
        z = (
            np.column_stack([exact, (data.w - np.average(data.w, weights=weights)) * left]).T
            * weights
        )
        return np.linalg.solve(z @ x, z @ data.y)

    result = fit(data, "2sls", FORMULA, cov_kwds={"adjusted": True})
    close(result.params, estimate(np.ones(50)))
    close(result.cov_params(), numerical_covariance(estimate, 50, 1e-5), 1e-5)


def test_beside_other_instruments_and_on_dask():
    data, formula = heteroskedastic(3000), "y ~ x | exog(w + v) + iv(lewbel(w + v) + z)"
    left = fit(data, "ols", "x ~ 1 | exog(w + v)").resid
    built = data.assign(a=(data.w - data.w.mean()) * left, b=(data.v - data.v.mean()) * left)
    built["c"] = higher_moments(data[["x"]], data.y, ["z2"])
    result = fit(data, "gmm", formula, instruments="geary")
    same_fit(result, fit(built, "gmm", "y ~ x | exog(w + v) + iv(a + b + c + z)"))
    assert result.identification_test().df == 4
    same_fit(fit(dd.from_pandas(data, 2), "gmm", formula, instruments="geary"), result)


def test_absorbed_groups_whose_length_is_related_to_z():
    data = heteroskedastic(60_000).sort_values("w", ignore_index=True)
    random = np.random.default_rng(1)
    data["firm"] = np.where(
        data.w > 0, random.integers(1000, size=60_000), 1000 + data.index % 12_000
    )
    result = fit(data, "2sls", FORMULA + " + absorb(firm)")
    assert abs(result.params["x"] - 1) < 3 * result.bse["x"] < 0.05


def test_without_heteroskedasticity_it_warns():
    with pytest.warns(EIVWarning, match="Identification is absent"):
        fit(heteroskedastic(3000, 0), formula=FORMULA)


def test_the_instruments_of_1997_need_no_warning(data):
    terms = "I(center(x1) * center(y)) + I(center(x1)**2) + center(w):center(x1)"
    result = fit(data, "2sls", f"y ~ x1 | exog(w + t2) + iv({terms})")
    assert abs(result.params["x1"] - 1) < 3 * result.bse["x1"]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x | iv(lewbel(w))", "Add it to exog"),
        ("y ~ x | exog(w) + lewbel(w)", r"Write iv\(lewbel"),
        ("y ~ x | exog(w) + iv(lewbel(w):v)", "a term of its own"),
    ],
)
def test_bad_formulas(formula, message):
    with refused(message):
        fit(heteroskedastic(50), formula=formula)
