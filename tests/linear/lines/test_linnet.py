import numpy as np
import pytest
from support import close, fit, refused

from eivreg import EIVWarning

RANDOM = np.random.default_rng(0)
X, Y = RANDOM.lognormal(0, 1, 400) * RANDOM.normal(1, [[0.08], [0.04]], (2, 400))
CV = {"x": 0.08, "y": 0.04}


def test_it_is_demings_line_under_weights_from_its_own_true_values():
    result = fit({"x": X, "y": Y}, "weighted", "y ~ x", error_cv=CV)
    true = result.true_values()["x"]
    levels = (true + 4 * result.predict({"x": true})) / 5
    close(
        fit({"x": X, "y": Y}, "deming", "y ~ x", levels**-2, error_sd=CV).params,
        result.params,
        1e-7,
    )
    close(result.mswd, 1, 0.15)
    assert abs(result.params["x"] - 1) < 2 * result.bse["x"]


def test_methods_in_different_units_warn():
    with pytest.warns(EIVWarning, match="same units"):
        fit({"x": X, "y": 88 * Y}, "weighted", "y ~ x", error_cv=CV)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"data": {"x": X - 1, "y": Y}}, "needs positive values, and 'x'"),
        ({"error_cv": {"x": 8, "y": 4}}, "For 8%, write 0.08"),
        ({"error_cv": {"x": X}}, "must be one number"),
        ({"formula": "y ~ x | exog(I(y > 1))"}, "fits a line"),
    ],
)
def test_bad_coefficients_of_variation(changes, message):
    with refused(message):
        fit(
            **{
                "data": {"x": X, "y": Y},
                "method": "weighted",
                "formula": "y ~ x",
                "error_cv": CV,
                **changes,
            }
        )


def test_a_new_reading_varies_in_proportion_to_its_level():
    random = np.random.default_rng(0)
    x, y = random.lognormal(0, 0.8, 100) * random.normal(1, 0.06, (2, 100))
    result = fit({"x": x, "y": y}, "weighted", "y ~ x", error_cv={"x": 0.03, "y": 0.03})
    new = result.get_prediction({"x": [0.5, 4]})
    close(new.var_resid, result.mswd * (0.03 * new.predicted_mean) ** 2)
    close(new.se_obs / new.predicted_mean, 0.06, 0.15)
