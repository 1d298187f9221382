"""The tests that a summary shows. One that does not apply raises NotAvailableError."""

from collections.abc import Sequence

from eivreg._data.rows.tally import Tally
from eivreg._engine.inference.covariance import MODEL_BASED
from eivreg._engine.solution import Plan, Solution
from eivreg._exceptions import NotAvailableError
from eivreg._linear.instruments.conditions import Moments, instruments_of, moments_of
from eivreg._linear.instruments.moment_tests import ev_test, identification_test, overid_test
from eivreg._linear.instruments.system import InstrumentSystem
from eivreg._statistic import Statistic


def _lacks(solution: Solution, what: str, needed: str) -> NotAvailableError:
    return NotAvailableError(
        f"{what} does not apply to this {solution.method.label!r} fit, which uses no "
        f"{needed}. Fit with instruments, for example with method='fuller'."
    )


def moments_for(what: str, solution: Solution) -> Moments:
    if (moments := moments_of(solution.estimate)) is None:
        raise _lacks(solution, what, "instruments or cumulants")
    return moments


def instruments_for(what: str, solution: Solution) -> InstrumentSystem:
    if (system := instruments_of(solution.estimate)) is None:
        raise _lacks(solution, what, "instruments")
    return system


def ev_of(solution: Solution, robust: bool, chosen: Sequence[int] | None) -> Tally[Statistic]:
    system = instruments_for("The EV test", solution)
    if robust:
        solution.problem.rows.require_rows("The robust EV test")
    return ev_test(system, solution.problem.dependence if robust else None, chosen)


def ev(solution: Solution) -> Tally[Statistic]:
    """The papers' test, unless the rows were declared to be dependent."""
    return ev_of(solution, bool(solution.choice.groups) or solution.choice.kind == "HAC", None)


def robust_ev(solution: Solution) -> Tally[Statistic]:
    if solution.choice.groups or solution.choice.kind in ("HAC", *MODEL_BASED):
        raise NotAvailableError("The fit's own EV test already follows its covariance.")
    return ev_of(solution, True, None)


def identification(solution: Solution) -> Tally[Statistic]:
    conditions = moments_for("The identification test", solution).conditions
    return identification_test(conditions, solution.problem.dependence)


def overid(solution: Solution) -> Tally[Statistic]:
    moments = moments_for("The overidentification test", solution)
    at = solution.estimate.coefficients if moments.weighted_at is None else moments.weighted_at
    return overid_test(moments.conditions, solution.problem.dependence, at)


# In the order of the summary, under the names that results are stored with.
TESTS: dict[str, Plan[Statistic]] = {
    "ev": ev,
    "robust_ev": robust_ev,
    "identification": identification,
    "overid": overid,
}
