"""Running the checks of a fit, and putting their results into words."""

from dataclasses import replace
from typing import Any, NamedTuple

from eivreg._data.rows.tally import Tally
from eivreg._engine.checks.check import Advice, Check, CheckResult
from eivreg._engine.solution import Plan, Solution, attempt
from eivreg._engine.solve import prepare
from eivreg._exceptions import EIVError

# The row of `checks` on which those that need identification depend.
IDENTIFICATION = "identification"
# An advised call is tried by a whole fit only up to this many rows in memory, since that doubles
# the wait. Beyond it, only the call's arguments are checked.
_MAX_ROWS_TO_TRY = 20_000


def _checks_of(solution: Solution) -> list[Check]:
    """The family's own checks and those that the estimator attached, in the family's order."""
    attached = {each.source or each: each for each in solution.estimate.checks}
    listed = [attached.pop(each, each) for each in solution.family.checks]
    return [each for each in (*listed, *attached.values()) if isinstance(each, Check)]


def plans(solution: Solution) -> list[Plan[Any]]:
    """The sums that the checks add to the fit's pass over the rows."""
    return [each.plan for each in _checks_of(solution) if each.shares_pass]


class _Failure(NamedTuple):
    check: Check
    finding: str
    step: str


def results(solution: Solution) -> tuple[dict[str, CheckResult], list[str]]:
    """The result of each check that applies, with any advice in its message; and the warning."""
    found: dict[str, CheckResult] = {}
    failures: list[_Failure] = []
    for each in _checks_of(solution):
        result = solution.attempt(each.plan) if each.shares_pass else _after_pass(each, solution)
        if result is None:
            continue
        identified = found.get(IDENTIFICATION)
        if each.needs_identification and identified and identified.status == "failed":
            result = CheckResult("not made", "It needs well identified slopes.")
        elif isinstance(result, EIVError):
            result = CheckResult("not made", str(result))
        elif result.advice:
            failures.append(_Failure(each, result.message, _in_words(result.advice, solution)))
            result = replace(result, message=f"{result.message} {failures[-1].step}")
        elif result.status == "failed":
            failures.append(_Failure(each, result.message, ""))
        elif each.is_guard and result.status == "passed":
            result = replace(result, could_fail=False)
        found[each.name] = result
    return found, [_warning(failures)] if failures else []


def _warning(failures: list[_Failure]) -> str:
    """All the findings, and a single next step.

    One fault often fails several checks. So the step mends a mistake in the call first, then
    outliers in the data, then a biased estimate, and a short interval last.
    """
    if len(failures) == 1:
        return f"{failures[0].finding} {failures[0].step}".strip()
    order = "call", "data", "estimate", "interval"
    ranked = sorted(failures, key=lambda each: order.index(each.check.harms))
    names = ", ".join(each.check.name for each in ranked)
    findings = " ".join(f"({k}) {each.finding}" for k, each in enumerate(ranked, 1))
    step = next((f" Next step: {each.step}" for each in ranked if each.step), "")
    return f"{len(ranked)} checks failed ({names}): {findings}{step}"


def _after_pass(check: Check, solution: Solution) -> CheckResult | EIVError | None:
    def run() -> CheckResult | None:
        found = check.run(solution)
        return found.take() if isinstance(found, Tally) else found

    return attempt(run)


def _in_words(advice: Advice, solution: Solution) -> str:
    """A call is offered only if it runs. Otherwise the sentence says why it does not."""
    if not advice.changes:
        return advice.wording
    call, rows = advice.call(solution), solution.problem.rows
    try:
        run = prepare(solution.family, solution.sample, call)
        if rows.is_in_memory and rows.nobs <= _MAX_ROWS_TO_TRY:
            run()
    except EIVError as error:
        return f"The usual cure is refused here: {error}"
    sentence = advice.wording.replace("{}", str(call))
    return (
        f"{sentence} Give your own arrays again for the dots." if "..." in str(call) else sentence
    )


def verdict(found: dict[str, CheckResult]) -> str:
    """One line, which counts only the checks that could have failed."""
    failed = [name for name, each in found.items() if each.status == "failed"]
    not_made = [name for name, each in found.items() if each.status == "not made"]
    unclear = [name for name, each in found.items() if each.status == "inconclusive"]
    count = sum(each.has_verdict and each.could_fail for each in found.values())
    if failed:
        line = f"Checks: {len(failed)} of {count} FAILED ({', '.join(failed)})."
    elif unclear:
        line = f"Checks: inconclusive ({', '.join(unclear)}); see the notes. No other failed."
    elif count:
        line = f"Checks: {count} found no fault, which does not prove the assumptions below."
    else:
        line = "Checks: none could have failed, so the assumptions are untested."
    return f"{line} Not made: {', '.join(not_made)}." if not_made else line
