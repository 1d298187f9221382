"""Whether one column is a mismeasured regressor's own lag, and so shares its errors.

The effects mix the rows of a unit, so the errors of the two are then correlated within a row.
"""

from eivreg._engine.checks.advice import only_if_linear
from eivreg._engine.checks.check import Check, CheckResult, judge, without_pass
from eivreg._engine.checks.repeats import is_stated_exact, lags_of
from eivreg._engine.solution import Solution


def _applies(solution: Solution) -> bool:
    problem = solution.problem
    others = len(problem.layout.coefficients) + len(problem.layout.instruments) - 1
    return (
        problem.has_many_controls
        and solution.method.corrects
        and bool(problem.layout.mismeasured and others)
    )


def _harmed(solution: Solution) -> list[int]:
    """The variables that the fit takes to share no error with a mismeasured regressor."""
    layout, is_in_differences = solution.problem.layout, bool(solution.method.needs_clusters)
    harmed = list(layout.error_free)
    if solution.method.uses_external_instruments and not is_in_differences:
        harmed += layout.instruments
    if solution.estimate.described or (is_in_differences and not solution.options.get("ma_order")):
        # Replicates estimate what the errors of two variables share.
        harmed += [variable for variable in layout.mismeasured if variable not in layout.replicated]
    return harmed


@without_pass
def _plan(solution: Solution) -> CheckResult:
    layout, harmed = solution.problem.layout, _harmed(solution)
    for source in layout.mismeasured:
        if solution.method.uses_truth and source in layout.validated:
            continue
        if is_stated_exact(solution, source):
            continue
        for variable, _ in lags_of(solution, source, harmed):
            finding = (
                f"{layout.names[variable]!r} is a lag or a lead of {layout.names[source]!r} within "
                "the units. Beside their effects the two share an error, which biases the fit."
            )
            advice = only_if_linear(
                solution,
                "Leave it out of iv(). As a regressor, write it before the bar. Then fit "
                "'griliches-hausman' with your time=, and with ma_order=1 for a lag of one period.",
            )
            return judge(True, finding, advice)
    return CheckResult("passed")


CHECK = Check("a regressor's own lag", _applies, _plan, is_guard=True)
