"""Whether enough clusters determine each error-free regressor's coefficient.

With one treated unit the clustered standard error of the treatment is far too short, however many
units there are. `influential_rows` looks at the mismeasured regressors.
"""

from collections import Counter

from eivreg._data.rows.dependence import Clustered
from eivreg._data.rows.tally import Tally
from eivreg._engine.checks.check import Advice, Check, CheckResult, judge
from eivreg._engine.inference import leave_out
from eivreg._engine.solution import Solution
from eivreg._types import Array

# The fewest clusters that may rule where there are three times as many, and the share of one.
FEWEST, ALONE = 4, 0.6


def _controls(solution: Solution) -> list[str]:
    """Less the sets of dummies, which are seldom read and may be the clusters' own."""
    layout = solution.problem.layout
    terms = {v: layout.names[v].rpartition("[")[0] for v in layout.dummies}
    widths = Counter(terms.values())
    return [layout.names[v] for v in layout.error_free if v and widths[terms.get(v, "")] < 2]


def _applies(solution: Solution) -> bool:
    estimate, is_clustered = solution.estimate, isinstance(solution.problem.dependence, Clustered)
    if not (is_clustered and solution.method.is_smooth and _controls(solution)):
        return False
    return not (estimate.leave_out.scores or estimate.coordinates.is_exact)


def _plan(solution: Solution) -> Tally[CheckResult]:
    coordinates, dependence = solution.estimate.coordinates, solution.problem.dependence
    assert isinstance(dependence, Clustered)
    names = _controls(solution)
    chosen = coordinates.basis[[coordinates.names.index(name) for name in names]]

    def finish(ways: list[Array]) -> CheckResult:
        found = []
        for leverages in ways[: len(dependence.keys)]:
            shares, count = leverages / leverages.sum(axis=1, keepdims=True), leverages.shape[1]
            for name, own in zip(names, shares, strict=True):
                effective = 1 / (own @ own)
                is_few = effective < min(FEWEST, count / 3) or (own.max() > ALONE and count > 2)
                found.append((not is_few, effective, count, name))
        is_enough, effective, count, name = min(found)
        finding = (
            f"The coefficient of {name!r} rests on about {effective:.0f} of the {count:,} "
            "clusters, so its standard error is too short."
        )
        advice = Advice(
            "No clustered covariance mends that. Get more such clusters, or judge it against "
            "placebo fits in which other clusters take their place."
        )
        return judge(not is_enough, finding, advice, effective)

    leverages = leave_out.partial_leverages(solution.estimate, chosen)
    return dependence.totals(coordinates.rows, leverages).then(finish)


CHECK = Check("clusters behind the controls", _applies, _plan, is_guard=True)
