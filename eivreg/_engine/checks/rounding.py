"""Whether rounded readings give so many pairs one slope that they pin Passing and Bablok's."""

import numpy as np

from eivreg._engine.checks.check import Advice, Check, CheckResult, judge, without_pass
from eivreg._engine.solution import Solution
from eivreg._linear.lines.passing_bablok.pair_slopes import snapped, tied_pairs
from eivreg._linear.lines.passing_bablok.passing_bablok import Ranked, places_between_limits

# Of the places between the limits of the 95% interval.
LIMIT = 0.25


@without_pass
def _plan(solution: Solution) -> CheckResult:
    ranked, slope = solution.estimate.found(Ranked), float(solution.estimate.params[1])
    assert ranked is not None
    (x, y, pairs, _), layout = ranked, solution.problem.layout
    heights = snapped(y - slope * x, np.abs(y) + np.abs(slope * x))[1]
    identical = len(x) * (len(x) - 1) // 2 - pairs.finite - pairs.vertical
    # The estimate is itself the slope of a pair.
    share = max(tied_pairs(heights) - identical - 1, 0) / places_between_limits(len(x), 0.05)
    finding = (
        "The readings are rounded so coarsely that many pairs have a slope of exactly "
        f"{slope:.4g}. That pins the estimate, and its interval is too short."
    )
    errors = {
        layout.names[layout.mismeasured[0]]: 1,
        layout.names[1]: float(f"{abs(slope) or 1:.3g}"),
    }
    advice = Advice(
        "Use {}, or readings with more digits.", {"method": "deming", "error_sd": errors}
    )
    return judge(share > LIMIT and bool(heights.any()), finding, advice, share)


CHECK = Check(
    "rounding", lambda solution: bool(solution.estimate.found(Ranked)), _plan, is_guard=True
)
