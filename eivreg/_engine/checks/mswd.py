"""Whether the points scatter more than their error bars allow."""

from eivreg._engine.checks.check import Advice, Check, CheckResult, judge, without_pass
from eivreg._engine.solution import Solution
from eivreg._linear.instruments import tests
from eivreg._linear.lines.points import has_error_bars

LEVEL = 0.01


def _applies(solution: Solution) -> bool:
    errors, estimate = solution.options.get("errors"), solution.estimate
    if not (errors and "error_scale" in estimate.statistics and estimate.coordinates.df_resid):
        return False
    # Other errors are stated only up to a scale, unless they are York's or those of a curve's x.
    is_curve = bool(solution.problem.layout.kind.curve and errors.constant[0, 0])
    is_per_row = errors.is_per_row and not errors.variation
    is_york = solution.call.method == "york" and has_error_bars(errors)
    return solution.options.get("absolute_errors") or is_per_row or is_curve or is_york


@without_pass
def _plan(solution: Solution) -> CheckResult:
    test = solution.get(tests.mswd)
    mswd = test.value / test.df
    finding = (
        f"The points scatter more than their stated errors allow (MSWD {mswd:.3g}, p = "
        f"{test.pvalue:.2g}). If y has other causes, the fit is too steep and its intervals too "
        "short."
    )
    method = "corrected" if solution.problem.layout.kind.curve else "scatter"
    advice = Advice("Use {}, which estimates that scatter.", {"method": method})
    return judge(test.pvalue < LEVEL, finding, advice, mswd, test.pvalue)


CHECK = Check("MSWD", _applies, _plan)
