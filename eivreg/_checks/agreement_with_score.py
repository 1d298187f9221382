"""Whether an approximate method agrees with the family's best: the score, or a probit's SIMEX."""

import numpy as np

from eivreg._checks.check import Advice, Check, Outcome, judge
from eivreg._estimators.nonlinear.fitting import Approximate
from eivreg._estimators.validated.stages import wald
from eivreg._rows.dependence import Spread
from eivreg._rows.tally import Tally
from eivreg._solution.covariance import covariance
from eivreg._solution.solution import Solution

LEVEL = 0.01
# An approximation is never exact. A gap below this many standard errors does not matter.
_MATERIAL = 0.5


def _plan(solution: Solution) -> Tally[Outcome]:
    estimate, approximate = solution.estimate, solution.estimate.found(Approximate)
    assert approximate is not None
    with np.errstate(all="ignore"):
        other = approximate.better()
    coordinates, slopes = estimate.coordinates, slice(estimate.coordinates.n_free, None)
    gap = estimate.slopes - other.slopes

    def finish(spread: Spread) -> Outcome:
        test = wald(gap, spread.matrix / coordinates.nobs)
        chosen = [coordinates.names.index(name) for name in coordinates.slope_names]
        ours, theirs = estimate.params[chosen], other.params[chosen]
        sizes = np.abs(ours - theirs) / solution.get(covariance).stderrs()[chosen]
        j = int(sizes.argmax())
        finding = (
            f"The slope of {coordinates.slope_names[j]!r} is {ours[j]:.3g}, but {theirs[j]:.3g} by "
            f"a method that needs less of an approximation (p = {test.pvalue:.2g}). So this one is "
            "biased here, unless the errors are far from normal."
        )
        is_failed = test.pvalue < LEVEL and sizes[j] > _MATERIAL
        return judge(
            is_failed, finding, Advice("Use {}.", approximate.changes), test.value, test.pvalue
        )

    return solution.problem.dependence.tally(
        coordinates.rows, lambda block: (estimate.scores(block) - other.scores(block))[slopes]
    ).then(finish)


CHECK = Check(
    "agreement with the score", lambda solution: bool(solution.estimate.found(Approximate)), _plan
)
