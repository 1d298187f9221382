"""Whether a regressor with two values is instrumented, which overcorrects it.

Its error is related to its true value, and so to any instrument. The slope tends to the true one
over sensitivity + specificity - 1.
"""

from eivreg._data.rows.tally import Tally
from eivreg._engine.checks.check import Check, CheckResult
from eivreg._engine.checks.reliability_of_a_dummy import fails_if_two_valued
from eivreg._engine.solution import Solution


def _applies(solution: Solution) -> bool:
    moments, problem = solution.estimate.moments, solution.problem
    if not (moments and moments.instruments and problem.layout.mismeasured):
        return False
    # Higher moments refuse such a regressor.
    is_external = solution.linear.is_consistent and not moments.instruments.higher
    return is_external and problem.rows.has_rows and solution.method.uses_external_instruments


def _plan(solution: Solution) -> Tally[CheckResult]:
    layout = solution.problem.layout
    harm = (
        ". If it is misclassified, its error depends on its true value, and instruments make its "
        "slope too steep."
    )
    return fails_if_two_valued(solution.problem.rows, layout, layout.mismeasured, harm)


CHECK = Check("instruments for a 0/1 regressor", _applies, _plan, is_guard=True)
