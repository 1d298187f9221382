"""Whether rows that were sampled by their status leave Cox's model large enough risk sets.

If a case weighs less than the rows it is compared with, the mean of a risk set is a ratio of two
noisy sums. With m such rows, by Kish's count, the slopes are too steep by about 1.5 / m.
"""

import numpy as np

from eivreg._engine.checks.check import Advice, Check, CheckResult, judge, without_pass
from eivreg._engine.fit_covariance import covariance
from eivreg._engine.solution import Solution
from eivreg._nonlinear.cox.risk_sets import RiskSets
from eivreg._nonlinear.fitting import Truth

# The bias that is allowed, in standard errors.
LIMIT = 0.4


def _applies(solution: Solution) -> bool:
    truth = solution.estimate.found(Truth)
    return solution.problem.layout.kind.is_cox and truth is not None and truth.rows.is_weighted


@without_pass
def _plan(solution: Solution) -> CheckResult:
    estimate, truth = solution.estimate, solution.estimate.found(Truth)
    assert truth is not None
    rows = truth.rows.in_memory("")
    sets = RiskSets.of(rows)
    weights = rows.whole().weighted(np.ones(rows.nobs))[sets.order]
    totals, own = sets.at_risk(weights), weights[sets.events]
    # A row's own weight against that of a typical row at risk, which cancels if they are alike.
    share = 1.5 * abs(own @ (sets.at_risk(weights**2) / totals**2 - own / totals)) / own.sum()
    chosen = [estimate.coordinates.names.index(name) for name in estimate.coordinates.slope_names]
    zvalues = estimate.params / solution.get(covariance).stderrs()
    size = share * np.abs(zvalues[chosen]).max(initial=0)
    finding = (
        "The rows were sampled by their status, and so few are at risk together that the slopes "
        f"are biased by roughly {share:.0%}, or {size:.1f} standard errors."
    )
    return judge(size > LIMIT, finding, Advice("Use wider strata, or sample more controls."), size)


CHECK = Check("sampled risk sets", _applies, _plan, is_guard=True)
