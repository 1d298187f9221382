"""Whether the method uses what the replicates show of the error."""

from eivreg._engine.checks.check import Advice, Check, CheckResult, judge, without_pass
from eivreg._engine.solution import Solution


def _applies(solution: Solution) -> bool:
    layout = solution.problem.layout
    return solution.method.corrects and bool(set(layout.replicated) & set(layout.mismeasured))


@without_pass
def _plan(solution: Solution) -> CheckResult:
    layout, described = solution.problem.layout, solution.estimate.described
    finding = (
        f"method={solution.method.label!r} uses only the mean of "
        f"{layout.names[layout.replicated[0]]} here, and ignores what the replicates show of "
        "its error, so it rests on stronger assumptions than it need."
    )
    is_used = described is not None and described.errors.is_replicated
    return judge(not is_used, finding, Advice("Use {}.", {"method": "corrected"}))


CHECK = Check("use of the replicates", _applies, _plan, is_guard=True)
