"""Whether enough rows are replicated for the errors' variance to be near normal.

If few of many are, that estimate rules the standard errors. With 15 of 600 rows, 95% intervals
cover 87%.
"""

from eivreg._engine.checks.check import Advice, Check, CheckResult, judge, without_pass
from eivreg._engine.solution import Solution

# Degrees of freedom, in all and for each row.
FEWEST, SHARE = 30, 0.5


def _applies(solution: Solution) -> bool:
    described = solution.estimate.described
    return described is not None and described.errors.is_replicated


@without_pass
def _plan(solution: Solution) -> CheckResult:
    described = solution.estimate.described
    assert described is not None
    assert described.errors.replicates is not None
    pooled = described.errors.replicates.pooled
    share, j = min((each.df, i) for (i, j), each in pooled.items() if i == j)
    count = round(share * described.regression.nobs)
    finding = (
        f"The error of {described.errors.description.names[j]} is estimated from only {count} "
        "repeated readings, so the intervals are too short."
    )
    advice = Advice(f"Read at least {FEWEST} rows twice, or state the error with error_sd.")
    return judge(count < FEWEST and share < SHARE, finding, advice, count)


CHECK = Check("number of replicates", _applies, _plan, is_guard=True)
