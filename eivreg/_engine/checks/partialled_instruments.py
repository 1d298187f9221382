"""Whether the papers' instruments agree with the partialled ones.

If the size of an error varies with the error-free regressors, only the partialled ones are valid.
The check takes the fit's own combination of instruments, builds it from the partialled variables,
and tests whether it too is unrelated to the residual.
"""

from dataclasses import dataclass

import numpy as np

from eivreg._data.rows.blocks import Block, Scorer, mapped, shared
from eivreg._data.rows.dependence import Meat, whitener
from eivreg._data.rows.layout import ONES, RESPONSE
from eivreg._data.rows.tally import Tally
from eivreg._engine.checks.check import Advice, Check, CheckResult, judge
from eivreg._engine.solution import Solution
from eivreg._linear.instruments import higher_moments, tests
from eivreg._linear.instruments.higher_moments import POWERS
from eivreg._linear.instruments.system import InstrumentSystem
from eivreg._statistic import Statistic
from eivreg._types import Array

LEVEL = 0.01
# A gap below this many standard errors does not matter, and its own variance is unreliable.
_MATERIAL = 0.5


def _applies(solution: Solution) -> bool:
    moments = solution.estimate.moments
    system = moments.instruments if moments and solution.linear.is_consistent else None
    if system is None or system.higher is None or system.higher.is_partialled or system.lewbel:
        return False
    regression = system.regression
    return regression.n_controls > regression.has_constant and not (
        regression.is_exact or regression.layout.is_demeaned
    )


@dataclass(frozen=True)
class _Comparison:
    # The sums of the partialled instruments times [W, X, residual].
    products: Scorer
    # The scores of the partialled instruments, of W, and of the papers' slopes.
    scores: Scorer

    @classmethod
    def of(cls, system: InstrumentSystem) -> "_Comparison":
        regression, higher = system.regression, system.higher
        assert higher is not None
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


def _plan(solution: Solution) -> Tally[CheckResult]:
    system, dependence = tests.instruments_for("", solution), solution.problem.dependence
    regression, comparison = system.regression, _Comparison.of(system)
    n_controls, count = regression.n_controls, regression.n_mismeasured

    def finish(totals: tuple[Array, Meat]) -> CheckResult:
        means, meat = totals
        inverse = np.linalg.inv(means[:, n_controls:-1])
        # The influence on the partialled estimate, less that on the papers'.
        mix = np.hstack([inverse, -inverse @ means[:, :n_controls], -np.eye(count)])
        return _judge(
            system,
            inverse @ means[:, -1],
            Meat(mix @ meat.matrix @ mix.T, meat.clusters),
            meat.matrix.diagonal()[-count:],
        )

    meat = dependence.tally(regression.rows, comparison.scores)
    means = Tally(regression.rows, comparison.products, lambda total: total / regression.nobs)
    return means.beside(meat).then(finish)


def _judge(system: InstrumentSystem, gap: Array, meat: Meat, variances: Array) -> CheckResult:
    regression = system.regression
    sizes = np.abs(gap) / np.sqrt(variances / regression.nobs)
    if sizes.max() < 1e-6:
        return CheckResult("passed", "", 0.0, 1.0, could_fail=False)
    whitened = whitener(meat, "The comparison with partialled instruments", "") @ gap
    test = Statistic("", "", regression.nobs * float(whitened @ whitened), "chi2", len(gap))
    j = int(sizes.argmax())
    finding = (
        f"Instruments built from partialled variables move the slope of "
        f"{regression.slope_names[j]!r} by "
        f"{gap[j] * regression.units[-1] / regression.units[j]:+.3g} (p = {test.pvalue:.2g}). The "
        "size of its error probably varies with the error-free regressors, which biases these "
        "estimates."
    )
    advice = Advice("Use {}.", {"partialled": True})
    return judge(
        test.pvalue < LEVEL and sizes[j] > _MATERIAL, finding, advice, test.value, test.pvalue
    )


CHECK = Check("agreement with partialled instruments", _applies, _plan, needs_identification=True)
