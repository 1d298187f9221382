"""Whether times are so coarse that the rule for ties flattens Cox's slopes.

With h the share of a risk set that fails together with an event, simulations lost about 0.65 h of a
slope under Breslow's rule, and h^2 / 2 under Efron's.
"""

import numpy as np

from eivreg._data.rows.kind import STATUS, TIME
from eivreg._engine.checks.check import Advice, Check, CheckResult, judge, without_pass
from eivreg._engine.fit_covariance import covariance
from eivreg._engine.solution import Solution
from eivreg._nonlinear.cox.risk_sets import RiskSets

# In standard errors. Beyond it, a 95% interval misses one time in ten.
LIMIT = 0.65


@without_pass
def _plan(solution: Solution) -> CheckResult:
    estimate, rows = solution.estimate, solution.problem.rows.in_memory("")
    if np.diff(np.sort(rows.extras[TIME][rows.extras[STATUS]])).all():
        return CheckResult("passed")
    sets = RiskSets.of(rows)
    weights = rows.whole().weighted(np.ones(rows.nobs))[sets.order]
    own = weights[sets.events]
    tied = np.average((sets.tied(own) - own) / sets.at_risk(weights), weights=own)
    is_efron = solution.problem.layout.kind.ties == "efron"
    share = tied**2 / 2 if is_efron else 0.65 * tied
    size = share * np.abs(estimate.params / solution.get(covariance).stderrs()).max()
    finding = (
        f"On average {tied:.0%} of a risk set fails at one time. If the times were rounded, that "
        f"flattens the slopes by roughly {share:.0%}, or {size:.1f} standard errors."
    )
    advice = Advice("Use finer times." if is_efron else "Build the model with ties='efron'.")
    return judge(size > LIMIT, finding, advice, size)


CHECK = Check(
    "heavy ties", lambda solution: solution.problem.layout.kind.is_cox, _plan, is_guard=True
)
