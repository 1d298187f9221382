"""Whether it matters that a reliability is applied to the weighted variance, not the plain one."""

import math

import numpy as np

from eivreg._checks.check import Advice, Check, Outcome, judge
from eivreg._rows.blocks import Block
from eivreg._rows.tally import Tally
from eivreg._solution.solution import Solution
from eivreg._statistic import two_sided
from eivreg._types import Array

LEVEL = 0.01
# A change in a slope that is too small to matter.
_SLIGHT = 0.01


def _applies(solution: Solution) -> bool:
    described = solution.estimate.described
    return bool(described and described.with_reliability and described.regression.rows.is_weighted)


def _plan(solution: Solution) -> Tally[Outcome]:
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

    def finish(totals: Array) -> Outcome:
        mean, gap, squares = totals / nobs
        gap = gap - mean * mean
        zvalues = gap / np.sqrt(np.maximum(squares / nobs, 1e-20))
        shares = np.array([known.shares[j] for j in chosen])
        is_material = np.abs(shares * gap) > _SLIGHT * np.abs(1 - shares * weighted)
        worst = int(np.argmax(np.abs(zvalues) + 1e9 * is_material))
        pvalue, j = float(two_sided(zvalues[worst], None)), chosen[worst]
        name, plain = known.description.names[j], weighted[worst] + gap[worst]
        sd = math.sqrt(shares[worst] * plain) * regression.units[j]
        finding = (
            f"The reliability of {name!r} was applied to its weighted variance, and its plain "
            f"variance is {plain / weighted[worst]:.2f} times that. If it refers to the plain one, "
            "the slope is wrong:"
        )
        advice = Advice("use {} instead.", {"error_sd": {name: float(f"{sd:.4g}")}})
        is_failed = pvalue < LEVEL and is_material[worst]
        return judge(is_failed, finding, advice, plain / weighted[worst], pvalue)

    return Tally(regression.rows, sums, finish)


CHECK = Check("reliability under weights", _applies, _plan)
