"""Whether an approximate method agrees with the family's best: the score, or a probit's SIMEX."""

import numpy as np

from eivreg._data.rows.dependence import Meat
from eivreg._data.rows.tally import Tally
from eivreg._engine.checks.check import Advice, Check, CheckResult, judge
from eivreg._engine.fit_covariance import covariance
from eivreg._engine.solution import Solution
from eivreg._exceptions import InfeasibleError, NotAvailableError
from eivreg._nonlinear.fitting import Approximate
from eivreg._statistic import ratio, two_sided

LEVEL = 0.01
# An approximation is never exact. A gap below this many standard errors does not matter.
_MATERIAL = 0.5


def _plan(solution: Solution) -> Tally[CheckResult]:
    estimate, approximate = solution.estimate, solution.estimate.found(Approximate)
    assert approximate is not None
    with np.errstate(all="ignore"):
        try:
            other = approximate.better()
        except InfeasibleError:
            raise NotAvailableError("The better method has no solution for these errors.") from None
    coordinates, layout = estimate.coordinates, solution.problem.layout
    chosen = [j for j, v in enumerate(layout.coefficients) if v and v not in layout.dummies]
    ours, theirs, basis = estimate.params[chosen], other.params[chosen], coordinates.basis[chosen]

    def finish(meat: Meat) -> CheckResult:
        stderrs = np.sqrt(np.maximum(meat.matrix.diagonal(), 0) / coordinates.nobs)
        zvalues, sizes = (
            ratio(ours - theirs, each)
            for each in (stderrs, solution.get(covariance).stderrs()[chosen])
        )
        pvalues = np.minimum(two_sided(zvalues, None) * len(chosen), 1)
        is_off = (pvalues < LEVEL) & (np.abs(sizes) > _MATERIAL)
        j = int(np.lexsort([np.abs(sizes), is_off])[-1])
        finding = (
            f"The slope of {coordinates.names[chosen[j]]!r} is {ours[j]:.3g}, but {theirs[j]:.3g} "
            f"by a method that needs less of an approximation (p = {pvalues[j]:.2g}). So this one "
            "is probably biased here."
        )
        return judge(
            is_off[j], finding, Advice("Use {}.", approximate.changes), zvalues[j], pvalues[j]
        )

    return solution.problem.dependence.tally(
        coordinates.rows, lambda block: basis @ (estimate.influence(block) - other.influence(block))
    ).then(finish)


CHECK = Check(
    "agreement with the score", lambda solution: bool(solution.estimate.found(Approximate)), _plan
)
