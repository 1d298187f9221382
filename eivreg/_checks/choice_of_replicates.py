"""Whether rows were read again because of what their first reading showed.

The first reading of those rows then holds more than its share of error, and regression to the mean
passes for an offset between the readings. A choice by the truth, or by y, does no harm, and it
leaves the two readings alike. So the check needs both signs.
"""

import numpy as np

from eivreg._checks.check import Advice, Check, Outcome, judge, without_pass
from eivreg._sample.sample import readings_key
from eivreg._solution.solution import Solution
from eivreg._statistic import ratio, two_sided
from eivreg._types import Array

LEVEL, _FEWEST = 0.001, 10


def _applies(solution: Solution) -> bool:
    described = solution.estimate.described
    return solution.problem.rows.is_in_memory and bool(described and described.errors.is_replicated)


def _pvalue(*samples: Array) -> float:
    """That one sample has a mean of 0, or two the same, in each row of the arrays."""
    gaps = samples[0].mean(axis=1) - sum(each.mean(axis=1) for each in samples[1:])
    variances = sum(each.var(axis=1, ddof=1) / each.shape[1] for each in samples)
    df = min(each.shape[1] for each in samples) - 1
    return float(two_sided(ratio(gaps, np.sqrt(variances)), df).min())


@without_pass
def _plan(solution: Solution) -> Outcome:
    recipe, extras = solution.sample.recipe, solution.problem.rows.in_memory("").extras
    for factor in filter(lambda each: each.replicates, recipe.formula.factors):
        readings = extras[readings_key(factor.name)] + recipe.scope.offsets(factor)
        fullest = int(np.isnan(readings).sum(axis=0).argmin())
        readings = readings[~np.isnan(readings[:, fullest])]
        first, others = readings[:, fullest], np.delete(readings, fullest, axis=1)
        again = ~np.isnan(others).all(axis=1)
        if min(again.sum(), (~again).sum()) < _FEWEST:
            continue
        second = others[again, np.isnan(others[again]).argmin(axis=1)]
        both, pair = (
            np.array([first, (first - first.mean()) ** 2]),
            np.array([first[again], second]),
        )
        changes = np.diff([pair, (pair - pair.mean(axis=1, keepdims=True)) ** 2], axis=1)[:, 0]
        if (pvalue := max(_pvalue(both[:, again], both[:, ~again]), _pvalue(changes))) < LEVEL:
            finding = (
                f"In {factor.name}, the rows that were read again stood out at their first "
                f"reading, and their next one falls back (p = {pvalue:.2g}). If they were chosen "
                "by that reading, the estimate of the error and the fit are biased."
            )
            advice = Advice(
                "Use the first reading alone, with an error_sd from rows chosen at random."
            )
            return judge(True, finding, advice, pvalue=pvalue)
    return Outcome("passed")


CHECK = Check("choice of the replicated rows", _applies, _plan, is_guard=True)
