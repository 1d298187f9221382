"""Making the checks that apply to a fit."""

from dataclasses import replace

from eivreg._checks import identification
from eivreg._checks.check import Check, Outcome
from eivreg._checks.table import TABLE
from eivreg._exceptions import EIVError
from eivreg._solution.solution import Solution


def applicable(solution: Solution) -> list[Check]:
    return [check for check in TABLE if check.applies(solution)]


def outcomes(solution: Solution) -> dict[str, Outcome]:
    """By name, with each failure's advice put into its message."""
    found: dict[str, Outcome] = {}
    for check in applicable(solution):
        outcome, identified = solution.attempt(check.plan), found.get(identification.CHECK.name)
        if check.needs_identification and identified and identified.status == "failed":
            outcome = Outcome("not made", "It needs slopes that are well identified.")
        elif isinstance(outcome, EIVError):
            outcome = Outcome("not made", str(outcome))
        elif outcome.advice:
            outcome = replace(outcome, message=f"{outcome.message} {outcome.advice.sentence()}")
        found[check.name] = outcome
    return found
