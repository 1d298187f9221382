"""Whether enough clusters determine each error-free regressor's coefficient.

With one treated unit the clustered standard error of the treatment is far too short, however many
units there are. `influential_rows` looks at the mismeasured regressors.
"""

from collections import Counter

from eivreg._data.rows.dependence import Clustered
from eivreg._data.rows.tally import Tally
from eivreg._engine.checks.check import Advice, Check, Outcome, judge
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


def _plan(solution: Solution) -> Tally[Outcome]:
    coordinates, dependence = solution.estimate.coordinates, solution.problem.dependence
    assert isinstance(dependence, Clustered)
    names = _controls(solution)
    chosen = coordinates.basis[[coordinates.names.index(name) for name in names]]

    def finish(ways: list[Array]) -> Outcome:
        found = []
        for masses in ways[: len(dependence.keys)]:
            shares, count = masses / masses.sum(axis=1, keepdims=True), masses.shape[1]
            for name, own in zip(names, shares, strict=True):
                ruling = 1 / (own @ own)
                is_few = ruling < min(FEWEST, count / 3) or (own.max() > ALONE and count > 2)
                found.append((not is_few, ruling, count, name))
        is_enough, ruling, count, name = min(found)
        finding = (
            f"The coefficient of {name!r} rests on about {ruling:.0f} of the {count:,} clusters, "
            "so its standard error is too short."
        )
        advice = Advice(
            "No clustered covariance mends that. Get more such clusters, or judge it against "
            "placebo fits in which other clusters take their place."
        )
        return judge(not is_enough, finding, advice, ruling)

    masses = leave_out.masses(solution.estimate, chosen)
    return dependence.totals(coordinates.rows, masses).then(finish)


CHECK = Check("clusters behind the controls", _applies, _plan, is_guard=True)
