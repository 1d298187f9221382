"""Whether the stated errors leave the equation's own error a variance."""

from eivreg._engine.checks.check import Advice, Check, CheckResult, judge, without_pass
from eivreg._engine.solution import Solution
from eivreg._errors.feasibility import Admissibility

_FINDING = "The stated errors leave the equation's error a negative variance"


@without_pass
def _plan(solution: Solution) -> CheckResult:
    admissibility = solution.estimate.found(Admissibility)
    assert admissibility is not None
    if admissibility.is_within_sampling_error:
        chance = f"but within chance (p = {admissibility.pvalue:.2g}): y may have no other cause"
        note = f"{_FINDING}, {chance}." if admissibility.limits else ""
        return CheckResult(
            "passed",
            note,
            admissibility.ratio,
            admissibility.pvalue,
            could_fail=not admissibility.is_required,
        )
    if admissibility.moves_slopes:
        is_curve = solution.problem.layout.kind.curve
        harm = "fit is biased" if is_curve else "slopes are too steep; see model.sensitivity()"
        advice = Advice(f"If they are overstated, the {harm}.")
    else:
        advice = Advice("The slopes do not depend on the error of y; check its size and units.")
    return judge(
        True,
        f"{_FINDING}. {admissibility.limits}",
        advice,
        admissibility.ratio,
        admissibility.pvalue,
    )


CHECK = Check(
    "room for the stated errors",
    lambda solution: solution.estimate.found(Admissibility) is not None,
    _plan,
)
