"""Whether a curve's neighbouring residuals are alike, as when it has the wrong shape."""

import numpy as np

from eivreg._curve.least_squares import FittedCurve
from eivreg._engine.checks.check import Advice, Check, CheckResult, judge, without_pass
from eivreg._engine.solution import Solution
from eivreg._statistic import two_sided

# The one-sided p-value, and the correlation below which the misfit is slight.
LEVEL, _SLIGHT, _FEWEST = 0.002, 0.15, 10


def _applies(solution: Solution) -> bool:
    fitted = solution.estimate.found(FittedCurve)
    return fitted is not None and fitted.df >= _FEWEST and not fitted.is_exact


@without_pass
def _plan(solution: Solution) -> CheckResult:
    fitted = solution.estimate.found(FittedCurve)
    assert fitted is not None
    distances = fitted.near.distances[np.argsort(fitted.near.true)]
    # Each parameter takes about 1 / n off the correlation.
    correlation = float(distances[1:] @ distances[:-1]) / fitted.chi_squared
    zvalue = (correlation + len(fitted.params) / len(distances)) * len(distances) ** 0.5
    pvalue = float(two_sided(max(zvalue, 0), None)) / 2
    finding = (
        f"Neighbouring points miss the curve alike (correlation {correlation:.2f}, p = "
        f"{pvalue:.2g}). It has the wrong shape, or the search ended in the wrong minimum."
    )
    advice = Advice("Look at plots.fit and plots.residuals, and try another start or formula.")
    return judge(pvalue < LEVEL and correlation > _SLIGHT, finding, advice, correlation, pvalue)


CHECK = Check("shape of the curve", _applies, _plan)
