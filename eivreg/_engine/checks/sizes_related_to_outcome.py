"""Whether the size of a row's error depends on its outcome, as when only survivors are read twice.

A conditional score asks what the readings would be had the outcome been another, and takes their
error to be the same then. The test relates the size to the row's residual.
"""

import numpy as np

from eivreg._data.rows.blocks import Block
from eivreg._data.rows.dependence import Meat
from eivreg._data.rows.tally import Tally
from eivreg._engine.checks.check import Advice, Check, CheckResult, judge
from eivreg._engine.solution import Solution
from eivreg._nonlinear.corrected import ConditionalScore
from eivreg._nonlinear.cox.partial_likelihood import Cox
from eivreg._nonlinear.described import Described
from eivreg._statistic import two_sided
from eivreg._types import Array

LEVEL = 0.001


def _applies(solution: Solution) -> bool:
    found = solution.estimate.found(ConditionalScore)
    if found is None or not solution.problem.rows.is_in_memory:
        return False
    return found.readings.known.is_per_row or found.readings.known.is_replicated


def _of_logit(readings: Described, b: Array, block: Block) -> Array:
    total = np.zeros(block.size)
    for cases in readings.cases(block):
        assert cases.errors is not None
        eta = cases.eta(b) + (cases.y - 0.5) * (b @ cases.errors.times(b))
        total += cases.counted(cases.distribution.derivatives(cases.y, eta)[0])
    return total


def _plan(solution: Solution) -> Tally[CheckResult]:
    found, b = solution.estimate.found(ConditionalScore), solution.estimate.coefficients
    assert found is not None
    (equations, readings), rows = found, found.equations.rows.in_memory("")
    sizes = rows.collect(lambda block: np.ones(block.size) * readings.covariance(block).trace())
    if np.ptp(sizes) <= 1e-9 * sizes.max():
        return Tally.without_pass(lambda: CheckResult("passed", could_fail=False))
    if isinstance(equations, Cox):
        residuals = equations.residuals(b)
    else:
        residuals = rows.collect(lambda block: _of_logit(readings, b, block))
    products = (sizes - np.average(sizes, weights=rows.weights)) * residuals

    def finish(meat: Meat) -> CheckResult:
        zvalue = rows.whole().weighted(products).sum() / np.sqrt(rows.nobs * meat.matrix[0, 0])
        pvalue = float(two_sided(zvalue, None))
        finding = (
            f"The size of a row's error, or its number of readings, depends on its outcome (p = "
            f"{pvalue:.2g}), which biases this score."
        )
        advice = Advice(
            "Use only the readings that all rows would have had whatever their outcome, and give "
            "their error as error_sd."
        )
        return judge(pvalue < LEVEL, finding, advice, zvalue, pvalue)

    meat = solution.problem.dependence.tally(rows, lambda block: products[None, block.span])
    return meat.then(finish)


CHECK = Check("error sizes unrelated to the outcome", _applies, _plan)
