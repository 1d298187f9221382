"""Whether a calibration leaves out an entry time that tells something of the true regressors.

Rows are compared with those at risk beside them, so the prediction must hold at each time of entry.
"""

import numpy as np

from eivreg._data.rows.kind import ENTRY, STRATUM
from eivreg._engine.checks.check import Advice, Check, CheckResult, judge, without_pass
from eivreg._engine.fit_covariance import covariance
from eivreg._engine.solution import Solution
from eivreg._nonlinear.calibration import Unexplained
from eivreg._statistic import two_sided

# With a partial correlation r the bias is up to r^2 of the slope. This many standard errors matter.
LEVEL, _MATERIAL = 0.001, 0.5


def _applies(solution: Solution) -> bool:
    has_entry = solution.problem.layout.kind.of_role("entry")
    return bool(has_entry) and solution.estimate.found(Unexplained) is not None


@without_pass
def _plan(solution: Solution) -> CheckResult:
    unexplained = solution.estimate.found(Unexplained)
    assert unexplained is not None
    predictor = unexplained.readings.predictor
    regression, rows = predictor.regression, predictor.regression.rows.in_memory("")
    entry, values = (
        rows.extras[ENTRY],
        rows.collect(regression.scorer(regression.variables[:, :-1])),
    )
    strata = rows.extras.get(STRATUM, np.zeros(rows.nobs)).astype(np.intp)
    left = entry - (np.bincount(strata, entry) / np.maximum(np.bincount(strata), 1))[strata]
    controls, readings = values[: regression.n_controls], values[regression.n_controls :]
    left = left - np.linalg.lstsq(controls.T, left, rcond=None)[0] @ controls
    if left.std() <= 1e-6 * entry.std() or not np.ptp(entry):
        return CheckResult("passed")
    sizes = np.abs(readings @ left) / np.linalg.norm(readings, axis=1) / np.linalg.norm(left)
    pvalue = float(two_sided(sizes.max() * rows.nobs**0.5, None))
    finding = (
        f"The time of entry is related to {predictor.slope_names[sizes.argmax()]!r} (r = "
        f"{sizes.max():.2f}), and the calibration leaves it out, which biases the slope."
    )
    advice = Advice(
        "Use {}; or, if the entries differ among rows at risk together, put them in exog() too.",
        {"method": "validation" if solution.problem.layout.validated else "corrected"},
    )
    zvalues = solution.estimate.params / solution.get(covariance).stderrs()
    bias = sizes**2 * zvalues[[predictor.names.index(name) for name in predictor.slope_names]]
    return judge(
        pvalue < LEVEL and np.abs(bias).max() > _MATERIAL, finding, advice, sizes.max(), pvalue
    )


CHECK = Check("entry in the calibration", _applies, _plan, is_guard=True)
