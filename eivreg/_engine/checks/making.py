"""Making the checks that apply to a fit."""

from dataclasses import replace

from eivreg._data.rows.tally import Tally
from eivreg._engine.checks import identification
from eivreg._engine.checks.check import Check, CheckResult
from eivreg._engine.checks.table import TABLE
from eivreg._engine.solution import Solution
from eivreg._exceptions import EIVError


def _applying(solution: Solution) -> Tally[list[Check]]:
    found = [check for check in TABLE if check.applies(solution)]
    return Tally.without_pass(lambda: found)


def applicable(solution: Solution) -> list[Check]:
    return solution.get(_applying)


def outcomes(solution: Solution) -> dict[str, CheckResult]:
    """By name, with each failure's advice put into its message."""
    found: dict[str, CheckResult] = {}
    for check in applicable(solution):
        outcome, identified = solution.attempt(check.plan), found.get(identification.CHECK.name)
        if check.needs_identification and identified and identified.status == "failed":
            outcome = CheckResult("not made", "It needs well identified slopes.")
        elif isinstance(outcome, EIVError):
            outcome = CheckResult("not made", str(outcome))
        elif outcome.advice:
            outcome = replace(
                outcome, message=f"{outcome.message} {outcome.advice.sentence(solution)}"
            )
        elif check.is_guard and outcome.status == "passed":
            outcome = replace(outcome, could_fail=False)
        found[check.name] = outcome
    return found


def verdict(found: dict[str, CheckResult]) -> str:
    """One line, which counts only the checks that could have failed."""
    failed = [name for name, each in found.items() if each.status == "failed"]
    not_made = [name for name, each in found.items() if each.status == "not made"]
    count = sum(each.status != "not made" and each.could_fail for each in found.values())
    if failed:
        line = f"Checks: {len(failed)} of {count} FAILED ({', '.join(failed)})."
    elif count:
        line = f"Checks: {count} found no fault, which does not prove the assumptions below."
    else:
        line = "Checks: none could have failed, so the assumptions are untested."
    return f"{line} Not made: {', '.join(not_made)}." if not_made else line
