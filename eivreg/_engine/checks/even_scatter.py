"""Whether the resistant line's outliers are only the wide end of a scatter that changes with x."""

from eivreg._engine.checks.check import Advice, Check, CheckResult, judge, without_pass
from eivreg._engine.estimate import Estimate
from eivreg._engine.solution import Solution
from eivreg._linear.lines.resistant import Outliers
from eivreg._statistic import is_heteroskedastic_in

ADVICE = Advice("Transform the variables so that it is even, as logarithms often do.")


def is_heteroskedastic(estimate: Estimate) -> bool:
    found = estimate.found(Outliers)
    assert found is not None
    return bool(found.flags.any()) and is_heteroskedastic_in(found.distances, found.true)


@without_pass
def _plan(solution: Solution) -> CheckResult:
    finding = (
        "The scatter changes with x, so sound points pass for outliers where it is wide, and the "
        "intervals are too short."
    )
    return judge(is_heteroskedastic(solution.estimate), finding, ADVICE)


CHECK = Check(
    "even scatter", lambda solution: bool(solution.estimate.found(Outliers)), _plan, is_guard=True
)
