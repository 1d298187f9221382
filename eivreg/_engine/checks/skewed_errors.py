"""Whether the instruments that need symmetric errors agree with z2, which does not.

z2 is x times y. The check tests that it too is unrelated to the residual of two-stage least
squares, allowing for that estimate and for the means inside z2.
"""

import numpy as np

from eivreg._data.rows.blocks import Block, shared
from eivreg._data.rows.dependence import Meat, whitener
from eivreg._data.rows.distinct import count_distinct
from eivreg._data.rows.layout import RESPONSE
from eivreg._data.rows.tally import Tally
from eivreg._engine.checks.check import Advice, Check, CheckResult, judge
from eivreg._engine.solution import Solution
from eivreg._exceptions import NotAvailableError
from eivreg._linear.instruments import tests
from eivreg._statistic import Statistic, critical_value
from eivreg._types import Array

LEVEL = 0.01
# The check tells nothing unless a bias of this share of a slope would make it fail.
_VISIBLE = 0.35


def _applies(solution: Solution) -> bool:
    moments = solution.estimate.moments
    system = moments.instruments if moments and solution.linear.is_consistent else None
    if system is None or system.higher is None or system.regression.is_exact:
        return False
    return bool({"z1", "z4"} & set(system.higher.chosen))


def _plan(solution: Solution) -> Tally[CheckResult]:
    system = tests.instruments_for("", solution)
    regression, count = system.regression, system.regression.n_mismeasured
    assert system.higher is not None
    _, coefficients, on_slopes = system.two_stage
    slopes = coefficients[regression.n_controls :]
    residual, partialled = (
        regression.residual(coefficients),
        regression.variables[:, regression.n_controls :],
    )
    factors = partialled if system.higher.is_partialled else regression.centred
    residual_covariances, means = (
        regression.inner(factors, residual),
        regression.inner(factors[:, :-1], factors[:, -1]),
    )
    # The coefficients of many columns are not estimated well enough for their effect to matter.
    controls = (
        regression.controls[:, :0] if solution.problem.has_many_controls else regression.controls
    )
    # Each row's [x, y, residual, W, X], of which the last three are needed with z2.
    vectors = np.column_stack([factors, residual, controls, partialled[:, :-1]])
    of_rows, end = shared(regression.scorer(vectors)), count + 2 + controls.shape[1]
    # What the means inside z2 add to its score, as combinations of x and y.
    gains = -np.column_stack([residual_covariances[-1] * np.eye(count), residual_covariances[:-1]])

    @shared
    def instruments(block: Block) -> Array:
        values = of_rows(block)
        found = values[:count] * values[count]
        found -= means[:, None]
        return found

    def products(block: Block) -> tuple[Array, Array]:
        found = np.dot(block.weighted(instruments(block)), of_rows(block)[count + 1 :].T)
        return found[:, 1:], found[:, 0]

    def scores(block: Block) -> Array:
        values, found = of_rows(block), np.empty((end - 2 + count, block.size))
        np.multiply(instruments(block), values[count + 1], out=found[:count])
        found[:count] += gains @ values[: count + 1]
        np.multiply(values[count + 2 : end], values[count + 1], out=found[count:-count])
        found[-count:] = on_slopes(block)
        return found

    def finish(totals: tuple[tuple[tuple[Array, Array], Meat], list[int]]) -> CheckResult:
        ((derivatives, gaps), meat), (distinct,) = totals
        if distinct == 2:
            raise NotAvailableError("It needs z2, which a y with two values makes invalid.")
        derivatives, gaps = derivatives / regression.nobs, gaps / regression.nobs
        mix = np.hstack([np.eye(count), -derivatives])
        matrix = mix @ meat.matrix @ mix.T
        whiten = whitener(Meat(matrix, meat.clusters), "The comparison with z2", "")
        test = Statistic("", "", regression.nobs * np.square(whiten @ gaps).sum(), "chi2", count)
        j = int(np.argmax(gaps**2 / matrix.diagonal()))
        to_slopes = np.linalg.pinv(derivatives[:, -count:])
        stderrs = np.sqrt(np.abs((to_slopes @ matrix @ to_slopes.T).diagonal()) / regression.nobs)
        is_blind = (critical_value(LEVEL, None) * stderrs > _VISIBLE * np.abs(slopes)).all()
        if is_blind and test.pvalue >= LEVEL:
            raise NotAvailableError(
                "Skewed errors could bias the slopes by a third without showing in these data."
            )
        theirs = slopes + to_slopes @ gaps
        name, estimate = regression.slope_names[j], solution.estimate
        ours = estimate.params[estimate.coordinates.names.index(name)]
        finding = (
            f"The slope of {name!r} is {ours:.3g}, but about "
            f"{theirs[j] * regression.units[-1] / regression.units[j]:.3g} by an instrument that "
            f"allows skewed errors (p = {test.pvalue:.2g}). Either its errors are skewed, and the "
            "first is biased; or the variance of the equation's error changes with it, and the "
            "second is. The data cannot tell which."
        )
        advice = Advice("For skewed errors use {}.", {"instruments": "geary"})
        return judge(test.pvalue < LEVEL, finding, advice, test.value, test.pvalue)

    meat = solution.problem.dependence.tally(regression.rows, scores)
    both = Tally(regression.rows, products, lambda totals: totals).beside(meat)
    return both.beside(count_distinct(regression.rows, [RESPONSE])).then(finish)


CHECK = Check("symmetry of the errors", _applies, _plan, needs_identification=True)
