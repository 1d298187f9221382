import numpy as np
import pytest
from support import (
    FITS,
    FORMULA,
    OMEGA,
    close,
    fit,
    make_data,
    numerical_covariance,
    quiet,
    refused,
)


def with_replicates(nobs=1500):
    """Three measurements of t1, of which each row has one, two or three."""
    data, random = make_data(nobs), np.random.default_rng(1)
    values = data.t1.to_numpy() + random.normal(size=(3, nobs))
    values[1:][random.random((2, nobs)) < 0.5] = np.nan
    return data.assign(a=values[1], b=values[0], c=values[2])


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (FORMULA, FITS["corrected reliability"]),
        (FORMULA, FITS["corrected per row"]),
        (FORMULA, {"method": "weighted", "error_cov": OMEGA}),
        (FORMULA, FITS["weighted per row"]),
        (FORMULA, {"method": "weighted", "reliability": {"x1": 0.9, "x2": 0.85, "y": 0.8}}),
        ("y ~ replicates(a, b, c) + x2 | exog(w)", {"method": "eve", "error_sd": {"x2": 0.5}}),
        ("y ~ replicates(a, b, c) + replicates(x2, z2.where(w > -1))", {"method": "eve"}),
        ("y ~ replicates(a, b, c) | exog(t2)", {"method": "weighted", "error_sd": {"y": 1.4}}),
    ],
)
@quiet
def test_standard_errors_carry_everything_that_was_estimated(formula, options):
    data = with_replicates(70)

    def estimate(weights):
        return fit(data, formula=formula, weights=weights, **options).params.to_numpy()

    expected = numerical_covariance(estimate, len(data), one_sided=True)
    close(fit(data, formula=formula, cov_type="robust", **options).cov_params(), expected, 1e-5)


def test_two_replicates_are_their_mean_with_half_their_variance():
    data = with_replicates().dropna(subset="a")
    result = fit(data, "corrected", "y ~ replicates(a, b) | exog(w + t2)")
    data = data.assign(mean=(data.a + data.b) / 2)
    errors = {"mean": (data.a - data.b).var() / 4}
    expected = fit(data, "corrected", "y ~ mean | exog(w + t2)", error_cov=errors)
    close(result.params.to_numpy(), expected.params.to_numpy())


def test_ragged_replicates_are_consistent_and_drop_only_empty_rows():
    data = with_replicates(40_000)
    data.loc[0, ["a", "b", "c"]] = np.nan
    result = fit(data, "corrected", "y ~ replicates(a, b, c) | exog(w + t2)")
    assert result.nobs == len(data) - 1
    close(result.params.iloc[1], 1, 0, 0.01)
    close(result.equation_variance, 2, 0.03)


def test_replicates_need_a_row_with_two(data):
    data = data.assign(a=data.x1.where(data.w > 0), b=data.x1.where(data.w <= 0))
    with refused("No row of replicates"):
        fit(data, "corrected", "y ~ replicates(a, b)")
    with refused("described twice"):
        fit(data, "corrected", "y ~ replicates(x1, z1)", error_sd={"replicates(x1, z1)": 1})


@quiet
def test_offsets_between_replicates_change_only_the_intercept():
    data, formula = with_replicates(), "y ~ replicates(a, b, c) | exog(w + t2)"
    # The second reading is kept where it is high, as if it were taken to confirm the first.
    data = data.assign(a=data.a.where(data.t1 > 3))
    base, moved = (fit(each, "corrected", formula) for each in (data, data.eval("a = a - 6")))
    close(moved.params[1:], base.params, 1e-9)
    close(moved.bse[1:], base.bse, 1e-9)
    close(moved.params.iloc[0], base.params.iloc[0] + 2 * base.params.iloc[1])
    close(moved.predict(data.eval("a = a - 6")), base.fittedvalues)


def test_readings_of_one_occasion_may_share_an_error():
    data, random = make_data(20_000), np.random.default_rng(2)
    for visit in "12":
        shared, first, second = 2 * random.normal(size=(3, len(data)))
        data["a" + visit], data["b" + visit] = data.t1 + shared + first, data.t2 + shared + second
    data.loc[::3, "a2"], data.loc[::4, "b1"] = np.nan, np.nan
    result = fit(data, "corrected", "y ~ replicates(a1, a2) + replicates(b1, b2) | exog(w)")
    assert (abs(result.params - [1, 1, -0.5, 0.8]) < 3 * result.bse).all()
    assert result.bse.iloc[1:3].max() < 0.02
