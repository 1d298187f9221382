"""Whether the moment conditions agree with each other: Hansen's J."""

from eivreg._engine.checks.advice import other_moments
from eivreg._engine.checks.check import Advice, Check, CheckResult, judge, without_pass
from eivreg._engine.solution import Solution
from eivreg._linear.instruments import tests

LEVEL = 0.001


def _applies(solution: Solution) -> bool:
    if (moments := solution.estimate.moments) is None:
        return False
    return len(moments.conditions.means) > moments.conditions.regression.n_mismeasured


@without_pass
def _plan(solution: Solution) -> CheckResult:
    test = solution.get(tests.overid)
    if tests.moments_for("", solution).conditions.uses_higher_moments:
        cause = "The errors may be skewed, heavy-tailed or uneven, or the relation curved"
        advice = other_moments(solution, "a transformation or outside instruments")
    else:
        cause = "At least one instrument is related to an error"
        advice = Advice("Fit with each instrument alone, and compare.")
    finding = (
        f"The moment conditions contradict each other (J: {test.label} = {test.value:.1f}, p = "
        f"{test.pvalue:.2g}), so the estimates are probably biased. {cause}."
    )
    return judge(test.pvalue < LEVEL, finding, advice, test.value, test.pvalue)


CHECK = Check("overidentification (J)", _applies, _plan)
