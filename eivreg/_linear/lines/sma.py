"""The standard, or reduced, major axis."""

from functools import partial

import numpy as np

from eivreg._data.algebra.regression import regress
from eivreg._data.rows.blocks import Block
from eivreg._data.rows.problem import Problem
from eivreg._engine.estimate import Estimate, Words
from eivreg._engine.method import Method
from eivreg._engine.options import read_unweighted_line
from eivreg._engine.parts import Linear, OwnCovariance
from eivreg._exceptions import EIVError
from eivreg._statistic import critical_value
from eivreg._types import Array


def standard_major_axis(problem: Problem) -> Estimate:
    """b = sign(r) sd(y) / sd(x). With B = t^2 (1 - r^2) / (n - 2), its exact limits are
    b (sqrt(B + 1) -+ sqrt(B)).

    In working units both variables have an SD of 1, so the slope is the sign of r.
    """
    regression = regress(problem.rows, problem.layout)
    correlation, df = regression.moments[0, 1], regression.df_resid
    if abs(correlation) < 1e-12:
        raise EIVError("x and y are uncorrelated, so the major axis has no sign. There is no line.")
    sign, unexplained = float(np.sign(correlation)), regression.factor[1, 1] ** 2 / df
    coefficients, variables = np.array([0, sign]), regression.scorer(regression.variables)
    variances = np.array(
        [regression.residual_variance(coefficients) / regression.nobs, unexplained]
    )

    def influence(block: Block) -> Array:
        one, x, y = variables(block)
        return np.stack([one * (y - sign * x), sign * (y * y - x * x) / 2])

    def intervals(alpha: float) -> Array:
        (intercept, slope), critical = regression.params(coefficients), critical_value(alpha, df)
        half = critical * np.sqrt(regression.basis[0] ** 2 @ variances)
        root = critical * np.sqrt(unexplained)
        ends = np.array([-1, 1])
        return np.array(
            [intercept + ends * half, np.sort(slope * (np.hypot(1, root) + ends * root))]
        )

    words = Words(
        "no error in the equation, and errors whose standard deviations are in the ratio of the "
        "slope. The interval never holds 0, so it cannot show that x and y are related",
        details=(("Correlation", f"{correlation:.4f}"),),
    )
    own = OwnCovariance(
        {"nonrobust": lambda: np.diag(variances)}, intervals=("nonrobust", intervals)
    )
    linear = Linear(regression, coefficients)
    return Estimate(regression, coefficients, influence, words, linear, own_covariance=own)


SMA = Method(
    "sma",
    "Standard major axis",
    standard_major_axis,
    mistaken_as=("rma", "reduced major axis", "standard major axis", "geometric mean"),
    read=partial(read_unweighted_line, "sma"),
    covariance=lambda options, setting: "nonrobust",
)
