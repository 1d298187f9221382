"""Whether so many exact columns are estimated that they bias a model that is not linear.

With k columns in n rows, a logit's, a probit's or Cox's slopes are too steep by about k/n of
themselves. Poisson's are not, but its correction is too large by a few times that share.
"""

import numpy as np

from eivreg._engine.checks.check import Advice, Check, CheckResult, judge, without_pass
from eivreg._engine.fit_covariance import covariance
from eivreg._engine.solution import Solution
from eivreg._nonlinear.fitting import Truth

# The bias that is allowed, in standard errors.
LIMIT = 0.5
_OF_CORRECTION = 3


def _applies(solution: Solution) -> bool:
    problem, estimate = solution.problem, solution.estimate
    return bool(
        problem.has_many_controls and not problem.layout.is_demeaned and estimate.found(Truth)
    )


@without_pass
def _plan(solution: Solution) -> CheckResult:
    estimate, layout = solution.estimate, solution.problem.layout
    chosen = [j for j, v in enumerate(layout.coefficients) if v and v not in layout.dummies] or [0]
    share, params = layout.n_exact / estimate.coordinates.nobs, estimate.params
    bias = _OF_CORRECTION * share * np.abs(params - estimate.statistics.get("naive", params))
    if layout.kind.name != "poisson":
        bias += share * np.abs(params)
    sizes = (bias / solution.get(covariance).stderrs())[chosen]
    finding = (
        f"With {layout.n_exact:,} exact columns in {estimate.coordinates.nobs:,} rows, the slope "
        f"of {estimate.coordinates.names[chosen[sizes.argmax()]]!r} is too steep by roughly "
        f"{sizes.max():.1f} standard errors."
    )
    cures = {
        "poisson": "Put the largest factor in absorb(), and use method='corrected'.",
        "cox": "Give the largest factor as strata=.",
    }
    advice = Advice(cures.get(layout.kind.name, "Merge levels, or fit the linear model with EIV."))
    return judge(sizes.max() > LIMIT, finding, advice, sizes.max())


CHECK = Check("many dummies", _applies, _plan, is_guard=True)
