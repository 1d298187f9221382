"""The checks that the GLM and Cox's model share."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from eivreg._data.rows.blocks import Block
from eivreg._data.rows.dependence import Meat
from eivreg._data.rows.tally import Tally
from eivreg._engine.checks import questions
from eivreg._engine.checks.check import Advice, CheckResult, check, method_check
from eivreg._engine.checks.influence import hc3_advice, is_sandwich, units_left_out, widenings
from eivreg._engine.checks.questions import Wording
from eivreg._engine.estimate import Estimate
from eivreg._engine.solution import Solution
from eivreg._exceptions import InfeasibleError, NotAvailableError
from eivreg._nonlinear.described import Described
from eivreg._nonlinear.outcome import outcome_of
from eivreg._nonlinear.readings import Readings
from eivreg._statistic import ratio, two_sided
from eivreg._types import Array

EVENTS_PER_COEFFICIENT = 10
# A rule of thumb for how much more many dummies inflate a correction than a slope.
_OF_CORRECTION = 3
# A control is seldom the coefficient of interest, so only a gross fault is reported.
MAX_WIDENING_OF_CONTROL = 3


class Approximate(NamedTuple):
    """Marks an estimate that is not consistent. Gives a better one, and the call for it."""

    better: Callable[[], Estimate]
    changes: dict[str, str]


class Unexplained(NamedTuple):
    """The calibrated regressors, and the mean variance of the true x'b about them."""

    readings: Readings
    variance: float


@method_check("agreement with the score", shares_pass=True)
def agreement_with_score(solution: Solution, approximate: Approximate) -> Tally[CheckResult]:
    """Whether an approximate method agrees with the best one: the score, or a probit's SIMEX."""
    estimate = solution.estimate
    with np.errstate(all="ignore"):
        try:
            other = approximate.better()
        except InfeasibleError:
            raise NotAvailableError("The better method has no solution for these errors.") from None
    coordinates, layout = estimate.coordinates, solution.problem.layout
    chosen = [j for j, v in enumerate(layout.coefficients) if v and v not in layout.dummies]
    ours, theirs, basis = estimate.params[chosen], other.params[chosen], coordinates.basis[chosen]

    def finish(meat: Meat) -> CheckResult:
        stderrs = np.sqrt(np.maximum(meat.matrix.diagonal(), 0) / coordinates.nobs)
        zvalues = ratio(ours - theirs, stderrs)
        wording = Wording(
            lambda j: (
                f"The slope of {coordinates.names[chosen[j]]!r} is {ours[j]:.3g}, but "
                f"{theirs[j]:.3g} by a method that needs less of an approximation"
            ),
            "So this one is probably biased here.",
            Advice("Use {}.", approximate.changes),
        )
        own, pvalues = solution.stderrs[chosen], two_sided(zvalues, None)
        return questions.hausman(wording, ours - theirs, own, zvalues, pvalues)

    return solution.problem.dependence.tally(
        coordinates.rows, lambda block: basis @ (estimate.influence(block) - other.influence(block))
    ).then(finish)


@check("events for each coefficient", shares_pass=True, is_guard=True)
def number_of_events(solution: Solution) -> Tally[CheckResult]:
    """Whether there are enough events. With few, the slopes are biased away from zero."""
    coordinates, is_binary = solution.estimate.coordinates, solution.problem.outcome.is_binary
    count = max(len(coordinates.names) - coordinates.has_intercept, 1)

    def finish(total: float) -> CheckResult:
        is_rarer = is_binary and total > coordinates.nobs / 2
        total = coordinates.nobs - total if is_rarer else total
        wording = Wording(
            f"There are only {total:,.0f} {'rows without the event' if is_rarer else 'events'} for "
            f"{count:,} coefficient(s)",
            "So the estimates may be biased away from zero, and their intervals unreliable.",
            Advice(
                f"Use more data, or only one regressor for each {EVENTS_PER_COEFFICIENT} events."
            ),
        )
        return questions.sample_size(wording, total / count, EVENTS_PER_COEFFICIENT)

    return outcome_of(solution.problem).events(coordinates.rows).then(finish)


