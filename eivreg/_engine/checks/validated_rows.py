"""Whether the validated rows differ from the rest in the variables' means or spreads."""

import numpy as np

from eivreg._data.rows.blocks import VALIDATED, Block, cross_products, shared
from eivreg._data.rows.dependence import Meat
from eivreg._data.rows.layout import RESPONSE
from eivreg._data.rows.tally import Tally
from eivreg._engine.checks.check import Advice, Check, CheckResult, judge
from eivreg._engine.solution import Solution
from eivreg._engine.validated import stages
from eivreg._engine.validated.stages import ValidationSample, wald
from eivreg._types import Array

LEVEL = 0.001
_MOST_COMPARED = 12


def _applies(solution: Solution) -> bool:
    validated = solution.estimate.found(ValidationSample)
    if validated is None or validated.positions is None:
        return False
    return len(validated) < solution.problem.rows.nobs


def _plan(solution: Solution) -> Tally[CheckResult]:
    regression, dependence = solution.estimate.regression, solution.problem.dependence
    rows, layout, nobs = regression.rows.in_memory(""), regression.layout, regression.nobs
    probabilities, is_given = stages.probabilities(rows), stages.PROBABILITIES in rows.extras
    # A validated row stands for 1 / chance rows, so these average zero.
    surplus = rows.extras[VALIDATED] / probabilities - 1
    count = regression.n_mismeasured + 1
    # The columns of W after the constant, then [X, y] with W partialled out.
    vectors = regression.variables[
        :, max(int(regression.has_constant), regression.n_controls - _MOST_COMPARED) :
    ].copy()
    vectors[0] -= regression.means @ vectors
    variables = regression.scorer(vectors)
    squares = regression.inner(vectors, vectors).diagonal()[-count:, None]

    def compared(block: Block) -> Array:
        values = variables(block)
        # Stated chances can be wrong in their level too.
        ones = np.ones((int(is_given), block.size))
        return np.vstack([ones, values, np.square(values[-count:]) - squares])

    once = shared(compared)

    def sums(block: Block) -> tuple[Array, Array]:
        values = block.weighted(once(block))
        return values @ surplus[block.span], cross_products(
            values * np.sqrt(1 / probabilities[block.span] - 1)
        )

    def finish(totals: tuple[tuple[Array, Array], Meat | None]) -> CheckResult:
        (gap, products), clustered = totals
        # Under a random choice of rows; with clusters the choice may go by cluster.
        candidates = [wald(gap, products)]
        candidates += [wald(gap, clustered.matrix * nobs)] if clustered else []
        test = max(candidates, key=lambda each: each.pvalue)
        chosen = "had the stated chances" if is_given else "are a random sample"
        advice = Advice(
            "Check validation_prob."
            if is_given
            else "Validate a random sample, or give each row's chance as validation_prob=."
        )
        finding = (
            f"The validated rows differ from the rest (p = {test.pvalue:.2g}) in the means or "
            f"spreads of {layout.names[RESPONSE]!r} and the regressors. Unless they {chosen}, the "
            "estimates are biased."
        )
        return judge(test.pvalue < LEVEL, finding, advice, test.value, test.pvalue)

    other: Tally[Meat | None] = Tally.without_pass(lambda: None)
    if dependence.keys:
        other = dependence.tally(rows, lambda block: once(block) * surplus[block.span]).then(
            lambda found: found
        )
    return Tally(rows, sums, lambda totals: totals).beside(other).then(finish)


CHECK = Check("validated rows like the rest", _applies, _plan)
