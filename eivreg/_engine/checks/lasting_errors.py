"""Whether the errors of replicates carry over from row to row, where the fit cannot allow for it.

`corrected` does allow for it, if every row has all readings and no term is built from them.
"""

import numpy as np

from eivreg._data.algebra import partialling
from eivreg._data.rows.blocks import Block, shared
from eivreg._data.rows.dependence import Meat
from eivreg._data.rows.tally import Tally
from eivreg._engine.checks.check import Advice, Check, CheckResult, judge
from eivreg._engine.solution import Solution
from eivreg._errors.error_left import between_rows
from eivreg._errors.expansion import ErrorProneVariables
from eivreg._statistic import ratio, two_sided
from eivreg._types import Array

LEVEL = 0.001
# A change in the errors' variance that is too small to matter.
_SLIGHT = 0.05


def _applies(solution: Solution) -> bool:
    described = solution.estimate.described
    is_replicated = described is not None and described.errors.is_replicated
    return (
        is_replicated
        and solution.problem.has_many_controls
        and solution.estimate.linear is not None
    )


def _plan(solution: Solution) -> Tally[CheckResult]:
    linear, described = solution.linear, solution.estimate.described
    assert described is not None
    known, replicates = described.errors, described.errors.replicates
    assert replicates is not None
    regression, entries = between_rows(linear.regression, known)
    chosen = list(replicates.keys)
    left = known.mean.diagonal()[chosen] * partialling.share_in_sums(regression)
    is_served = (
        linear.has_equation_error
        and linear.by_leverage
        and not solution.estimate.found(ErrorProneVariables)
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
        pvalues = two_sided(
            ratio(mean, np.sqrt(np.abs(meat.matrix.diagonal()) / regression.nobs)), None
        )
        j = int(pvalues.argmin())
        share = float(ratio(mean, left)[j])
        finding = (
            f"The errors of {known.description.names[chosen[j]]} carry over from row to row "
            f"(p = {pvalues[j]:.2g}), so the effects leave {1 + share:.0%} of what the fit "
            "expects, and it is biased."
        )
        advice = Advice(
            "'corrected' allows for that on the rows that have all readings, if no term is "
            "built from them."
        )
        return judge(
            pvalues[j] < LEVEL and abs(share) > _SLIGHT, finding, advice, share, pvalues[j]
        )

    meat = solution.problem.dependence.tally(regression.rows, excess)
    return Tally(regression.rows, sums, lambda totals: totals).beside(meat).then(finish)


CHECK = Check("lasting errors of the replicates", _applies, _plan)
