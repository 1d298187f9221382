"""Checks of a validation sample, and of a calibration on it."""

import math
from collections.abc import Callable

import numpy as np

from eivreg._data.algebra.regression import Regression
from eivreg._data.rows.blocks import VALIDATED, Block, cross_products, shared
from eivreg._data.rows.dependence import Meat
from eivreg._data.rows.layout import RESPONSE
from eivreg._data.rows.tally import Tally
from eivreg._engine.checks import questions
from eivreg._engine.checks.check import Advice, Check, CheckResult, method_check
from eivreg._engine.checks.questions import Wording
from eivreg._engine.estimate import Estimate
from eivreg._engine.solution import Solution
from eivreg._engine.validated import stages
from eivreg._engine.validated.sample import PROBABILITIES, ValidationSample, sampling_probabilities
from eivreg._exceptions import EIVError, NotAvailableError
from eivreg._statistic import ratio, two_sided
from eivreg._types import Array

_MAX_COMPARED = 12


def _fvalue(regression: Regression, validated: ValidationSample, variable: int) -> float:
    """The F statistic of the proxy in a regression of its truth, beside the other regressors."""
    if variable == RESPONSE:
        proxy, truth = validated.proxies[RESPONSE], validated.truths[RESPONSE]
        others = np.ones((1, len(validated)))
    else:
        at = regression.n_controls + regression.layout.mismeasured.index(variable)
        proxy, others = validated.values[at], np.delete(validated.values[:-1], at, axis=0)
        truth = proxy + validated.gaps[at]
    pair = np.column_stack([proxy, truth])
    left = pair - others.T @ np.linalg.lstsq(others.T, pair, rcond=None)[0]
    squared = np.corrcoef(left.T)[0, 1] ** 2
    return float((len(validated) - len(others) - 1) * squared / max(1 - squared, 1e-12))


@method_check("strength of the calibration")
def calibration_strength(solution: Solution, validated: ValidationSample) -> CheckResult:
    """Whether each proxy tells enough of its truth.

    Dividing by a calibration slope that may be near zero is as risky as a weak instrument.
    """
    regression = solution.estimate.regression
    layout = regression.layout
    fvalues = [_fvalue(regression, validated, v) for v in layout.validated]
    wording = Wording(
        lambda j: (
            f"The proxy in {layout.names[layout.validated[j]]} is barely related to its truth "
            f"(F = {fvalues[j]:.1f})"
        ),
        "So the calibrated slopes and their standard errors may mislead.",
        Advice("Use {}.", {"method": "validation"}),
    )
    return questions.strength(wording, fvalues, fvalues)


@method_check("agreement with validation", shares_pass=True)
def agreement_with_validation(
    solution: Solution, validation: Callable[[], Estimate]
) -> Tally[CheckResult]:
    """Whether calibration agrees with `validation`, which allows errors that are related to y."""
    estimate, regression = solution.estimate, solution.estimate.regression
    try:
        other = validation()
    except EIVError as error:
        raise NotAvailableError(str(error)) from None
    n_controls = estimate.coordinates.n_controls
    slopes = slice(n_controls if regression.n_mismeasured else min(n_controls - 1, 1), None)
    ours, theirs = (stages.scores_of_all(each, None) for each in (estimate, other))
    gap, external = (
        (estimate.coefficients - other.coefficients)[slopes],
        estimate.own_covariance.external,
    )
    root = external()[slopes] if external else np.zeros((len(gap), 0))

    cause = "the proxy's errors are probably differential (related to y)"
    if estimate.linear is None:
        cause += " or too large for its approximation"

    def finish(meat: Meat) -> CheckResult:
        test = stages.gap_test(gap, meat.matrix / regression.nobs + root @ root.T)
        wording = Wording(
            "The calibrated slopes differ from those of method='validation'",
            f"So {cause}, and calibration is biased.",
            Advice("Use {}.", {"method": "validation"}),
        )
        gaps = estimate.params - other.params
        return questions.hausman(wording, gaps, solution.stderrs, test.value, test.pvalue)

    return solution.problem.dependence.tally(
        estimate.coordinates.rows, lambda block: (ours(block) - theirs(block))[slopes]
    ).then(finish)


