"""The form of a check, and of what it finds."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from eivreg._data.rows.tally import Tally
from eivreg._engine.call import Call
from eivreg._engine.solution import Plan, Solution
from eivreg._engine.solve import prepare
from eivreg._exceptions import EIVError

# On more rows, or on Dask, only the arguments of an advised call are tried: it would double the
# wait.
_MOST_TRIED = 20_000


@dataclass(frozen=True)
class Advice:
    """What to do about a failed check."""

    # Fixed text, in which "{}" stands for the call to try.
    wording: str
    # The arguments of `fit` in which that call differs from the user's own.
    changes: Mapping[str, Any] = field(default_factory=dict)

    def call(self, solution: Solution) -> Call:
        return solution.call.changed(self.changes, solution.problem.layout.kind.model)

    def sentence(self, solution: Solution) -> str:
        """A call is offered only if it runs, and else the sentence says why it does not."""
        if not self.changes:
            return self.wording
        call = self.call(solution)
        try:
            run = prepare(solution.sample, call)
            if (rows := solution.problem.rows).is_in_memory and rows.nobs <= _MOST_TRIED:
                run()
        except EIVError as error:
            return f"The usual cure is refused here: {error}"
        sentence = self.wording.replace("{}", str(call))
        return (
            f"{sentence} Give your own arrays again for the dots."
            if "..." in str(call)
            else sentence
        )


@dataclass(frozen=True)
class CheckResult:
    status: Literal["passed", "failed", "not made"]
    # The warning if it failed, the reason if it was not made, and else any note for the reader.
    message: str = ""
    statistic: float = math.nan
    pvalue: float = math.nan
    advice: Advice | None = None
    # False for a pass that tells nothing about the assumptions, which the verdict does not count.
    could_fail: bool = True


def judge(
    is_failed: bool,
    finding: str,
    advice: Advice,
    statistic: float = math.nan,
    pvalue: float = math.nan,
) -> CheckResult:
    """A pass, or a failure with what was found and what that does to the estimate."""
    if is_failed:
        return CheckResult("failed", finding, float(statistic), float(pvalue), advice)
    return CheckResult("passed", "", float(statistic), float(pvalue))


@dataclass(frozen=True)
class Check:
    name: str
    # Whether the fit makes the assumption at all.
    applies: Callable[[Solution], bool]
    # If this raises an EIVError, the check could not be made, for that reason.
    plan: Plan[CheckResult]
    # Whether it rests on an estimate that is near normal, which weak identification rules out.
    needs_identification: bool = False
    # Whether it only looks for one mistake in the call, so that a pass is no evidence.
    is_guard: bool = False


def without_pass(make: Callable[[Solution], CheckResult]) -> Plan[CheckResult]:
    """The plan of a check that adds no sum to the pass over the rows."""
    return lambda solution: Tally.without_pass(lambda: make(solution))
