import numpy as np
import pandas as pd
import pytest
from support import FORMULA, close, fit, refused, same_fit

from eivreg import EIV


def test_the_array_constructor_keeps_names_and_aligns_on_the_index(data):
    shuffled = data.sample(frac=1, random_state=0).assign(const=1)
    model = EIV(data.y, shuffled[["x1", "x2"]], shuffled[["const", "w"]], data[["z1", "z2"]])
    assert model.exog_names == ["const", "x1", "x2", "w"]
    same_fit(model.fit(), fit(data, formula=FORMULA + " + iv(z1 + z2)"))


def test_the_array_constructor_adds_no_constant(data):
    result = EIV(list(data.y), data.x1.to_numpy()).fit("ols")
    close(result.params, [data.x1 @ data.y / (data.x1 @ data.x1)])


def test_a_masked_value_is_missing(data):
    masked = np.ma.masked_array(data.x1, data.index < 4)
    assert EIV(data.y.to_numpy(), masked).nobs == len(data) - 4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.ones((9, 2)), np.ones(9)), "endog must be one column"),
        ((np.ones(9), np.ones(8)), "one value for each of the 9 rows"),
        ((np.ones(9), np.ones((9, 2, 2))), "one or two dimensions"),
        ((np.ones(2), [[1, 2], [3]]), "differ in length"),
        ((np.ones(9), *[pd.Series(range(9), name="a")] * 2), "'a' is given twice"),
    ],
)
def test_bad_arrays(arguments, message):
    with refused(message):
        EIV(*arguments)
