import warnings

import numpy as np
import pytest
from support import (
    FORMULA,
    SINGLE,
    close,
    fit,
    refused,
)

from eivreg import EIV, EIVWarning


def test_sensitivity_is_corrected_over_a_grid(data):
    model = EIV.from_formula(FORMULA, data)
    table = model.sensitivity("x1", reliability=[0.3, 0.9, 1], others={"x2": 0.95}, alpha=0.1)
    assert table.feasible.tolist() == [False, True, True]
    assert table.loc[0.3].drop("feasible").isna().all()
    expected = model.fit("corrected", reliability={"x1": 0.9, "x2": 0.95})
    row = [expected.params["x1"], expected.bse["x1"], *expected.conf_int(0.1).loc["x1"]]
    close(table.drop(columns="feasible").loc[0.9], row)
    close(model.sensitivity("x1", term="w").estimate[1.0], model.fit("ols").params["w"])
    with refused("write 0.85"):
        model.sensitivity("x1", [85])
    with refused("not a mismeasured regressor"):
        model.sensitivity("w")


def test_bounds_are_the_direct_and_reverse_regressions(data):
    reverse = fit(data, "ols", "x1 ~ y + w + t2").params
    bounds = EIV.from_formula(SINGLE, data).bounds()
    close(bounds.loc["x1"], [fit(data, "ols", SINGLE).params["x1"], 1 / reverse["y"]])
    close(bounds.lower["w"], -reverse["w"] / reverse["y"])
    with warnings.catch_warnings(action="error"):
        both = EIV.from_formula(FORMULA, data).bounds()
    assert ((both.lower < [1, 1, -0.5, 0.8]) & (both.upper > [1, 1, -0.5, 0.8])).all()


def test_no_bound_when_the_signs_disagree(data):
    with pytest.warns(EIVWarning, match="There is no bound"):
        bounds = EIV.from_formula("y ~ x1 + z1", data).bounds()
    assert np.isinf(bounds).all(axis=None)
