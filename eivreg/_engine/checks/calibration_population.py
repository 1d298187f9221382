"""Whether `calibration_data` come from the sample's population.

What a proxy says of the truth depends on how the truth is distributed, so a calibration does not
carry over to another population. The size of the errors does.
"""

import math

import numpy as np

from eivreg._data.rows.dependence import Meat
from eivreg._data.rows.layout import RESPONSE
from eivreg._data.rows.tally import Tally
from eivreg._engine.checks.check import Advice, Check, CheckResult, judge
from eivreg._engine.solution import Solution
from eivreg._engine.validated.stages import ValidationSample
from eivreg._statistic import ratio, two_sided
from eivreg._types import Array

LEVEL = 0.01


def _applies(solution: Solution) -> bool:
    validated, layout = solution.estimate.found(ValidationSample), solution.problem.layout
    # The line of a proxy on its true y is such a description of the errors.
    return (
        validated is not None
        and validated.positions is None
        and set(layout.validated) != {RESPONSE}
    )


def _plan(solution: Solution) -> Tally[CheckResult]:
    """t tests of each proxy and of its square, beside the error-free regressors."""
    regression, validated = solution.estimate.regression, solution.estimate.found(ValidationSample)
    assert validated is not None
    layout = regression.layout
    chosen = [j for j, variable in enumerate(layout.mismeasured) if variable in layout.validated]
    proxies = regression.scorer(regression.mismeasured[:, chosen])

    def deviations(values: Array) -> Array:
        """In the sample the working variables have a mean of 0 and a mean square of 1."""
        return np.vstack([values, values**2 - 1])

    def finish(meat: Meat) -> CheckResult:
        theirs = deviations(validated.values[regression.n_controls :][chosen])
        ours = np.abs(meat.matrix.diagonal())
        # A rare class may be absent from a small frame, and then has no spread there.
        variances = (
            np.maximum(theirs.var(axis=1, ddof=1), ours) / len(validated) + ours / regression.nobs
        )
        tvalues = ratio(theirs.mean(axis=1), np.sqrt(variances) + 1e-9)
        worst = int(np.abs(tvalues).argmax())
        pvalue = min(float(two_sided(tvalues[worst], len(validated) - 1)) * len(tvalues), 1)
        variable = layout.mismeasured[chosen[worst % len(chosen)]]
        finding = (
            f"In calibration_data the proxy of {layout.names[variable]} has another mean or spread "
            f"than in the sample (p = {pvalue:.2g}). A calibration does not carry over between "
            "populations, so the estimates are biased."
        )
        advice = _advice(validated.proxies[variable], validated.truths[variable])
        return judge(pvalue < LEVEL, finding, advice, tvalues[worst], pvalue)

    dependence = solution.problem.dependence
    return dependence.tally(regression.rows, lambda block: deviations(proxies(block))).then(finish)


def _advice(proxy: Array, truth: Array) -> Advice:
    lead = "Carry over the errors instead: put the bare proxy in the formula, and give"
    if len(np.unique([proxy, truth])) <= 2:
        return Advice(f"{lead} misclassification=pd.crosstab(truth, proxy) of that frame.")
    errors = np.square(proxy - truth - np.mean(proxy - truth))
    sd = math.sqrt(errors.mean())
    stderr = errors.std() / math.sqrt(len(errors)) / max(2 * sd, 1e-300)
    return Advice(
        f"{lead} error_sd={sd:.4g}, uncertainty={stderr:.2g}, if its errors are classical."
    )


CHECK = Check("population of the calibration data", _applies, _plan)
