"""Whether the method uses the true values in validated()."""

from eivreg._data.rows.blocks import VALIDATED
from eivreg._engine.checks.check import Advice, Check, CheckResult, judge, without_pass
from eivreg._engine.solution import Solution


def _applies(solution: Solution) -> bool:
    if not (solution.method.corrects and solution.problem.layout.validated):
        return False
    has_truth = solution.problem.rows.in_memory("").extras[VALIDATED].any()
    return solution.method.uses_truth or bool(has_truth)


@without_pass
def _plan(solution: Solution) -> CheckResult:
    layout = solution.problem.layout
    finding = (
        f"method={solution.method.label!r} uses only the proxy in "
        f"{layout.names[layout.validated[0]]} and ignores the true values, so it assumes what "
        "they could show."
    )
    advice = Advice("Use {}.", {"method": "validation"})
    return judge(not solution.method.uses_truth, finding, advice)


CHECK = Check("use of the true values", _applies, _plan, is_guard=True)
