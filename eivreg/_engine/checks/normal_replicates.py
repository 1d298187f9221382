"""Whether the differences between replicates are normal, as powers, a GLM and Cox need."""

import numpy as np

from eivreg._engine.checks.check import Advice, Check, CheckResult, judge, without_pass
from eivreg._engine.checks.repeats import without_copies
from eivreg._engine.solution import Solution
from eivreg._errors.expansion import Expansion
from eivreg._exceptions import NotAvailableError
from eivreg._types import Array

LEVEL = 0.001
# Those models suffer more, chiefly from the heavy tails that skewed errors give the differences.
HEAVY_LEVEL, _HEAVY = 0.04, 0.3
_FEWEST = 20


def _applies(solution: Solution) -> bool:
    errors, described = solution.options.get("errors"), solution.estimate.described
    if not solution.problem.layout.kind.is_linear:
        return described is not None and described.errors.is_replicated
    return isinstance(errors, Expansion) and errors.needs_normal and bool(errors.errors.replicated)


def _differences(readings: Array) -> Array:
    """Of the first two readings in each row that has two."""
    ordered = np.take_along_axis(readings, np.argsort(np.isnan(readings), 1, kind="stable"), 1)
    differences = ordered[:, 0] - ordered[:, 1]
    return differences[~np.isnan(differences)]


@without_pass
def _plan(solution: Solution) -> CheckResult:
    from scipy import stats

    described = solution.estimate.described
    assert described is not None
    assert described.errors.replicates is not None
    extras, found = solution.problem.rows.in_memory("The test of kurtosis").extras, []
    for j, key in described.errors.replicates.keys.items():
        differences = _differences(without_copies(solution, extras[key]))
        if (
            j < described.regression.n_mismeasured
            and len(differences) >= _FEWEST
            and np.ptp(differences)
        ):
            # Anscombe and Glynn's test.
            found.append((stats.kurtosistest(differences).pvalue, stats.kurtosis(differences), j))
    if not found:
        raise NotAvailableError(f"It needs {_FEWEST} rows with two readings of a regressor.")
    pvalue, kurtosis, j = min(found)
    is_linear = solution.problem.layout.kind.is_linear
    is_heavy = not is_linear and kurtosis > _HEAVY and pvalue * len(found) < HEAVY_LEVEL
    finding = (
        f"The errors of {described.errors.description.names[j]} are not normal, or differ in size "
        "from row to row: the differences between readings have an excess kurtosis of "
        f"{kurtosis:.2g} (p = {pvalue:.2g}). That biases the "
        f"correction{' of its powers and products' if is_linear else ''}."
    )
    advice = Advice(
        "Transform the readings so that their errors are normal, or validate some rows."
    )
    return judge(pvalue < LEVEL or is_heavy, finding, advice, kurtosis, pvalue)


CHECK = Check("normality of the replicates", _applies, _plan)
