"""Whether x and y are related at all, as Passing and Bablok's line takes for granted.

It reads the direction of the line from the data, and so never finds a flat one.
"""

from eivreg._engine.checks.check import Advice, Check, CheckResult, judge, without_pass
from eivreg._engine.solution import Solution
from eivreg._linear.lines.passing_bablok.passing_bablok import Ranked
from eivreg._statistic import rank_correlation

# A rank correlation is too weak if it is below both: its size, and its z value.
_WEAK, _UNCLEAR = 0.5, 3.0


@without_pass
def _plan(solution: Solution) -> CheckResult:
    ranked = solution.estimate.found(Ranked)
    assert ranked is not None
    size = abs(rank_correlation(ranked.x, ranked.y))
    finding = (
        f"The readings are hardly related (rank correlation {size:.2f}). Passing and Bablok's "
        "slope is then too far from zero, and its interval misses."
    )
    advice = Advice("Measure over a wider range, or state x's error with error_sd.")
    return judge(size < min(_WEAK, _UNCLEAR / len(ranked.x) ** 0.5), finding, advice, size)


CHECK = Check(
    "related readings", lambda solution: bool(solution.estimate.found(Ranked)), _plan, is_guard=True
)
