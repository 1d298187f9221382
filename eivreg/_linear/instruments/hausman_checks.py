"""Hausman tests of the higher-moment instruments against others that assume less."""

from dataclasses import dataclass

import numpy as np

from eivreg._data.rows.blocks import Block, Scorer, mapped, shared
from eivreg._data.rows.dependence import Meat, whitener
from eivreg._data.rows.distinct import count_distinct
from eivreg._data.rows.layout import ONES, RESPONSE
from eivreg._data.rows.tally import Tally
from eivreg._engine.checks import questions
from eivreg._engine.checks.check import Advice, CheckResult, check
from eivreg._engine.checks.questions import Wording
from eivreg._engine.solution import Solution
from eivreg._exceptions import NotAvailableError
from eivreg._linear.instruments import higher_moments
from eivreg._linear.instruments.checks import outside_information
from eivreg._linear.instruments.conditions import instruments_of
from eivreg._linear.instruments.higher_moments import POWERS, HigherMoments
from eivreg._linear.instruments.system import InstrumentSystem
from eivreg._statistic import critical_value, wald
from eivreg._types import Array

# The check tells nothing unless a bias of this share of a slope would make it fail.
_VISIBLE = 0.35


@dataclass(frozen=True)
class _Comparison:
    # The sums of the partialled instruments times [W, X, residual].
    products: Scorer
    # The scores of the partialled instruments, of W, and of the papers' slopes.
    scores: Scorer

    @classmethod
    def of(cls, system: InstrumentSystem, higher: HigherMoments) -> "_Comparison":
        regression = system.regression
        layout, n_controls, count = (
            regression.layout,
            regression.n_controls,
            regression.n_mismeasured,
        )
        solver, coefficients, on_slopes = system.two_stage
        residual = regression.residual(coefficients)
        written = system.recipes @ solver.T
        written, external = written[-len(higher.names) :], written[: -len(higher.names)]

        # The same features, but from partialled variables of the same units.
        width, chosen = len(layout.names), [*layout.mismeasured, RESPONSE]
        partialled = regression.variables[:, n_controls:] * regression.units
        partialled /= regression.rows.origin.scale[chosen]
        partialled[ONES] -= regression.means @ partialled
        second, features = regression.inner(partialled, partialled), regression.features
        known = {(2, 0): second.diagonal()[:-1], (1, 1): second[:-1, -1], (0, 2): second[-1, -1]}
        identity = np.eye(features.size)
        polynomials = higher_moments.appell(
            {power: identity[:, at] for power, at in higher.rows.items()},
            {power: known.get(power, 0.0) for power in higher.rows},
        )
        columns = [polynomials[POWERS[name]] for name in higher.chosen]
        instruments = higher_moments.stack(higher.chosen, columns) @ written
        instruments[list(layout.instruments)] += external[len(external) - len(layout.instruments) :]
        combined = np.hstack([instruments, higher.adjustment(residual, polynomials) @ written]).T
        variables = np.column_stack([regression.variables[:, :-1], residual])[:width]
        of_controls = regression.scorer(np.column_stack([regression.controls, residual]))
        mapping = np.eye(width)
        mapping[chosen] = partialled[:width].T

        @shared
        def built(block: Block) -> Array:
            """The instruments, and then what estimating their moments adds to their scores."""
            values = np.empty((features.size, block.size))
            np.matmul(mapping, features(block)[:width], out=values[:width])
            features.multiply(values)
            return mapped(combined, values)

        def products(block: Block) -> Array:
            own = block.weighted(built(block)[:count])
            return np.dot(own, features(block)[:width].T) @ variables

        def scores(block: Block) -> Array:
            own, controls = built(block), of_controls(block)
            found = np.empty((n_controls + 2 * count, block.size))
            np.multiply(own[:count], controls[-1], out=found[:count])
            found[:count] += own[count:]
            np.multiply(controls[:-1], controls[-1], out=found[count:-count])
            found[-count:] = on_slopes(block)
            return found

        return cls(products, scores)


