"""The linear model's checks of replicates and of validation samples."""

import numpy as np
import pandas as pd

from eivreg._data.algebra import partialling
from eivreg._data.algebra.regression import direction
from eivreg._data.rows.blocks import Block, shared
from eivreg._data.rows.dependence import Meat
from eivreg._data.rows.layout import RESPONSE
from eivreg._data.rows.tally import Tally
from eivreg._engine.checks import questions
from eivreg._engine.checks.check import Advice, CheckResult, check, method_check
from eivreg._engine.checks.questions import Wording
from eivreg._engine.checks.replicates import correction_in_stderrs
from eivreg._engine.estimate import Estimate
from eivreg._engine.solution import Solution
from eivreg._engine.validated import stages
from eivreg._engine.validated.sample import ValidationSample
from eivreg._errors.error_left import between_rows
from eivreg._statistic import ratio
from eivreg._types import Array

# A rule of thumb, since skewed regressors give smaller ratios without any gross error.
MAX_OUTLIER_RATIO = 3.5
# The squared coefficient of variation of (x e)^2 where x e > 0, for normal x and e: 2 * 9 - 1.
_NORMAL_VARIABILITY = 17


@method_check("gross errors beyond the validated rows", shares_pass=True)
def unseen_errors(
    solution: Solution, validated: ValidationSample, plain: Estimate
) -> Tally[CheckResult] | None:
    """Whether all rows hold gross errors of which the validated rows show none.

    A calibration is then too sure of the proxy. Such errors show as a far x that y does not follow.
    """
    regression, positions = solution.estimate.regression, validated.positions
    if positions is None or regression.is_exact or set(regression.layout.validated) == {RESPONSE}:
        return None
    layout = regression.layout
    chosen = [
        regression.n_controls + j for j, v in enumerate(layout.mismeasured) if v in layout.validated
    ]

    slopes = plain.coefficients[chosen, None]
    variables = regression.scorer(
        np.column_stack([regression.variables[:, chosen], regression.residual(plain.coefficients)])
    )

    def squares(block: Block) -> Array:
        """Of x times the part of the residual that an error in x could have caused."""
        values = variables(block)
        lost = -slopes * values[:-1]
        return np.square(lost * np.clip(values[-1], np.minimum(lost, 0), np.maximum(lost, 0)))

    def finish(totals: Array) -> CheckResult:

        own = regression.rows.take(positions).collect(squares)
        seen = np.average(own, axis=1, weights=validated.weights)
        factor = (totals / regression.nobs / np.maximum(seen, 1e-300)).max()
        wording = Wording(
            "The full sample has more outlying values of the proxy than the validation sample: "
            f"those that y does not follow weigh {factor:.1f} times as much",
            "So the validation sample missed some gross errors, and calibration is biased.",
            Advice("Use {}.", {"method": "validation"}),
        )
        from scipy import special

        # In a small validation sample, normal errors give a large ratio by chance.
        shape = len(validated) / _NORMAL_VARIABILITY
        by_chance = shape / special.gammaincinv(shape, questions.LEVEL)
        return questions.influence(wording, factor, max(MAX_OUTLIER_RATIO, by_chance))

    return Tally(regression.rows, lambda block: block.weighted(squares(block)).sum(axis=1), finish)


@method_check("errors unrelated to y")
def errors_related_to_y(solution: Solution, validated: ValidationSample) -> CheckResult | None:
    """Under absorb(), whether the validated rows' errors are related to the equation's.

    `validation` can tell only from several validated rows in a level, and this needs just one. With
    v a row's error and h its leverage, e = residual + b'(1 - h) v no longer holds v. It should then
    be unrelated to the part of v that the true values do not explain.
    """
    layout = solution.problem.layout
    if not layout.is_demeaned or RESPONSE in layout.validated or validated.positions is None:
        return None
    estimate, regression = solution.estimate, solution.estimate.regression

    rows = regression.rows.part(validated.positions)
    combination, left = (
        direction(estimate.coefficients),
        1 - rows.collect(partialling.leverage(regression)),
    )
    residuals = combination @ (validated.values + left * validated.gaps)
    chosen = [regression.n_controls + layout.mismeasured.index(v) for v in layout.validated]
    truths = validated.truths[list(layout.coefficients)]
    root = np.sqrt(validated.weights)
    design = (
        np.vstack([np.ones(len(validated)), truths - truths.mean(axis=1, keepdims=True)]) * root
    ).T
    design /= np.maximum(np.abs(design).max(axis=0), 1e-300)
    both = (np.vstack([validated.gaps[chosen], residuals]) * root).T
    both -= design @ np.linalg.lstsq(design, both, rcond=None)[0]
    scores = both[:, :-1] * both[:, -1:]
    for key in solution.choice.groups[:1]:
        scores = pd.DataFrame(scores).groupby(rows.extras[key]).sum().to_numpy()
    test = stages.gap_test(scores.sum(axis=0), scores.T @ scores)
    wording = Wording(
        f"In the validated rows the proxy's errors are related to {layout.names[RESPONSE]!r}, or "
        "alike within a level",
        "The first, differential error, biases calibration.",
        Advice("Use {}.", {"method": "validation"}),
    )
    return questions.zero_moment(wording, test)


@check("lasting errors of the replicates", shares_pass=True)
def serially_correlated_errors(solution: Solution) -> Tally[CheckResult] | None:
    """Whether the replicates' errors are serially correlated, where the fit cannot allow for it.

    `corrected` does allow for it, if every row has all readings and no term is built from them.
    """
    if (described := solution.estimate.described) is None or (
        replicates := described.errors.replicates
    ) is None:
        return None
    if not solution.problem.has_many_controls or (linear := solution.estimate.linear) is None:
        return None
    known = described.errors
    regression, entries = between_rows(linear.regression, known)
    chosen = list(replicates.keys)
    left = known.mean.diagonal()[chosen] * partialling.share_in_sums(regression)
    is_served = (
        linear.has_equation_error and linear.by_leverage and not solution.estimate.error_prone
    )

    @shared
    def excess(block: Block) -> Array:
        own = {i: values for i, j, values in entries(block) if i == j}
        return np.array([own[j] for j in chosen])

    def sums(block: Block) -> tuple[Array, int]:
        absent = sum(np.isnan(block.extra(key)).sum() for key in replicates.keys.values())
        return block.weighted(excess(block)).sum(axis=1), int(absent)

    def finish(totals: tuple[tuple[Array, int], Meat]) -> CheckResult:
        (total, absent), meat = totals
        if is_served and not absent:
            return CheckResult("passed", could_fail=False)
        mean = total / regression.nobs
        zvalues = ratio(mean, np.sqrt(np.abs(meat.matrix.diagonal()) / regression.nobs))
        shares = ratio(mean, left)
        wording = Wording(
            lambda j: (
                f"The errors of {known.description.names[chosen[j]]} are serially correlated, so "
                f"demeaning leaves {1 + shares[j]:.0%} of the error variance that the fit expects"
            ),
            "So the fit is biased.",
            Advice(
                "'corrected' allows for that on the rows that have all readings, if no term is "
                "built from them."
            ),
        )
        matters = questions.is_material(shares * correction_in_stderrs(solution))
        return questions.zero_moment(wording, zvalues, matters, shares)

    meat = solution.problem.dependence.tally(regression.rows, excess)
    return Tally(regression.rows, sums, lambda totals: totals).beside(meat).then(finish)