def judge_many_dummies(solution: Solution, is_naive_biased: bool, cure: str) -> CheckResult | None:
    """Whether so many error-free columns are estimated that they bias the slopes.

    This is the incidental parameter problem. With k columns in n rows, the bias is of the order of
    k/n of the correction and, if `is_naive_biased`, of the slope too. Only its order is known, so
    the warning quotes no size.
    """
    if not solution.problem.has_many_controls or solution.problem.layout.is_demeaned:
        return None
    estimate, layout = solution.estimate, solution.problem.layout
    chosen = [j for j, v in enumerate(layout.coefficients) if v and v not in layout.dummies] or [0]
    share, params = layout.n_exact / estimate.coordinates.nobs, estimate.params
    bias = _OF_CORRECTION * share * np.abs(params - estimate.statistics.get("naive", params))
    if is_naive_biased:
        bias += share * np.abs(params)
    sizes = (bias / solution.stderrs)[chosen]
    finding = (
        f"With {layout.n_exact:,} error-free columns in {estimate.coordinates.nobs:,} rows, the "
        f"slope of {estimate.coordinates.names[chosen[sizes.argmax()]]!r} is biased away from zero "
        "(the incidental parameter problem)."
    )
    return questions.approximation_bias(finding, Advice(cure), None, sizes)


def _controls(solution: Solution) -> list[int]:
    layout = solution.problem.layout
    exact = set(layout.error_free) - set(layout.dummies)
    return [j for j, v in enumerate(layout.coefficients) if v and v in exact]


@check("far values of a control", shares_pass=True, is_guard=True, harms="data")
def far_controls(solution: Solution) -> Tally[CheckResult] | None:
    """Whether a few outliers, such as a code for a missing value, set a control's slope.

    A GLM or Cox's model can fit such a row perfectly. White's standard error is then tiny.
    """
    if solution.problem.has_many_controls or not (_controls(solution) and is_sandwich(solution)):
        return None
    coordinates, chosen = solution.estimate.coordinates, _controls(solution)

    def finish(factors: Array) -> CheckResult:
        wording = Wording(
            lambda j: (
                f"A few outlying values of {coordinates.names[chosen[j]]!r} set its slope: leaving "
                f"{units_left_out(solution)} out makes its interval {factors[j]:.3g} times as wide"
            ),
            "If they are a code such as 99999, set them to NaN.",
            hc3_advice(solution),
        )
        return questions.influence(wording, factors, MAX_WIDENING_OF_CONTROL)

    found = widenings(solution, coordinates.basis[chosen], lambda: solution.stderrs[chosen] ** 2)
    return found.then(finish)


def judge_approximation(
    solution: Solution, unexplained: Unexplained, sums: Callable[[Block], Array]
) -> Tally[CheckResult]:
    """Whether calibration leaves so much of the true regressors unknown that it attenuates slopes.

    What the predictions miss acts as an omitted regressor of variance q = b' Var(x | w) b. The
    attenuation is about q times a factor of the model's, which is the ratio of the two `sums`.
    """
    estimate, layout = solution.estimate, solution.problem.layout
    coordinates = estimate.coordinates

    def finish(totals: Array) -> CheckResult:
        share = unexplained.variance * totals[0] / totals[1]
        cause = f"Calibration is an approximation, which here attenuates by about {share:.0%}."
        advice = Advice("Use {}.", {"method": "validation" if layout.validated else "corrected"})
        names, slopes, stderrs = solution.of_slopes()
        return questions.approximation_bias(cause, advice, names, share * slopes, stderrs)

    return Tally(coordinates.rows, sums, finish)


@method_check("error sizes unrelated to the outcome", shares_pass=True)
def sizes_related_to_outcome(
    solution: Solution, readings: Described, residuals_at: Callable[[Array], Array]
) -> Tally[CheckResult] | None:
    """Whether the size of a row's error depends on its outcome, as when only survivors are read
    twice.

    A conditional score asks what the readings would be had the outcome been another, and takes
    their error to be the same then. The test relates the size to the row's residual.
    """
    known, rows = readings.known, readings.predictor.rows
    if not rows.is_in_memory or not (known.is_per_row or known.is_replicated):
        return None

    sizes = rows.collect(lambda block: np.ones(block.size) * readings.covariance(block).trace())
    if np.ptp(sizes) <= 1e-9 * sizes.max():
        return Tally.without_pass(lambda: CheckResult("passed", could_fail=False))
    residuals = residuals_at(solution.estimate.coefficients)
    products = (sizes - np.average(sizes, weights=rows.whole().weights)) * residuals

    def finish(meat: Meat) -> CheckResult:
        zvalue = rows.whole().weighted(products).sum() / np.sqrt(rows.nobs * meat.matrix[0, 0])
        wording = Wording(
            "The size of a row's error, or its number of readings, depends on its outcome",
            "That biases this score.",
            Advice(
                "Use only the readings that all rows would have had whatever their outcome, and "
                "give their error as error_sd."
            ),
        )
        return questions.zero_moment(wording, zvalue)

    meat = solution.problem.dependence.tally(rows, lambda block: products[None, block.span])
    return meat.then(finish)
