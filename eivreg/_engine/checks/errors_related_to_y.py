"""Under absorb(), whether the validated rows' errors are related to the equation's.

`validation` can tell only from several validated rows in a level, and this needs just one. With v
a row's error and h its leverage, e = residual + b'(1 - h) v no longer holds v. It should then be
unrelated to the part of v that the true values do not explain.
"""

import numpy as np
import pandas as pd

from eivreg._data.algebra import partialling
from eivreg._data.algebra.regression import direction
from eivreg._data.rows.layout import RESPONSE
from eivreg._engine.checks.check import Advice, Check, CheckResult, judge, without_pass
from eivreg._engine.solution import Solution
from eivreg._engine.validated import stages
from eivreg._engine.validated.calibration import Calibration

LEVEL = 0.01


def _applies(solution: Solution) -> bool:
    layout = solution.problem.layout
    is_of_regressors = RESPONSE not in layout.validated
    return layout.is_demeaned and is_of_regressors and bool(solution.estimate.found(Calibration))


@without_pass
def _plan(solution: Solution) -> CheckResult:
    estimate, regression = solution.estimate, solution.estimate.regression
    validated, layout = estimate.found(stages.ValidationSample), regression.layout
    assert validated is not None
    assert validated.positions is not None
    rows = regression.rows.in_memory("").part(validated.positions)
    combination, left = (
        direction(estimate.coefficients),
        1 - rows.collect(partialling.leverage(regression)),
    )
    residuals = combination @ (validated.values + left * validated.gaps)
    chosen = [regression.n_controls + layout.mismeasured.index(v) for v in layout.validated]
    truths = validated.truths[list(layout.coefficients)]
    root = np.sqrt(validated.weights)
    design = (
        np.vstack([np.ones(len(validated)), truths - truths.mean(axis=1, keepdims=True)]) * root
    ).T
    design /= np.maximum(np.abs(design).max(axis=0), 1e-300)
    both = (np.vstack([validated.gaps[chosen], residuals]) * root).T
    both -= design @ np.linalg.lstsq(design, both, rcond=None)[0]
    scores = both[:, :-1] * both[:, -1:]
    for key in solution.choice.groups[:1]:
        scores = pd.DataFrame(scores).groupby(rows.extras[key]).sum().to_numpy()
    test = stages.wald(scores.sum(axis=0), scores.T @ scores)
    finding = (
        f"In the validated rows the proxy's errors are related to {layout.names[RESPONSE]!r}, or "
        f"alike within a level (p = {test.pvalue:.2g}). The first biases calibration."
    )
    advice = Advice("Use {}.", {"method": "validation"})
    return judge(test.pvalue < LEVEL, finding, advice, test.value, test.pvalue)


CHECK = Check("errors unrelated to y", _applies, _plan)
