"""Checks of errors whose size the user stated."""

import math

import numpy as np

from eivreg._data.rows.blocks import Block
from eivreg._data.rows.tally import Tally
from eivreg._engine.checks import questions
from eivreg._engine.checks.check import Advice, CheckResult, check, method_check
from eivreg._engine.checks.questions import Wording
from eivreg._engine.solution import Solution
from eivreg._errors.expansion import ErrorProneVariables
from eivreg._errors.feasibility import Admissibility
from eivreg._statistic import ratio
from eivreg._types import Array

_NEGATIVE_VARIANCE = "The stated errors leave the equation's error a negative variance"


@method_check("room for the stated errors")
def admissible_errors(
    solution: Solution,
    admissibility: Admissibility,
    harm: str = "slopes are biased away from zero; see model.sensitivity()",
) -> CheckResult:
    """Whether the stated errors leave the equation's own error a variance."""
    if admissibility.is_within_sampling_error:
        chance = (
            f"but within sampling error (p = {admissibility.pvalue:.2g}): y may have no other cause"
        )
        note = f"{_NEGATIVE_VARIANCE}, {chance}." if admissibility.limits else ""
        return CheckResult(
            "passed",
            note,
            admissibility.ratio,
            admissibility.pvalue,
            could_fail=not admissibility.is_required,
        )
    if admissibility.moves_slopes:
        advice = Advice(f"If they are overstated, the {harm}.")
    else:
        advice = Advice("The slopes do not depend on the error of y; check its size and units.")
    wording = Wording(_NEGATIVE_VARIANCE, admissibility.limits, advice)
    return questions.admissible_variances(wording, admissibility.ratio, admissibility.pvalue, True)


@check("reliability under weights", shares_pass=True, harms="call")
def reliability_under_weights(solution: Solution) -> Tally[CheckResult] | None:
    """Whether it matters that a reliability is applied to the weighted variance."""
    if (described := solution.estimate.described) is None or not described.with_reliability:
        return None
    if not described.regression.rows.is_weighted:
        return None
    (regression, known), chosen = described, described.with_reliability
    deviations, weighted, nobs = (
        regression.deviations(),
        regression.variances[chosen],
        regression.nobs,
    )

    def sums(block: Block) -> Array:
        values = deviations(block)[chosen]
        gaps = (values * values - weighted[:, None]) * (1 - block.weighted(np.ones(block.size)))
        return np.stack([values.sum(axis=1), gaps.sum(axis=1), np.square(gaps).sum(axis=1)])

    def finish(totals: Array) -> CheckResult:
        mean, gap, squares = totals / nobs
        gap = gap - mean * mean
        zvalues = gap / np.sqrt(np.maximum(squares / nobs, 1e-20))
        shares = np.array([known.shares[j] for j in chosen])
        changes = ratio(shares * gap, 1 - shares * weighted)
        _, slopes, stderrs = solution.of_slopes()
        matters = questions.is_material(changes * np.abs(ratio(slopes, stderrs)).max())
        factors = 1 + gap / weighted
        sds = _as_sds(described, dict(zip(chosen, weighted + gap, strict=True)))
        wording = Wording(
            lambda j: (
                f"The reliability of {known.description.names[chosen[j]]!r} was applied to its "
                f"weighted variance, and its plain variance is {factors[j]:.2f} times that"
            ),
            "If it refers to the plain one, the slope is wrong.",
            Advice("Then use {}.", {"error_sd": sds}),
        )
        return questions.zero_moment(wording, zvalues, matters, factors)

    return Tally(regression.rows, sums, finish)


def _as_sds(described: ErrorProneVariables, plain: dict[int, float]) -> dict[str, float]:
    """Every stated reliability as a standard deviation, from the plain variances that are known."""
    (regression, known), sds = described, {}
    for j, reliability in known.description.reliability.items():
        sd = math.sqrt((1 - reliability) * plain.get(j, regression.variances[j]))
        sds[known.description.names[j]] = float(f"{sd * regression.units[j]:.4g}")
    return sds
