"""Whether Passing and Bablok's classical form suits the slope.

It shifts the median by the number of pairs below -1. For a slope b the right number is that below
-b.
"""

from eivreg._engine.checks.check import Advice, Check, CheckResult, judge, without_pass
from eivreg._engine.solution import Solution
from eivreg._linear.lines.passing_bablok.passing_bablok import Ranked, places_between_limits
from eivreg._statistic import critical_value

# The bias that is allowed, in standard errors.
LIMIT = 0.5
# With a larger share of the pairs below -b the line is nearly flat, and neither form is better.
_FLAT = 0.2


def _applies(solution: Solution) -> bool:
    ranked = solution.estimate.found(Ranked)
    return ranked is not None and not ranked.pairs.absolute


@without_pass
def _plan(solution: Solution) -> CheckResult:
    ranked, slope = solution.estimate.found(Ranked), abs(float(solution.estimate.params[1]))
    assert ranked is not None
    pairs, right = ranked.pairs, ranked.pairs.below(-slope)
    gap = max(abs(right - pairs.steep - pairs.minus_one / 2) - pairs.minus_one / 2, 0)
    size = float(2 * critical_value(0.05, None) * gap / places_between_limits(len(ranked.x), 0.05))
    finding = (
        f"The classical form takes the slope to be near 1 in size, and at {slope:.3g} it is biased "
        f"by about {size:.1f} standard errors."
    )
    is_failed = size > LIMIT and right < _FLAT * pairs.finite
    return judge(is_failed, finding, Advice("Use {}.", {"equivariant": True}), size)


CHECK = Check("slope near 1", _applies, _plan, is_guard=True)
