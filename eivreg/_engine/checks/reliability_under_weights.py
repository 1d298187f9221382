"""Whether it matters that a reliability is applied to the weighted variance, not the plain one."""

import math

import numpy as np

from eivreg._data.rows.blocks import Block
from eivreg._data.rows.tally import Tally
from eivreg._engine.checks.check import Advice, Check, CheckResult, judge
from eivreg._engine.solution import Solution
from eivreg._errors.expansion import ErrorProneVariables
from eivreg._statistic import two_sided
from eivreg._types import Array

LEVEL = 0.01
# A change in a slope that is too small to matter.
_SLIGHT = 0.01


def _applies(solution: Solution) -> bool:
    described = solution.estimate.described
    return bool(described and described.with_reliability and described.regression.rows.is_weighted)


def _plan(solution: Solution) -> Tally[CheckResult]:
    described = solution.estimate.described
    assert described is not None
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
        is_material = np.abs(shares * gap) > _SLIGHT * np.abs(1 - shares * weighted)
        worst = int(np.argmax(np.abs(zvalues) + 1e9 * is_material))
        pvalue, j = float(two_sided(zvalues[worst], None)), chosen[worst]
        name, plain = known.description.names[j], weighted[worst] + gap[worst]
        sds = _as_sds(described, dict(zip(chosen, weighted + gap, strict=True)))
        finding = (
            f"The reliability of {name!r} was applied to its weighted variance, and its plain "
            f"variance is {plain / weighted[worst]:.2f} times that. If it refers to the plain one, "
            "the slope is wrong."
        )
        advice = Advice("Then use {}.", {"error_sd": sds})
        is_failed = pvalue < LEVEL and is_material[worst]
        return judge(is_failed, finding, advice, plain / weighted[worst], pvalue)

    return Tally(regression.rows, sums, finish)


def _as_sds(described: ErrorProneVariables, plain: dict[int, float]) -> dict[str, float]:
    """Every stated reliability as a standard deviation, from the plain variances that are known."""
    (regression, known), sds = described, {}
    for j, reliability in known.description.reliability.items():
        sd = math.sqrt((1 - reliability) * plain.get(j, regression.variances[j]))
        sds[known.description.names[j]] = float(f"{sd * regression.units[j]:.4g}")
    return sds


CHECK = Check("reliability under weights", _applies, _plan)
