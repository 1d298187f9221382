"""Whether a curve's rows with one x share an error, as several wells of one standard do."""

import numpy as np
import pandas as pd

from eivreg._curve.least_squares import FittedCurve
from eivreg._engine.checks.check import Advice, Check, CheckResult, judge, without_pass
from eivreg._engine.solution import Solution

# The least F is that at which the intervals are a quarter too short.
LEVEL, _LEAST = 0.01, 1.8


def _applies(solution: Solution) -> bool:
    fitted = solution.estimate.found(FittedCurve)
    if fitted is None or fitted.is_exact or solution.problem.dependence.keys:
        return False
    return not fitted.points.xx.any()


@without_pass
def _plan(solution: Solution) -> CheckResult:
    from scipy import special

    fitted = solution.estimate.found(FittedCurve)
    assert fitted is not None
    codes, values = pd.factorize(fitted.points.x)
    df = len(values) - len(fitted.params), len(codes) - len(values)
    if min(df) < 1 or 2 * len(values) > len(codes):
        return CheckResult("passed")
    distances, sizes = fitted.near.distances, np.bincount(codes)
    between = float(np.square(np.bincount(codes, distances)) @ (1 / sizes))
    fvalue = between / df[0] / max((fitted.chi_squared - between) / df[1], 1e-300)
    pvalue = float(special.fdtrc(*df, fvalue))
    finding = (
        f"Rows with the same {fitted.points.path.regressor} miss the curve alike (p = "
        f"{pvalue:.2g}), so the intervals are too short."
    )
    advice = Advice(
        "If they share one standard, fit their mean y as one row. Otherwise the curve has the "
        "wrong shape."
    )
    return judge(pvalue < LEVEL and fvalue > _LEAST, finding, advice, fvalue, pvalue)


CHECK = Check("shared standards", _applies, _plan, is_guard=True)
