"""Whether a code such as -1 or 99 stands among the true values, for a row that was not checked."""

import numpy as np

from eivreg._engine.checks.check import Advice, Check, CheckResult, judge, without_pass
from eivreg._engine.solution import Solution
from eivreg._engine.validated.stages import ValidationSample
from eivreg._types import Array

_MOST_CODES = 3


def _codes(proxy: Array, truth: Array) -> Array:
    """A few whole numbers that are outside the proxy's range by its width, or alone negative."""
    low, high = proxy.min(), proxy.max()
    is_far = (truth >= 2 * high - low) | (truth <= 2 * low - high)
    if low >= 0 and (truth[truth < 0] % 1 == 0).all() and (truth < 0).sum() > 1:
        is_far |= truth < 0
    codes = np.unique(truth[is_far])
    is_coded = high > low and len(codes) <= _MOST_CODES and not is_far.all()
    return codes if is_coded and (codes % 1 == 0).all() else codes[:0]


@without_pass
def _plan(solution: Solution) -> CheckResult:
    validated, layout = solution.estimate.found(ValidationSample), solution.problem.layout
    assert validated is not None
    for variable in layout.validated:
        if len(codes := _codes(validated.proxies[variable], validated.truths[variable])):
            count = np.isin(validated.truths[variable], codes).sum()
            finding = (
                f"In {count:,} row(s) the truth of {layout.names[variable]} is "
                f"{' or '.join(f'{code:g}' for code in codes)}, far from any value of its proxy. "
                "The fit takes that as a true value."
            )
            advice = Advice("If it marks rows that were not checked, set it to NaN.")
            return judge(True, finding, advice)
    return CheckResult("passed")


CHECK = Check(
    "codes among the true values",
    lambda solution: solution.estimate.found(ValidationSample) is not None,
    _plan,
    is_guard=True,
)
