"""Whether the errors are too uneven for the exact interval of the standard major axis."""

import numpy as np

from eivreg._data.rows.tally import Tally
from eivreg._engine.checks.check import Advice, Check, CheckResult, judge
from eivreg._engine.fit_covariance import covariance
from eivreg._engine.inference import leave_out
from eivreg._engine.solution import Solution

# The ratio of the widths may reach the limit, or 1 + _CHANCE / sqrt(n) if that is more.
LIMIT, _CHANCE, FEWEST = 1.4, 3.5, 20


def _applies(solution: Solution) -> bool:
    estimate = solution.estimate
    is_exact_interval = solution.method.name == "sma" and solution.choice.kind == "nonrobust"
    return (
        is_exact_interval
        and estimate.coordinates.rows.has_rows
        and estimate.coordinates.nobs >= FEWEST
        and not estimate.coordinates.is_exact
    )


def _plan(solution: Solution) -> Tally[CheckResult]:
    estimate, inflation = solution.estimate, leave_out.inflation(solution.estimate)

    def finish(total: float) -> CheckResult:
        ratio = np.sqrt(total / solution.get(covariance).matrix[1, 1]) / estimate.coordinates.nobs
        finding = (
            "The errors differ in size from point to point, so the exact interval is too short: "
            f"one that allows for that is {ratio:.1f} times as wide."
        )
        return judge(
            ratio > max(LIMIT, 1 + _CHANCE / estimate.coordinates.nobs**0.5),
            finding,
            Advice("Take logarithms, or use {}.", {"cov_type": "HC3"}),
            ratio,
        )

    return Tally(
        estimate.coordinates.rows,
        lambda block: np.square(estimate.influence(block)[1] * inflation(block)).sum(),
        finish,
    )


CHECK = Check("even errors", _applies, _plan)
