"""The checks of logit, probit and Poisson models."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from eivreg._data.rows.blocks import Block
from eivreg._data.rows.tally import Tally
from eivreg._engine.checks import questions
from eivreg._engine.checks.check import Advice, CheckResult, check, method_check
from eivreg._engine.solution import Solution
from eivreg._nonlinear.checks import Unexplained, judge_approximation, judge_many_dummies
from eivreg._statistic import ratio
from eivreg._types import Array

# A rule of thumb, in standard errors. The second curve removes only a small part of the first one's
# bias, so their gap must be far below the bias that matters.
MAX_EXTRAPOLATION_GAP = 0.11


@method_check("extrapolation of SIMEX", is_guard=True)
def simex_extrapolation(solution: Solution, finer: Callable[[], Array]) -> CheckResult:
    """Whether SIMEX's rational curve holds, where no consistent method can be set beside it.

    The same curve through fits that are half as far apart lands a little nearer the truth. The
    gap shows that there is a bias, but not its size.
    """
    names, slopes, stderrs = solution.of_slopes()
    other = finer()[[solution.estimate.coordinates.names.index(name) for name in names]]
    sizes = np.abs(ratio(slopes - other, stderrs))
    j = int(sizes.argmax())
    finding = (
        f"SIMEX's extrapolation is unstable here: the slope of {names[j]!r} is {slopes[j]:.3g}, "
        f"but {other[j]:.3g} from fits with less added error. The true slope probably lies "
        "further in that direction."
    )
    advice = Advice("Use family='logit', whose corrected score needs no extrapolation.")
    rough_bias = sizes * questions.MAX_BIAS / MAX_EXTRAPOLATION_GAP
    result = questions.approximation_bias(finding, advice, None, rough_bias)
    return replace(result, statistic=float(sizes[j]))


@check("many dummies", is_guard=True)
def many_dummies(solution: Solution) -> CheckResult | None:
    if solution.problem.outcome.is_binary:
        return judge_many_dummies(solution, True, "Merge levels, or fit the linear model with EIV.")
    cure = "Put the largest factor in absorb(), and use method='corrected'."
    return judge_many_dummies(solution, False, cure)


@method_check("approximation of the calibration", shares_pass=True, is_guard=True)
def calibration_bias(solution: Solution, unexplained: Unexplained) -> Tally[CheckResult]:
    """For a logit, whose factor is the mean of p (1 - p), weighted by itself."""

    def sums(block: Block) -> Array:
        cases = next(unexplained.readings.cases(block))
        variances = cases.distribution.slopes(cases.eta(solution.estimate.coefficients))[0]
        return np.stack([variances, np.ones(block.size)]) @ block.weighted(variances)

    return judge_approximation(solution, unexplained, sums)
