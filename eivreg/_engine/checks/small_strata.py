"""Whether the covariance allows for the likeness of the scores within each of many small strata."""

import numpy as np

from eivreg._data.effects.fixed_effects import is_nested
from eivreg._data.rows.kind import SMALL_STRATUM
from eivreg._engine.checks.check import Advice, Check, CheckResult, judge, without_pass
from eivreg._engine.solution import Solution
from eivreg._engine.solve import has_small_strata


@without_pass
def _plan(solution: Solution) -> CheckResult:
    extras, choice = solution.problem.rows.in_memory("").extras, solution.choice
    strata = extras[SMALL_STRATUM].astype(np.intp)
    is_allowed = choice.kind == "nonrobust" or any(
        is_nested(strata, extras[k]) for k in choice.groups
    )
    finding = (
        "The rows of each of the many small strata are compared with each other, "
        "so standard errors that take them as independent are wrong."
    )
    advice = Advice("Leave out cov_type and groups, which makes those strata the clusters.")
    return judge(not is_allowed, finding, advice)


CHECK = Check(
    "small strata", lambda solution: has_small_strata(solution.sample), _plan, is_guard=True
)
