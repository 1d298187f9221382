"""Whether there are enough events for the coefficients. With few, slopes are too far from zero."""

from eivreg._data.rows.tally import Tally
from eivreg._engine.checks.check import Advice, Check, CheckResult, judge
from eivreg._engine.solution import Solution
from eivreg._nonlinear.fitting import Truth, events

FEWEST = 10


def _plan(solution: Solution) -> Tally[CheckResult]:
    coordinates, is_binary = solution.estimate.coordinates, solution.problem.layout.kind.is_binary
    count = max(len(coordinates.names) - coordinates.has_intercept, 1)

    def finish(total: float) -> CheckResult:
        is_rarer = is_binary and total > coordinates.nobs / 2
        total = coordinates.nobs - total if is_rarer else total
        finding = (
            f"There are only {total:,.0f} {'rows without the event' if is_rarer else 'events'} for "
            f"{count:,} coefficient(s), so the estimates may be too far from zero and their "
            "intervals unreliable."
        )
        advice = Advice(f"Use fewer regressors, so that each has {FEWEST} events, or more data.")
        return judge(total < FEWEST * count, finding, advice, total / count)

    return events(coordinates.rows).then(finish)


CHECK = Check(
    "events for each coefficient",
    lambda solution: bool(solution.estimate.found(Truth)),
    _plan,
    is_guard=True,
)
