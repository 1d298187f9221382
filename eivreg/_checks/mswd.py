"""Whether the points scatter more than their error bars allow."""

from eivreg._checks.check import Advice, Check, Outcome, judge, without_pass
from eivreg._solution import tests
from eivreg._solution.solution import Solution

LEVEL = 0.01


def _applies(solution: Solution) -> bool:
    errors = solution.options.get("errors")
    if not (
        errors and "mswd" in solution.estimate.statistics and solution.estimate.coordinates.df_resid
    ):
        return False
    # Other errors are stated only up to a scale.
    return solution.options.get("absolute_errors") or (errors.is_per_row and not errors.variation)


@without_pass
def _plan(solution: Solution) -> Outcome:
    test = solution.get(tests.mswd)
    mswd = test.value / test.df
    finding = (
        f"The points scatter more than their stated errors allow (MSWD {mswd:.3g}, p = "
        f"{test.pvalue:.2g}). If y has other causes, the slope is too steep and its interval too "
        "short."
    )
    advice = Advice("Use {}, which estimates that scatter.", {"method": "scatter"})
    return judge(test.pvalue < LEVEL, finding, advice, mswd, test.pvalue)


CHECK = Check("MSWD", _applies, _plan)
