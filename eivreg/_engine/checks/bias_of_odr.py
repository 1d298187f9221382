"""Whether the curve's bend biases orthogonal distance regression by enough to matter."""

import numpy as np

from eivreg._curve.equations import bias
from eivreg._curve.least_squares import FittedCurve
from eivreg._engine.checks.bend_of_curve import has_error_in_x, scale_of_errors
from eivreg._engine.checks.check import Advice, Check, CheckResult, judge, without_pass
from eivreg._engine.fit_covariance import covariance
from eivreg._engine.solution import Solution
from eivreg._statistic import ratio

# In standard errors.
LIMIT = 0.5


def _applies(solution: Solution) -> bool:
    return solution.method.name == "odr" and has_error_in_x(solution)


@without_pass
def _plan(solution: Solution) -> CheckResult:
    fitted = solution.estimate.found(FittedCurve)
    assert fitted is not None
    scale = scale_of_errors(solution, fitted)
    sizes = np.abs(ratio(scale * bias(fitted), solution.get(covariance).stderrs()))
    finding = (
        f"The curve's bend biases {solution.estimate.coordinates.names[sizes.argmax()]!r} by about "
        f"{sizes.max():.1f} standard errors."
    )
    advice = Advice("Use {}.", {"method": "corrected"})
    return judge(sizes.max() > LIMIT, finding, advice, sizes.max())


CHECK = Check("bias of ODR", _applies, _plan)
