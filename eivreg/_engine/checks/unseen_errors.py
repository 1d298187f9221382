"""Whether all rows hold gross errors of which the validated rows show none.

A calibration is then too sure of the proxy. Such errors show as a far x that y does not follow.
"""

import numpy as np

from eivreg._data.rows.blocks import Block
from eivreg._data.rows.layout import RESPONSE
from eivreg._data.rows.tally import Tally
from eivreg._engine.checks.check import Advice, Check, CheckResult, judge
from eivreg._engine.solution import Solution
from eivreg._engine.validated.calibration import Calibration
from eivreg._engine.validated.stages import ValidationSample
from eivreg._types import Array

LIMIT = 3.5


def _applies(solution: Solution) -> bool:
    validated, estimate = solution.estimate.found(ValidationSample), solution.estimate
    if (
        validated is None
        or validated.positions is None
        or not estimate.linear
        or estimate.regression.is_exact
    ):
        return False
    return bool(estimate.found(Calibration)) and set(solution.problem.layout.validated) != {
        RESPONSE
    }


def _plan(solution: Solution) -> Tally[CheckResult]:
    regression, calibrated = solution.estimate.regression, solution.estimate.found(Calibration)
    validated = solution.estimate.found(ValidationSample)
    assert calibrated is not None
    assert validated is not None
    layout, plain = regression.layout, calibrated.plain
    chosen = [
        regression.n_controls + j for j, v in enumerate(layout.mismeasured) if v in layout.validated
    ]

    slopes = plain.coefficients[chosen, None]
    variables = regression.scorer(
        np.column_stack([regression.variables[:, chosen], regression.residual(plain.coefficients)])
    )

    def squares(block: Block) -> Array:
        """Of x times the part of the residual that an error in x could have caused."""
        values = variables(block)
        lost = -slopes * values[:-1]
        return np.square(lost * np.clip(values[-1], np.minimum(lost, 0), np.maximum(lost, 0)))

    def finish(totals: Array) -> CheckResult:
        assert validated.positions is not None
        own = regression.rows.in_memory("").take(validated.positions).collect(squares)
        seen = np.average(own, axis=1, weights=validated.weights)
        factor = (totals / regression.nobs / np.maximum(seen, 1e-300)).max()
        finding = (
            f"Far proxies that y does not follow weigh {factor:.1f} times as much in all rows as "
            "in the validated ones. So those missed some gross errors, and calibration is biased."
        )
        return judge(factor > LIMIT, finding, Advice("Use {}.", {"method": "validation"}), factor)

    return Tally(regression.rows, lambda block: block.weighted(squares(block)).sum(axis=1), finish)


CHECK = Check("gross errors beyond the validated rows", _applies, _plan)
