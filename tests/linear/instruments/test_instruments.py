import numpy as np
import pytest
from support import (
    FORMULA,
    SINGLE,
    close,
    fit,
    higher_moments,
    make_data,
    numerical_covariance,
    quiet,
    refused,
)

from eivreg._data.algebra.moments import Features
from eivreg._data.rows.blocks import Columns, MemoryRows, Origin


@pytest.mark.parametrize("method", ["fuller", "gmm", "cumulant", "pretest"])
@pytest.mark.parametrize(
    ("term", "message"),
    [("g", "is categorical"), ("I(w > 0)", "is categorical"), ("np.sign(w)", "only two values")],
)
def test_higher_moments_refuse_regressors_that_they_would_only_repeat(data, method, term, message):
    with refused(f"{message}.*exog"):
        fit(data, method, f"y ~ x1 + {term}")


def test_a_three_valued_regressor_is_spanned_by_z1_and_z4(data):
    with refused(r"reproduce 'I\(firm % 3\)' exactly"):
        fit(data, formula="y ~ x1 + I(firm % 3)")


@quiet
def test_a_categorical_regressor_can_have_outside_instruments(data):
    data = data.assign(high=np.where(data.t1 > 4, "yes", "no"))
    assert fit(data, "2sls", "y ~ high | iv(z1)").params["high[T.yes]"] > 3


def test_too_few_rows_for_the_instruments(data):
    with refused("14 instruments.*smaller set"):
        fit(data.iloc[:15], instruments="full")


def test_an_instrument_that_repeats_a_regressor_does_not_count(data):
    with refused(r"Too few instruments: 1.*'I\(2 \* w\)' only repeat"):
        fit(data, formula=FORMULA + " + iv(z1 + I(2 * w))")
    result = fit(data, formula=FORMULA + " + iv(z1 + z2 + I(2 * w))")
    assert "repeat others: I(2 * w)" in str(result.summary())


@pytest.mark.parametrize("code", [1e99, 1e200])
def test_an_overflowing_code_for_missing(data, code):
    data.loc[7, "x1"] = code
    with refused("'x1'"):
        fit(data)


@quiet
@pytest.mark.parametrize("instrument", ["z1", "z2", "z3", "z4", "z5", "z6", "z7"])
def test_adjusted_scores_are_the_derivative_in_the_row_weights(instrument):
    data = make_data(50)

    def estimate(weights):
        built = higher_moments(data[["x1"]], data.y, [instrument], weights)
        x = np.column_stack([np.ones(len(data)), data[["x1", "w", "t2"]]])
        z = np.column_stack([x[:, [0, 2, 3]], built]).T * weights
        return np.linalg.solve(z @ x, z @ data.y)

    result = fit(data, "2sls", SINGLE, instruments=[instrument], cov_kwds={"adjusted": True})
    close(result.cov_params(), numerical_covariance(estimate, len(data), 1e-5), 1e-5)
    assert not np.allclose(result.bse, fit(data, "2sls", SINGLE, instruments=[instrument]).bse)


def residuals(values, exact, weights):
    root = np.sqrt(weights)[:, None]
    return values - exact @ np.linalg.lstsq(exact * root, values * root, rcond=None)[0]


@quiet
@pytest.mark.parametrize("instrument", ["z1", "z2", "z3", "z4", "z5", "z6", "z7"])
def test_partialled_instruments_and_their_adjusted_scores(instrument):
    data = make_data(50)
    x = np.column_stack([np.ones(len(data)), data[["x1", "w", "t2"]]])

    def estimate(weights):
        left = residuals(data[["x1", "y"]].to_numpy(), x[:, [0, 2, 3]], weights)
        built = higher_moments(left[:, :1], left[:, 1], [instrument], weights)
        z = np.column_stack([x[:, [0, 2, 3]], built]).T * weights
        return np.linalg.solve(z @ x, z @ data.y)

    options = {"instruments": [instrument], "partialled": True, "cov_kwds": {"adjusted": True}}
    result = fit(data, "2sls", SINGLE, **options)
    close(result.params, estimate(np.ones(50)))
    close(result.cov_params(), numerical_covariance(estimate, len(data), 1e-5), 1e-5)


@pytest.mark.parametrize("options", [{}, {"method": "gmm"}, {"method": "cumulant"}])
def test_short_unbalanced_groups_with_their_dummies(options):
    random = np.random.default_rng(0)
    sizes = random.choice([2, 3, 12], 250)
    firm = np.repeat(np.arange(250), sizes)
    true = sizes[firm] / 2 + random.chisquare(2, len(firm))
    data = {"x": random.normal(true, 1.5), "y": random.normal(true, 0.3), "firm": firm}
    result = fit(data, formula="y ~ x | exog(C(firm))", **options)
    assert abs(result.params["x"] - 1) < 2.5 * result.bse["x"] < 0.2
    close(result.reliability, 1 - 2.25 / data["x"].var(), 0, 0.03)


def test_scores_that_share_a_product_are_those_that_are_computed_alone():
    random = np.random.default_rng(0)
    rows = MemoryRows((Columns.of(random.normal(size=(2, 40_000))),), Origin.none(3), 40_000)
    features = Features(3, products=((1, 1), (2, 2), (3, 1), (5, 1), (6, 2)))
    first, second = (features.products_of(*random.normal(size=(2, 8, 1))) for _ in range(2))
    alone = [rows.collect(scorer) for scorer in (first, second, first)]
    close(
        rows.collect(lambda block: np.vstack([first(block), second(block), first(block)])),
        np.vstack(alone),
        0,
        1e-9,
    )
    values = rows.collect(features)
    close(values[-1], values[1] ** 4 * values[2])
