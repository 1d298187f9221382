"""Whether calibration leaves so much of the truth unknown that it flattens a logit or Cox's model.

What the predictions miss acts as an omitted regressor of variance q = b' Var(x | w) b. It flattens
a logit's slopes by about q p (1 - p), and Cox's by q times the events' mean cumulative hazard.
"""

import numpy as np

from eivreg._data.rows.blocks import Block
from eivreg._data.rows.kind import STATUS
from eivreg._data.rows.tally import Tally
from eivreg._engine.checks.check import Advice, Check, CheckResult, judge
from eivreg._engine.fit_covariance import covariance
from eivreg._engine.solution import Solution
from eivreg._nonlinear.calibration import Unexplained
from eivreg._types import Array

# In standard errors. Beyond it, a 95% interval misses one time in ten.
LIMIT = 0.65


def _applies(solution: Solution) -> bool:
    is_attenuated = solution.problem.layout.kind.name in ("logit", "cox")
    return is_attenuated and solution.estimate.found(Unexplained) is not None


def _plan(solution: Solution) -> Tally[CheckResult]:
    estimate, layout = solution.estimate, solution.problem.layout
    coordinates, unexplained = estimate.coordinates, estimate.found(Unexplained)
    assert unexplained is not None

    def sums(block: Block) -> Array:
        if layout.kind.is_cox:
            # The response is the status less the cumulative hazard.
            events = block.weighted(1.0 * block.extra(STATUS))
            return np.stack([1 - block.response(), np.ones(block.size)]) @ events
        cases = next(unexplained.readings.cases(block))
        variances = cases.distribution.slopes(cases.eta(estimate.coefficients))[0]
        return np.stack([variances, np.ones(block.size)]) @ block.weighted(variances)

    def finish(totals: Array) -> CheckResult:
        share = unexplained.variance * totals[0] / totals[1]
        chosen = [coordinates.names.index(name) for name in coordinates.slope_names]
        size = share * np.abs(estimate.params / solution.get(covariance).stderrs())[chosen].max()
        finding = (
            f"Calibration is an approximation, which here flattens the slopes by about "
            f"{share:.0%}, or {size:.1f} standard errors."
        )
        advice = Advice("Use {}.", {"method": "validation" if layout.validated else "corrected"})
        return judge(size > LIMIT, finding, advice, size)

    return Tally(coordinates.rows, sums, finish)


CHECK = Check("approximation of the calibration", _applies, _plan, is_guard=True)
