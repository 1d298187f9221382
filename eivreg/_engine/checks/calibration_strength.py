"""Whether each proxy tells enough of its truth.

Dividing by a calibration slope that may be near zero is as risky as a weak instrument.
"""

import numpy as np

from eivreg._data.algebra.regression import Regression
from eivreg._data.rows.layout import RESPONSE
from eivreg._engine.checks.check import Advice, Check, Outcome, judge, without_pass
from eivreg._engine.checks.identification import WEAK_F
from eivreg._engine.solution import Solution
from eivreg._engine.validated.calibration import Calibrated
from eivreg._engine.validated.stages import Checked


def _fvalue(regression: Regression, checked: Checked, variable: int) -> float:
    """The F statistic of the proxy in a regression of its truth, beside the other regressors."""
    if variable == RESPONSE:
        proxy, truth = checked.proxies[RESPONSE], checked.truths[RESPONSE]
        others = np.ones((1, len(checked)))
    else:
        at = regression.n_free + regression.layout.mismeasured.index(variable)
        proxy, others = checked.values[at], np.delete(checked.values[:-1], at, axis=0)
        truth = proxy + checked.gaps[at]
    pair = np.column_stack([proxy, truth])
    left = pair - others.T @ np.linalg.lstsq(others.T, pair, rcond=None)[0]
    squared = np.corrcoef(left.T)[0, 1] ** 2
    return float((len(checked) - len(others) - 1) * squared / max(1 - squared, 1e-12))


@without_pass
def _plan(solution: Solution) -> Outcome:
    regression, checked = solution.estimate.regression, solution.estimate.found(Checked)
    assert checked is not None
    layout = regression.layout
    fvalues = {layout.names[v]: _fvalue(regression, checked, v) for v in layout.validated}
    name = min(fvalues, key=fvalues.__getitem__)
    finding = (
        f"The proxy in {name} is barely related to its truth (F = {fvalues[name]:.1f}), so the "
        "calibrated slopes and their standard errors may mislead."
    )
    advice = Advice("Use {}.", {"method": "validation"})
    return judge(fvalues[name] < WEAK_F, finding, advice, fvalues[name])


CHECK = Check(
    "strength of the calibration", lambda solution: bool(solution.estimate.found(Calibrated)), _plan
)
