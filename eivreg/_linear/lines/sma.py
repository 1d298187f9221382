"""The standard, or reduced, major axis."""

from functools import partial

import numpy as np

from eivreg._data.algebra.regression import regress
from eivreg._data.rows.blocks import Block
from eivreg._data.rows.tally import Tally
from eivreg._data.sample.sample import Problem
from eivreg._engine.checks import questions
from eivreg._engine.checks.check import Advice, CheckResult, method_check
from eivreg._engine.checks.error_bars import is_heteroskedastic_in
from eivreg._engine.checks.questions import Wording
from eivreg._engine.estimate import Estimate, Linear, OwnCovariance, Words
from eivreg._engine.inference import leave_out
from eivreg._engine.method import Method
from eivreg._engine.solution import Solution, covariance
from eivreg._exceptions import EIVError
from eivreg._linear.lines.points import read_unweighted_line
from eivreg._statistic import critical_value
from eivreg._types import Array

# The limit is laxer than that of other widenings, and at least 1 + _SAMPLING_ALLOWANCE / sqrt(n),
# since HC3 differs by chance from an interval that it is not built on.
MAX_WIDTH_RATIO = 1.4
_SAMPLING_ALLOWANCE = 3.5
MIN_POINTS = 20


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
    estimate = Estimate(regression, coefficients, influence, words, linear, own_covariance=own)
    return estimate.checking(homoskedastic_errors.on())


def _spread_varies(estimate: Estimate) -> bool:
    """Whether the residuals grow or shrink along the axis, or towards both of its ends."""
    regression, sign = estimate.regression, estimate.slopes[0]
    _, x, y = regression.rows.collect(regression.scorer(regression.variables))
    along = x + sign * y
    places = along, np.abs(along - np.median(along))
    return any(is_heteroskedastic_in(y - sign * x, each) for each in places)


@method_check("even errors", shares_pass=True, harms="interval")
def homoskedastic_errors(solution: Solution) -> Tally[CheckResult] | None:
    """Whether heteroskedastic errors invalidate the exact interval of the standard major axis."""
    coordinates = solution.estimate.coordinates
    if solution.choice.kind != "nonrobust" or not coordinates.rows.has_rows:
        return None
    if coordinates.nobs < MIN_POINTS or coordinates.is_exact:
        return None
    estimate, inflation = solution.estimate, leave_out.inflation(solution.estimate)

    def finish(total: float) -> CheckResult:
        ratio = np.sqrt(total / solution.get(covariance).matrix[1, 1]) / estimate.coordinates.nobs
        wording = Wording(
            "The errors are heteroskedastic (of unequal variance)",
            f"So the exact interval is too short: one that allows for that is {ratio:.1f} times as "
            "wide.",
            Advice("Take logarithms, or use {}.", {"cov_type": "HC3"}),
        )
        limit = max(MAX_WIDTH_RATIO, 1 + _SAMPLING_ALLOWANCE / coordinates.nobs**0.5)
        if ratio > limit and coordinates.rows.is_in_memory and not _spread_varies(estimate):
            # A few far points widen HC3 by chance, whatever their errors are.
            limit = np.inf
        return questions.influence(wording, ratio, limit)

    return Tally(
        estimate.coordinates.rows,
        lambda block: np.square(estimate.influence(block)[1] * inflation(block)).sum(),
        finish,
    )


SMA = Method(
    "sma",
    "Standard major axis",
    standard_major_axis,
    mistaken_as=("rma", "reduced major axis", "standard major axis", "geometric mean"),
    read=partial(read_unweighted_line, "sma"),
    covariance=lambda options, sample: "nonrobust",
)
