"""Whether the rows of a cell, such as a region in a year, all carry one reading of a regressor.

They then share one error. Rounding makes values recur too, but on an even grid.
"""

import math

import numpy as np

from eivreg._checks.check import Advice, Check, Outcome, judge, without_pass
from eivreg._checks.repeats import Slots, groupings, numeric_columns
from eivreg._solution.solution import Solution
from eivreg._types import Array, Indices

# The share of the rows that must repeat another's value, and the fewest distinct values.
_REPEATED, _FEWEST = 0.8, 30


def _is_miscounted(solution: Solution) -> bool:
    """Whether the fit counts what the effects leave of each row's own error."""
    return solution.problem.is_crowded and solution.estimate.described is not None


def _applies(solution: Solution) -> bool:
    problem = solution.problem
    if not (solution.method.corrects and problem.rows.has_rows and problem.layout.mismeasured):
        return False
    is_alone = not solution.choice.groups and solution.choice.kind != "HAC"
    is_at_stake = problem.is_crowded or solution.estimate.described is not None
    return _is_miscounted(solution) or (is_alone and is_at_stake)


def _count_cells(values: Array, units: Indices) -> int | None:
    """The number of cells, if the values recur within units and not because of rounding."""
    distinct, ranks = np.unique(values, return_inverse=True)
    cells, sizes = np.unique(units * len(distinct) + ranks, return_counts=True)
    if len(distinct) < _FEWEST or sizes[sizes > 1].sum() < _REPEATED * len(values):
        return None
    is_within = np.diff(cells // len(distinct)) == 0
    gaps, rows = np.diff(distinct[cells % len(distinct)])[is_within], sizes[1:][is_within]
    if len(gaps) < _FEWEST / 2:
        return None
    # Two gaps between random points differ by more than half in four cases of five.
    is_uneven = np.abs(np.diff(np.log(gaps))) > math.log(1.5)
    return len(cells) if np.average(is_uneven, weights=rows[1:]) > 0.6 else None


@without_pass
def _plan(solution: Solution) -> Outcome:
    layout, columns = solution.problem.layout, numeric_columns(solution)
    errors, nobs = solution.linear.errors, solution.problem.rows.nobs
    for j, variable in enumerate(layout.mismeasured):
        if variable not in columns or (errors and not errors.mean[j, j]):
            continue
        if Slots(columns[variable]).count > (1 - _REPEATED / 2) * nobs:
            continue
        for units in (*groupings(solution), np.zeros(nobs, np.intp)):
            if count := _count_cells(columns[variable], units):
                return _failure(solution, layout.names[variable], count)
    return Outcome("passed")


def _failure(solution: Solution, name: str, count: int) -> Outcome:
    finding = f"The rows share {count:,} readings of {name!r}, and so their errors. "
    if _is_miscounted(solution):
        finding += (
            "The effects then take more of those errors than the fit allows for, so it is biased."
        )
        advice = Advice("Average the rows that share a reading, and fit the averages.")
    else:
        finding += "The standard errors take the rows as independent, and are too short."
        advice = Advice("Cluster on the cells that share a reading, or fit their averages.")
    return judge(True, finding, advice)


CHECK = Check("shared readings", _applies, _plan, is_guard=True)
