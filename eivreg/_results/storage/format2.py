"""The record of a fit in format 2, which eivreg 0.2.0 wrote, put in the present form."""

from collections.abc import Sequence
from typing import Any, TypeAlias

Record: TypeAlias = dict[str, Any]


def upgraded(fit: Record) -> Record:
    new: Record = {name: _answer(fit[name]) for name in ("answer", "least_squares") if name in fit}
    if diagnosis := fit.get("diagnosis"):
        new["answer"] |= {
            "details": new["answer"]["details"] + diagnosis["details"],
            "is_checked": True,
            "tests": diagnosis["tests"],
            "checks": {check["name"]: _check_result(check) for check in diagnosis["checks"]},
            "warnings": diagnosis["warnings"],
            "failures": diagnosis["failures"],
            "verdict": _verdict(diagnosis["checks"]),
        }
    return {**new, "call": fit["call"]}


def _answer(old: Record) -> Record:
    rest = dict(old)
    linear = {"scale": rest.pop("scale"), "rsquared": rest.pop("rsquared"), **rest.pop("implied")}
    return {**rest, "linear": linear, "tests": {}, "checks": {}}


def _verdict(checks: Sequence[Record]) -> str:
    """The verdict in the words of 0.2.0, so that the summary reads as it did when it was stored."""
    failed = [check["name"] for check in checks if check["advice"]]
    if failed:
        return f"Checks: {len(failed)} of {len(checks)} FAILED ({', '.join(failed)})."
    if checks:
        return f"Checks: {len(checks)} of {len(checks)} passed."
    return "Checks: none apply, so the assumptions are untested."


def _check_result(check: Record) -> Record:
    """A check's result. In format 2 advice was only a sentence, and none meant a pass."""
    return {
        "status": "failed" if check["advice"] else "passed",
        "message": check["advice"] or check["note"],
        "statistic": check["statistic"],
        "pvalue": check["pvalue"],
        "advice": None,
    }
