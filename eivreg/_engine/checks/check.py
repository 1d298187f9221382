"""The form of a check, and of what it finds."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Concatenate, Generic, Literal, ParamSpec, TypeAlias

from eivreg._data.rows.tally import Tally

if TYPE_CHECKING:
    from eivreg._engine.call import Call
    from eivreg._engine.solution import ReadCall, Solution

P = ParamSpec("P")


@dataclass(frozen=True)
class Advice:
    """What to do about a failed check."""

    # Fixed text, in which "{}" stands for the call to try.
    wording: str
    # The arguments of `fit` in which that call differs from the user's own.
    changes: Mapping[str, Any] = field(default_factory=dict)

    def call(self, read: "ReadCall") -> "Call":
        return read.call.changed(self.changes, read.family)


@dataclass(frozen=True)
class CheckResult:
    status: Literal["passed", "failed", "not made", "inconclusive"]
    # The warning if it failed, any note for the reader if it passed, and else the reason.
    message: str = ""
    statistic: float = math.nan
    pvalue: float = math.nan
    advice: Advice | None = None
    # False for a pass that tells nothing about the assumptions, which the verdict does not count.
    could_fail: bool = True

    @property
    def has_verdict(self) -> bool:
        return self.status in ("passed", "failed")


def judge(
    is_failed: bool,
    finding: str,
    advice: Advice,
    statistic: float = math.nan,
    pvalue: float = math.nan,
) -> CheckResult:
    """A pass or a failure, for a check that follows a rule and asks none of the `questions`."""
    if is_failed:
        return CheckResult("failed", finding, float(statistic), float(pvalue), advice)
    return CheckResult("passed", "", float(statistic), float(pvalue))


# What the function of a check returns: its result, a sum over the rows that will give its result,
# or None if the fit does not make the assumption. If it raises an EIVError, the check is listed as
# not made, for that reason.
Finding: TypeAlias = CheckResult | Tally[CheckResult] | None


@dataclass(frozen=True, eq=False)
class Check:
    """A test of one assumption, which gives one row of `result.checks`."""

    name: str
    run: Callable[["Solution"], Finding]
    # Whether it is run before the fit's pass over the rows, so that its sums join that pass. The
    # others are run afterwards, when the covariance and the tests are known.
    shares_pass: bool = False
    # Whether it assumes a nearly normal estimate, which weak identification rules out.
    needs_identification: bool = False
    # Whether it only looks for one mistake, so that passing is no evidence for the assumptions.
    is_guard: bool = False
    # What a failure shows to be wrong. If several checks fail, the next step follows this order.
    harms: Literal["call", "data", "estimate", "interval"] = "estimate"
    # What it was made from, if an estimator gave it its data.
    source: "MethodCheck[Any] | None" = None

    def plan(self, solution: "Solution") -> Tally[CheckResult | None]:
        found = self.run(solution)
        return found if isinstance(found, Tally) else Tally.without_pass(lambda: found)


@dataclass(frozen=True, eq=False)
class Mistake(Check):
    """A check of the call itself. It needs no estimate, so it also explains a fit that fails."""

    run: Callable[["ReadCall"], Finding]
    shares_pass: bool = True
    is_guard: bool = True
    harms: Literal["call"] = "call"

    def find_now(self, read: "ReadCall") -> CheckResult | None:
        found = self.run(read)
        return found.take() if isinstance(found, Tally) else found


@dataclass(frozen=True, eq=False)
class MethodCheck(Generic[P]):
    """A check that needs data from the estimator, which attaches it by `Estimate.checking`."""

    name: str
    run: Callable[Concatenate["Solution", P], Finding]
    flags: Mapping[str, Any]

    def on(self, *data: P.args, **named: P.kwargs) -> Check:
        """The check with these data."""

        def run(solution: "Solution") -> Finding:
            return self.run(solution, *data, **named)

        return Check(self.name, run, source=self, **self.flags)


def check(name: str, **flags: Any) -> Callable[[Callable[["Solution"], Finding]], Check]:
    """Make a `Check` of a function of the solution. The flags are the fields of that class."""
    return lambda run: Check(name, run, **flags)


def mistake(name: str) -> Callable[[Callable[["ReadCall"], Finding]], Mistake]:
    """Make a `Mistake` of a function of the call."""
    return lambda run: Mistake(name, run)


def method_check(
    name: str, **flags: Any
) -> Callable[[Callable[Concatenate["Solution", P], Finding]], MethodCheck[P]]:
    """Make a `MethodCheck` of a function of the solution and of the estimator's data."""
    return lambda run: MethodCheck(name, run, flags)
