"""Linnet's line, for two methods whose errors have constant coefficients of variation.

It is Deming's line with the variance ratio L = (CV of x / CV of y)^2, and weights 1 / level^2. A
row's level is (true x + L true y) / (1 + L), as estimated from the line of the step before.
"""

from dataclasses import replace

import numpy as np

from eivreg._data.algebra.regression import Regression
from eivreg._errors.description import ErrorDescription
from eivreg._errors.known_errors import KnownErrors, apply_errors
from eivreg._exceptions import EIVError
from eivreg._linear.lines.weighted import york
from eivreg._types import Array


def _line(values: Array, weights: Array, variances: Array) -> tuple[float, Array]:
    """Deming's intercept and a = (-slope, 1)."""
    means = values @ weights / weights.sum()
    centred = values - means[:, None]
    (sxx, sxy), (_, syy) = (centred * weights) @ centred.T
    gap = variances[0] * syy - variances[1] * sxx
    root = np.sqrt(gap**2 + 4 * variances.prod() * sxy**2)
    # Each form of the root is the one that does not cancel.
    slope = (
        (gap + root) / (2 * variances[0] * sxy)
        if gap > 0
        else 2 * variances[1] * sxy / (root - gap)
    )
    return means[1] - slope * means[0], np.array([-slope, 1])


def line(values: Array, given: Array | None, variances: Array) -> tuple[Array, Array]:
    """The intercept and slope, and each row's level. `variances` are the squared CVs."""
    levels = np.ones(values.shape[1])
    for _ in range(york.MAX_STEPS):
        intercept, combination = _line(
            values, (1 if given is None else given) / levels**2, variances
        )
        pull = variances * combination
        true = values - np.outer(pull / (pull @ combination), combination @ values - intercept)
        previous, levels = levels, variances[::-1] @ true / variances.sum()
        if np.abs(levels / previous - 1).max() < 1e-11:
            return np.array([intercept, -combination[0]]), levels
    raise EIVError(
        "Linnet's weights did not settle, as happens when estimated true values come near zero. "
        "Use method='passing-bablok', or give each row's error_sd."
    )


def squared_cvs(description: ErrorDescription) -> Array:
    return np.array([description.variation.get(j, 0.0) ** 2 for j in (0, 1)])


def settle(regression: Regression, known: KnownErrors) -> tuple[Regression, KnownErrors, Array]:
    """The regression with each row's settled errors as extras, and the line for them."""
    assert known.levels is not None
    rows, description = regression.rows.in_memory("Linnet's line"), known.description
    values, variances = (
        rows.collect(known.levels) * regression.units[:, None],
        squared_cvs(description),
    )
    params, levels = line(values, rows.weights, variances)
    keys = {(j, j): f"Linnet's error of {name}" for j, name in enumerate(description.names)}
    extras = dict(zip(keys.values(), np.outer(variances, levels**2), strict=True))
    regression = replace(regression, rows=rows.with_extras(extras))
    per_row = replace(description, option="error_cov", per_row=keys, variation={})
    return (
        regression,
        apply_errors(per_row, regression),
        regression.working(params),
    )
