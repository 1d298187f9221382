"""Whether a few far values, such as a code for a missing one, set the slope of an exact regressor.

A GLM or Cox's model can fit such a row perfectly. White's standard error is then tiny.
"""

from functools import partial

import numpy as np

from eivreg._data.rows.blocks import Block
from eivreg._data.rows.tally import Tally
from eivreg._engine.checks import influential_rows
from eivreg._engine.checks.check import Check, CheckResult, judge
from eivreg._engine.fit_covariance import covariance
from eivreg._engine.inference import leave_out
from eivreg._engine.solution import Solution
from eivreg._types import Array

LIMIT = 3


def _controls(solution: Solution) -> list[int]:
    layout = solution.problem.layout
    exact = set(layout.error_free) - set(layout.dummies)
    return [j for j, v in enumerate(layout.coefficients) if v and v in exact]


def _applies(solution: Solution) -> bool:
    kind = solution.problem.layout.kind
    if kind.is_linear or kind.curve or solution.problem.has_many_controls:
        return False
    return bool(_controls(solution)) and influential_rows.CHECK.applies(solution)


def _plan(solution: Solution) -> Tally[CheckResult]:
    estimate, chosen = solution.estimate, _controls(solution)
    coordinates, inflation = estimate.coordinates, leave_out.inflation(estimate)

    def influence(block: Block) -> Array:
        return coordinates.basis[chosen] @ estimate.influence(block)

    def finish(extra: Array) -> CheckResult:
        variances = np.square(solution.get(covariance).stderrs()[chosen] * coordinates.nobs)
        ratios = np.sqrt(1 + np.maximum(extra, 0) / np.maximum(variances, 1e-300))
        finding = (
            f"A few far values of {coordinates.names[chosen[ratios.argmax()]]!r} set its slope: "
            f"leaving rows out makes its interval {ratios.max():.3g} times as wide. If they are a "
            "code such as 99999, set them to NaN."
        )
        return judge(ratios.max() > LIMIT, finding, influential_rows.advice(solution), ratios.max())

    added = partial(influential_rows.added_by_leaving_out, influence, inflation)
    return Tally(coordinates.rows, added, finish)


CHECK = Check("far values of a control", _applies, _plan, is_guard=True)
