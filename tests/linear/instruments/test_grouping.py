import numpy as np
import pytest
from support import FORMULA, ORDERS, SINGLE, close, fit, make_data, refused, same_fit


@pytest.mark.parametrize(
    ("options", "nobs", "group"),
    [
        ({"method": "wald"}, 300, 150),
        ({"method": "wald"}, 301, 150),
        ({"method": "bartlett"}, 300, 100),
        ({"method": "bartlett", "tail": 0.27}, 300, 81),
        ({"method": "bartlett", "tail": 0.5}, 300, 150),
    ],
)
def test_the_two_point_formula(options, nobs, group):
    data = make_data(nobs).sort_values("x1")[["x1", "y"]]
    step = data.tail(group).mean() - data.head(group).mean()
    slope = step.y / step.x1
    close(
        fit(data, formula="y ~ x1", **options).params,
        [data.y.mean() - slope * data.x1.mean(), slope],
    )


def test_durbins_estimator_is_iv_on_the_ranks(data):
    data = data.round({"z1": 0})
    expected = fit(data, "2sls", FORMULA + " + iv(z1.rank() + z2.rank())")
    same_fit(fit(data, "rank", order_by=["z1", "z2"]), expected)


@pytest.mark.parametrize("method", ["wald", "bartlett", "rank"])
def test_a_valid_ordering_is_consistent_and_the_observed_one_is_not(method):
    data = make_data(100_000)
    valid, observed = fit(data, method, order_by=ORDERS), fit(data, method)
    close(valid.params, [1, 1, -0.5, 0.8], 0, 0.025)
    assert observed.params["x1"] < 0.9
    assert "grouping is on the observed x1, x2" in str(observed.summary())
    assert "grouping is on the observed" not in str(valid.summary())


def test_naming_the_regressor_as_its_own_ordering_still_warns(data):
    assert "on the observed x1" in str(fit(data, "wald", SINGLE, order_by=-data.x1).summary())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tail": 0}, r"tail must lie in \(0, 0.5\]"),
        ({"tail": 0.6}, r"tail must lie in \(0, 0.5\]"),
        ({"tail": 1e-5}, "group of 'x1' is empty"),
        ({"order_by": np.arange(1500) > 1400}, "bottom group of order_by for 'x1' is empty"),
        ({"order_by": np.ones(1500)}, "ordering is constant"),
        ({"order_by": ["z1", "z2"]}, "2 ordering.* for the 1"),
        ({"order_by": {"w": "z1"}}, "not a mismeasured regressor"),
        ({"order_by": "g"}, "must hold numbers"),
    ],
)
def test_bad_groupings(data, options, message):
    with refused(message):
        fit(data, "bartlett", SINGLE, **options)
