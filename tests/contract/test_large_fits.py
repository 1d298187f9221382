"""A large fit makes every check on all of its rows, and warns at once."""

import warnings

import numpy as np
import pytest
from support import says

from eivreg import EIV

SIZE = 250_000


def fitted(formula, data, method=None):
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = EIV.from_formula(formula, data).fit(method)
    return result, [str(each.message) for each in caught]


def design(shape=4, skewed=0.0, uneven=0.0, outlier=0.0):
    random = np.random.default_rng(0)
    control, true = random.integers(2, size=SIZE), random.chisquare(shape, SIZE) / shape**0.5
    true += 3 * uneven * control
    error = (0.7 + uneven * control) * random.normal(size=SIZE) + skewed * random.chisquare(1, SIZE)
    error[1234] += outlier
    return {"y": random.normal(true), "x": true + error, "w": control}


@pytest.mark.parametrize(
    ("fault", "check"),
    [
        ({"shape": 1e6}, "identification"),
        ({"skewed": 1}, "overidentification (J)"),
        ({"uneven": 0.1}, "agreement with partialled instruments"),
        ({"outlier": 1000}, "influential rows"),
    ],
)
def test_a_failed_check_warns_at_once(fault, check):
    result, raised = fitted("y ~ x | exog(w)", design(**fault))
    assert not result.checks.passed[check]
    (warning,) = raised
    assert all(says(warning, each) for each in result.checks.advice[~result.checks.passed])


def test_ten_codes_for_missing_among_many_rows_are_noticed():
    random = np.random.default_rng(5)
    z = random.normal(size=SIZE)
    x, y = random.normal(random.normal(z), size=(2, SIZE))
    x[random.choice(SIZE, 10)] = 99999
    result, raised = fitted("y ~ x | iv(z)", {"y": y, "x": x, "z": z}, "2sls")
    assert raised
    (warning,) = raised
    assert all(says(warning, each) for each in result.checks.advice[~result.checks.passed])


def test_the_order_of_the_rows_changes_no_check():
    data = design(uneven=0.1)
    backwards = {name: values[::-1] for name, values in data.items()}
    first, second = (fitted("y ~ x | exog(w)", each)[0].checks for each in (data, backwards))
    np.testing.assert_allclose(first.statistic, second.statistic, 1e-7)
