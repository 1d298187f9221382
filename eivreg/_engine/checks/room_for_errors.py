"""Whether the stated errors leave the equation's own error a variance."""

from eivreg._engine.checks.check import Advice, Check, Outcome, judge, without_pass
from eivreg._engine.solution import Solution
from eivreg._errors.feasibility import Room

_FINDING = "The stated errors leave the equation's error a negative variance"


@without_pass
def _plan(solution: Solution) -> Outcome:
    room = solution.estimate.found(Room)
    assert room is not None
    if room.is_within_chance:
        chance = f"but within chance (p = {room.pvalue:.2g}): y may have no other cause"
        note = f"{_FINDING}, {chance}." if room.limits else ""
        return Outcome("passed", note, room.ratio, room.pvalue, could_fail=not room.is_required)
    if room.moves_slopes:
        is_curve = solution.problem.layout.kind.curve
        harm = "fit is biased" if is_curve else "slopes are too steep; see model.sensitivity()"
        advice = Advice(f"If they are overstated, the {harm}.")
    else:
        advice = Advice("The slopes do not depend on the error of y; check its size and units.")
    return judge(True, f"{_FINDING}. {room.limits}", advice, room.ratio, room.pvalue)


CHECK = Check(
    "room for the stated errors", lambda solution: solution.estimate.found(Room) is not None, _plan
)