@check("agreement with partialled instruments", shares_pass=True, needs_identification=True)
def partialled_instruments(solution: Solution) -> Tally[CheckResult] | None:
    """Whether the papers' instruments agree with the partialled ones.

    If the size of an error varies with the error-free regressors, only the partialled ones are
    valid. The check takes the fit's own combination of instruments, builds it from the partialled
    variables, and tests whether it too is unrelated to the residual.
    """
    system = instruments_of(solution.estimate)
    if system is None or system.higher is None or system.higher.is_partialled or system.lewbel:
        return None
    regression = system.regression
    if regression.is_exact or regression.is_demeaned or not solution.linear.is_consistent:
        return None
    if regression.n_controls <= regression.has_constant:
        return None
    dependence, comparison = solution.problem.dependence, _Comparison.of(system, system.higher)
    n_controls, count = regression.n_controls, regression.n_mismeasured

    def finish(totals: tuple[Array, Meat]) -> CheckResult:
        means, meat = totals
        inverse = np.linalg.inv(means[:, n_controls:-1])
        # The influence on the partialled estimate, less that on the papers'.
        mix = np.hstack([inverse, -inverse @ means[:, :n_controls], -np.eye(count)])
        return _judge_partialled(
            system,
            inverse @ means[:, -1],
            Meat(mix @ meat.matrix @ mix.T, meat.clusters),
            meat.matrix.diagonal()[-count:],
        )

    meat = dependence.tally(regression.rows, comparison.scores)
    means = Tally(regression.rows, comparison.products, lambda total: total / regression.nobs)
    return means.beside(meat).then(finish)


def _judge_partialled(
    system: InstrumentSystem, gap: Array, meat: Meat, variances: Array
) -> CheckResult:
    regression = system.regression
    stderrs = np.sqrt(variances / regression.nobs)
    if (np.abs(gap) < 1e-6 * stderrs).all():
        return CheckResult("passed", "", 0.0, 1.0, could_fail=False)
    whiten = whitener(meat, "The comparison with partialled instruments", "")
    test = wald(gap, whiten, regression.nobs)
    moves = gap * regression.units[-1] / regression.units[:-1]
    wording = Wording(
        lambda j: (
            "Instruments built from partialled variables move the slope of "
            f"{regression.slope_names[j]!r} by {moves[j]:+.3g}"
        ),
        "The size of its error probably varies with the error-free regressors, which biases these "
        "estimates.",
        Advice("Use {}.", {"partialled": True}),
    )
    return questions.hausman(wording, gap, stderrs, test.value, test.pvalue)


@check("symmetry of the errors", shares_pass=True, needs_identification=True)
def symmetric_errors(solution: Solution) -> Tally[CheckResult] | None:
    """Whether the instruments that need symmetric errors agree with z2, which does not.

    z2 is x times y. The check tests that it too is unrelated to the residual of two-stage least
    squares, allowing for that estimate and for the means inside z2.
    """
    system = instruments_of(solution.estimate)
    if system is None or system.higher is None or not {"z1", "z4"} & set(system.higher.chosen):
        return None
    if system.regression.is_exact or not solution.linear.is_consistent:
        return None

    regression, count = system.regression, system.regression.n_mismeasured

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
        test = wald(gaps, whiten, regression.nobs)
        to_slopes = np.linalg.pinv(derivatives[:, -count:])
        stderrs = np.sqrt(np.abs((to_slopes @ matrix @ to_slopes.T).diagonal()) / regression.nobs)
        is_blind = (
            critical_value(questions.LEVEL, None) * stderrs > _VISIBLE * np.abs(slopes)
        ).all()
        if is_blind and test.pvalue >= questions.LEVEL:
            raise NotAvailableError(
                "Skewed errors could bias the slopes by a third without showing in these data."
            )
        theirs = (slopes + to_slopes @ gaps) * regression.units[-1] / regression.units[:-1]
        names, ours, own_stderrs = solution.of_slopes()
        wording = Wording(
            lambda j: (
                f"The slope of {names[j]!r} is {ours[j]:.3g}, but about {theirs[j]:.3g} by an "
                "instrument that allows skewed errors"
            ),
            "Either its errors are skewed, and the first is biased; or the equation's error is "
            "heteroskedastic (its variance changes with the regressor), and the second is. The "
            "data cannot tell which.",
            outside_information(solution),
        )
        return questions.hausman(wording, theirs - ours, own_stderrs, test.value, test.pvalue)

    meat = solution.problem.dependence.tally(regression.rows, scores)
    both = Tally(regression.rows, products, lambda totals: totals).beside(meat)
    return both.beside(count_distinct(regression.rows, [RESPONSE])).then(finish)
