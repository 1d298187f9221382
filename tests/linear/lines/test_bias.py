import numpy as np
from support import close, fit, refused


def test_the_bias_is_a_contrast_of_the_line(data):
    result = fit(data, "deming", "z1 ~ x1", error_sd={"x1": 1, "z1": 2})
    table, test = result.bias_at([2, 8], alpha=0.1), result.t_test([[1, 2], [1, 8]])
    close(table.bias, test.estimate - [2, 8])
    close(table[["lower", "upper"]], test.conf_int(0.1) - np.array([[2], [8]]))
    close(result.bias_at([2, 8], 0.1, relative=True), table.div([2, 8], axis=0))
    through_zero = fit(data, "ols", "z1 ~ x1 - 1")
    close(through_zero.bias_at(3).bias.to_numpy(), 3 * through_zero.params["x1"] - 3)


def test_it_needs_one_regressor_and_sensible_levels(data):
    with refused("one regressor"):
        fit(data).bias_at(1)
    with refused("other than 0"):
        fit(data, "sma", "y ~ x1").bias_at(0, relative=True)
