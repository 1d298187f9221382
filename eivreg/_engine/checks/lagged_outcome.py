"""Whether a regressor is the unit's previous y, which beside effects brings Nickell's bias."""

import numpy as np

from eivreg._data.rows.layout import RESPONSE
from eivreg._engine.checks.advice import only_if_linear
from eivreg._engine.checks.check import Check, CheckResult, judge, without_pass
from eivreg._engine.checks.repeats import lags_of
from eivreg._engine.solution import Solution

# The bias over the standard error is about the root of units / periods. Below this it is slight.
_SLIGHT = 0.1


@without_pass
def _plan(solution: Solution) -> CheckResult:
    layout = solution.problem.layout
    # Without leads, Griliches and Hausman's instruments serve a lag that stands before the bar.
    served = layout.mismeasured if solution.options.get("leads") is False else ()
    candidates = [variable for variable in layout.coefficients if variable not in served]
    for variable, units in lags_of(solution, RESPONSE, candidates, or_change=True):
        if np.count_nonzero(np.bincount(units)) ** 2 > _SLIGHT * len(units):
            finding = (
                f"{layout.names[variable]!r} is a lag or a lead of {layout.names[RESPONSE]!r}, or "
                "of its level, within the units. Beside their effects, that brings "
                "Nickell's bias."
            )
            advice = only_if_linear(
                solution,
                "Write the lag before the bar and the unit first in absorb(), and fit "
                "'griliches-hausman' with your time= and leads=False.",
            )
            return judge(True, finding, advice)
    return CheckResult("passed")


CHECK = Check("lagged y", lambda solution: solution.problem.has_many_controls, _plan, is_guard=True)