@method_check("validated rows like the rest", shares_pass=True)
def representative_sample(
    solution: Solution, validated: ValidationSample
) -> Tally[CheckResult] | None:
    """Whether the validated rows differ from the rest in the variables' means or spreads."""
    if validated.positions is None or len(validated) >= solution.problem.rows.nobs:
        return None
    regression, dependence = solution.estimate.regression, solution.problem.dependence
    rows, layout, nobs = regression.rows, regression.layout, regression.nobs
    probabilities, is_given = sampling_probabilities(rows), PROBABILITIES in rows.extras
    # A validated row stands for 1 / probability rows, so these average zero.
    surplus = rows.extras[VALIDATED] / probabilities - 1
    count = regression.n_mismeasured + 1
    # The columns of W after the constant, then [X, y] with W partialled out.
    vectors = regression.variables[
        :, max(int(regression.has_constant), regression.n_controls - _MAX_COMPARED) :
    ].copy()
    vectors[0] -= regression.means @ vectors
    variables = regression.scorer(vectors)
    squares = regression.inner(vectors, vectors).diagonal()[-count:, None]

    def compared(block: Block) -> Array:
        values = variables(block)
        # Stated probabilities can be wrong in their level too.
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
        candidates = [stages.gap_test(gap, products)]
        candidates += [stages.gap_test(gap, clustered.matrix * nobs)] if clustered else []
        test = max(candidates, key=lambda each: each.pvalue)
        chosen = "had the stated probabilities" if is_given else "are a random sample"
        advice = Advice(
            "Check validation_prob."
            if is_given
            else "Validate a random sample, or give the sampling probabilities as validation_prob=."
        )
        wording = Wording(
            "The validated rows differ from the rest in the means or spreads of "
            f"{layout.names[RESPONSE]!r} and the regressors",
            f"Unless they {chosen}, the estimates are biased.",
            advice,
        )
        return questions.balance(wording, test.value, test.pvalue)

    other: Tally[Meat | None] = Tally.without_pass(lambda: None)
    if dependence.keys:
        other = dependence.tally(rows, lambda block: once(block) * surplus[block.span]).then(
            lambda found: found
        )
    return Tally(rows, sums, lambda totals: totals).beside(other).then(finish)


@method_check("population of the calibration data", shares_pass=True)
def calibration_population(
    solution: Solution, validated: ValidationSample
) -> Tally[CheckResult] | None:
    """Whether `calibration_data` come from the sample's population.

    What a proxy says of the truth depends on how the truth is distributed, so a calibration does
    not carry over to another population. The size of the errors does.

    t tests of each proxy and of its square, beside the error-free regressors.
    """
    # The line of a proxy on its true y describes the errors, and so does carry over.
    if validated.positions is not None or set(solution.problem.layout.validated) == {RESPONSE}:
        return None
    regression = solution.estimate.regression
    layout = regression.layout
    chosen = [j for j, variable in enumerate(layout.mismeasured) if variable in layout.validated]
    proxies = regression.scorer(regression.mismeasured[:, chosen])

    def deviations(values: Array) -> Array:
        """In the sample the working variables have a mean of 0 and a mean square of 1."""
        return np.vstack([values, values**2 - 1])

    def finish(meat: Meat) -> CheckResult:
        theirs = deviations(validated.values[regression.n_controls :][chosen])
        ours = np.abs(meat.matrix.diagonal())
        # A rare class may be absent from a small frame, and then has no spread there.
        variances = (
            np.maximum(theirs.var(axis=1, ddof=1), ours) / len(validated) + ours / regression.nobs
        )
        tvalues = ratio(theirs.mean(axis=1), np.sqrt(variances) + 1e-9)
        variable = layout.mismeasured[chosen[np.abs(tvalues).argmax() % len(chosen)]]
        wording = Wording(
            f"In calibration_data the proxy of {layout.names[variable]} has another mean or spread "
            "than in the sample",
            "A calibration does not carry over between populations, so the estimates are biased.",
            _carry_over_the_errors(validated.proxies[variable], validated.truths[variable]),
        )
        return questions.balance(wording, tvalues, two_sided(tvalues, len(validated) - 1))

    dependence = solution.problem.dependence
    return dependence.tally(regression.rows, lambda block: deviations(proxies(block))).then(finish)


def _carry_over_the_errors(proxy: Array, truth: Array) -> Advice:
    lead = "Carry over the errors instead: put the bare proxy in the formula, and give"
    if len(np.unique([proxy, truth])) <= 2:
        return Advice(f"{lead} misclassification=pd.crosstab(truth, proxy) of that frame.")
    errors = np.square(proxy - truth - np.mean(proxy - truth))
    sd = math.sqrt(errors.mean())
    stderr = errors.std() / math.sqrt(len(errors)) / max(2 * sd, 1e-300)
    return Advice(
        f"{lead} error_sd={sd:.4g}, uncertainty={stderr:.2g}, if its errors are classical."
    )


def of_sample(validated: ValidationSample) -> list[Check]:
    """The checks that every method makes of its validation sample."""
    return [each.on(validated) for each in (representative_sample, calibration_population)]
