"""Whether rows were enrolled, or read again, because of what their first reading showed.

The first reading of those rows then holds more than its share of error, and regression to the mean
passes for an offset between the readings. A choice by the truth, or by y, does no harm, and it
leaves the two readings alike. So the check needs both signs.
"""

import numpy as np

from eivreg._data.sample.sample import readings_key
from eivreg._engine.checks.check import Advice, Check, CheckResult, judge, without_pass
from eivreg._engine.checks.repeats import without_copies
from eivreg._engine.solution import Solution
from eivreg._statistic import ratio, two_sided
from eivreg._types import Array, Mask

LEVEL, _FEWEST = 0.001, 10
# The share of the other reading that must lie past the edge of one that is cut off.
_BEYOND = 0.05


def _applies(solution: Solution) -> bool:
    described = solution.estimate.described
    return solution.problem.rows.is_in_memory and bool(described and described.errors.is_replicated)


def _pvalue(*samples: Array) -> float:
    """That one sample has a mean of 0, or two the same, in each row of the arrays."""
    gaps = samples[0].mean(axis=1) - sum(each.mean(axis=1) for each in samples[1:])
    variances = sum(each.var(axis=1, ddof=1) / each.shape[1] for each in samples)
    df = min(each.shape[1] for each in samples) - 1
    return float(two_sided(ratio(gaps, np.sqrt(variances)), df).min())


def _changes(pair: Array) -> Array:
    """From the first reading to the second: of the value, and of its square about the mean."""
    return np.diff([pair, (pair - pair.mean(axis=1, keepdims=True)) ** 2], axis=1)[:, 0]


def _of_rereading(first: Array, again: Mask, pair: Array) -> float:
    if (~again).sum() < _FEWEST:
        return 1.0
    both = np.array([first, (first - first.mean()) ** 2])
    return max(_pvalue(both[:, again], both[:, ~again]), _pvalue(_changes(pair)))


def _of_enrolment(pair: Array) -> float:
    """One reading is cut off on the side to which the other falls back, and so spreads less."""
    cut, other = pair if pair[0].var() < pair[1].var() else pair[::-1]
    offset = (other - cut).mean()
    beyond = other - offset < cut.min() if offset < 0 else other - offset > cut.max()
    return max(_pvalue(each[None]) for each in _changes(pair)) if beyond.mean() > _BEYOND else 1.0


@without_pass
def _plan(solution: Solution) -> CheckResult:
    recipe, extras = solution.sample.recipe, solution.problem.rows.in_memory("").extras
    for factor in filter(lambda each: each.replicates, recipe.formula.factors):
        readings = extras[readings_key(factor.name)] + recipe.scope.offsets(factor)
        readings = without_copies(solution, readings)
        fullest = int(np.isnan(readings).sum(axis=0).argmin())
        readings = readings[~np.isnan(readings[:, fullest])]
        first, others = readings[:, fullest], np.delete(readings, fullest, axis=1)
        again = np.asarray(~np.isnan(others).all(axis=1))
        if again.sum() < _FEWEST:
            continue
        pair = np.array([first[again], others[again, np.isnan(others[again]).argmin(axis=1)]])
        if (pvalue := _of_rereading(first, again, pair)) < LEVEL:
            signs = "the rows that were read again stood out at their first reading"
            cure = "Use the first reading alone, with an error_sd from rows chosen at random."
        elif (pvalue := _of_enrolment(pair)) < LEVEL:
            signs = "one reading is cut off, as if the rows were enrolled by it"
            cure = "Leave that reading out, and use the later ones."
        else:
            continue
        finding = (
            f"In {factor.name}, {signs}, and their next one falls back (p = {pvalue:.2g}). If they "
            "were chosen by that reading, the estimate of the error and the fit are biased."
        )
        return judge(True, finding, Advice(cure), pvalue=pvalue)
    return CheckResult("passed")


CHECK = Check("choice of the replicated rows", _applies, _plan, is_guard=True)
