"""Whether SIMEX's rational curve holds, where no consistent method can be set beside it.

The same curve through fits that are half as far apart lands a little nearer the truth. On normal,
skewed and two-humped regressors, the bias was about six times the gap between the two.
"""

import numpy as np

from eivreg._engine.checks.check import Advice, Check, CheckResult, judge, without_pass
from eivreg._engine.fit_covariance import covariance
from eivreg._engine.solution import Solution
from eivreg._nonlinear.glm.simex import Finer
from eivreg._statistic import ratio

# In standard errors. Beyond it, a 95% interval misses one time in ten.
LIMIT = 0.65
_OF_GAP = 6


@without_pass
def _plan(solution: Solution) -> CheckResult:
    estimate, finer = solution.estimate, solution.estimate.found(Finer)
    assert finer is not None
    coordinates = estimate.coordinates
    chosen = [coordinates.names.index(name) for name in coordinates.slope_names]
    bias = _OF_GAP * (estimate.params - finer.params())[chosen]
    sizes = np.abs(ratio(bias, solution.get(covariance).stderrs()[chosen]))
    j = int(sizes.argmax())
    finding = (
        f"SIMEX is an approximation, which here moves the slope of {coordinates.slope_names[j]!r} "
        f"by roughly {bias[j]:+.2g}, or {sizes[j]:.1f} standard errors."
    )
    advice = Advice("Use family='logit', whose corrected score needs no extrapolation.")
    return judge(sizes[j] > LIMIT, finding, advice, sizes[j])


CHECK = Check(
    "extrapolation of SIMEX",
    lambda solution: solution.estimate.found(Finer) is not None,
    _plan,
    is_guard=True,
)
