"""Whether each proxy tells enough of its truth.

Dividing by a calibration slope that may be near zero is as risky as a weak instrument.
"""

import numpy as np

from eivreg._data.algebra.regression import Regression
from eivreg._data.rows.layout import RESPONSE
from eivreg._engine.checks.check import Advice, Check, CheckResult, judge, without_pass
from eivreg._engine.checks.identification import WEAK_F
from eivreg._engine.solution import Solution
from eivreg._engine.validated.calibration import Calibration
from eivreg._engine.validated.stages import ValidationSample


def _fvalue(regression: Regression, validated: ValidationSample, variable: int) -> float:
    """The F statistic of the proxy in a regression of its truth, beside the other regressors."""
    if variable == RESPONSE:
        proxy, truth = validated.proxies[RESPONSE], validated.truths[RESPONSE]
        others = np.ones((1, len(validated)))
    else:
        at = regression.n_controls + regression.layout.mismeasured.index(variable)
        proxy, others = validated.values[at], np.delete(validated.values[:-1], at, axis=0)
        truth = proxy + validated.gaps[at]
    pair = np.column_stack([proxy, truth])
    left = pair - others.T @ np.linalg.lstsq(others.T, pair, rcond=None)[0]
    squared = np.corrcoef(left.T)[0, 1] ** 2
    return float((len(validated) - len(others) - 1) * squared / max(1 - squared, 1e-12))


@without_pass
def _plan(solution: Solution) -> CheckResult:
    regression, validated = solution.estimate.regression, solution.estimate.found(ValidationSample)
    assert validated is not None
    layout = regression.layout
    fvalues = {layout.names[v]: _fvalue(regression, validated, v) for v in layout.validated}
    name = min(fvalues, key=fvalues.__getitem__)
    finding = (
        f"The proxy in {name} is barely related to its truth (F = {fvalues[name]:.1f}), so the "
        "calibrated slopes and their standard errors may mislead."
    )
    advice = Advice("Use {}.", {"method": "validation"})
    return judge(fvalues[name] < WEAK_F, finding, advice, fvalues[name])


CHECK = Check(
    "strength of the calibration",
    lambda solution: bool(solution.estimate.found(Calibration)),
    _plan,
)
