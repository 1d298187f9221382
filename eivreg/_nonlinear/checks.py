"""The checks that the GLM and Cox's model share."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from eivreg._data.rows.blocks import Block
from eivreg._data.rows.dependence import Meat
from eivreg._data.rows.tally import Tally
from eivreg._engine.checks.check import Advice, CheckResult, check, judge, method_check
from eivreg._engine.checks.influence import added_by_leaving_out, hc3_advice, is_sandwich
from eivreg._engine.estimate import Estimate
from eivreg._engine.inference import leave_out
from eivreg._engine.solution import Solution, covariance
from eivreg._exceptions import InfeasibleError, NotAvailableError
from eivreg._nonlinear.described import Described
from eivreg._nonlinear.outcome import outcome_of
from eivreg._nonlinear.readings import Readings
from eivreg._statistic import ratio, two_sided
from eivreg._types import Array

AGREEMENT_LEVEL = 0.01
# An approximation is never exact. A gap below this many standard errors does not matter.
_MATERIAL = 0.5
EVENTS_PER_COEFFICIENT = 10
# The bias that is allowed, in standard errors.
MAX_INCIDENTAL_BIAS = 0.5
_OF_CORRECTION = 3
MAX_WIDENING = 3
# In standard errors. Beyond it, a 95% interval misses one time in ten.
MAX_APPROXIMATION_BIAS = 0.65
DIFFERENTIAL_LEVEL = 0.001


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
        zvalues, sizes = (
            ratio(ours - theirs, each)
            for each in (stderrs, solution.get(covariance).stderrs()[chosen])
        )
        pvalues = np.minimum(two_sided(zvalues, None) * len(chosen), 1)
        is_off = (pvalues < AGREEMENT_LEVEL) & (np.abs(sizes) > _MATERIAL)
        j = int(np.lexsort([np.abs(sizes), is_off])[-1])
        finding = (
            f"The slope of {coordinates.names[chosen[j]]!r} is {ours[j]:.3g}, but {theirs[j]:.3g} "
            f"by a method that needs less of an approximation (p = {pvalues[j]:.2g}). So this one "
            "is probably biased here."
        )
        return judge(
            is_off[j], finding, Advice("Use {}.", approximate.changes), zvalues[j], pvalues[j]
        )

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
        finding = (
            f"There are only {total:,.0f} {'rows without the event' if is_rarer else 'events'} for "
            f"{count:,} coefficient(s), so the estimates may be too far from zero and their "
            "intervals unreliable."
        )
        advice = Advice(
            f"Use fewer regressors, so that each has {EVENTS_PER_COEFFICIENT} events, or more data."
        )
        return judge(total < EVENTS_PER_COEFFICIENT * count, finding, advice, total / count)

    return outcome_of(solution.problem).events(coordinates.rows).then(finish)


def judge_many_dummies(solution: Solution, is_naive_biased: bool, cure: str) -> CheckResult | None:
    """Whether so many error-free columns are estimated that they bias the slopes.

    With k columns in n rows, the correction is too large by a few times k/n of itself. If
    `is_naive_biased`, even the ordinary fit is biased away from zero, by about k/n of the slope.
    """
    if not solution.problem.has_many_controls or solution.problem.layout.is_demeaned:
        return None
    estimate, layout = solution.estimate, solution.problem.layout
    chosen = [j for j, v in enumerate(layout.coefficients) if v and v not in layout.dummies] or [0]
    share, params = layout.n_exact / estimate.coordinates.nobs, estimate.params
    bias = _OF_CORRECTION * share * np.abs(params - estimate.statistics.get("naive", params))
    if is_naive_biased:
        bias += share * np.abs(params)
    sizes = (bias / solution.get(covariance).stderrs())[chosen]
    finding = (
        f"With {layout.n_exact:,} error-free columns in {estimate.coordinates.nobs:,} rows, the "
        f"slope of {estimate.coordinates.names[chosen[sizes.argmax()]]!r} is biased away from zero "
        f"by roughly {sizes.max():.1f} standard errors."
    )

    return judge(sizes.max() > MAX_INCIDENTAL_BIAS, finding, Advice(cure), sizes.max())


def _controls(solution: Solution) -> list[int]:
    layout = solution.problem.layout
    exact = set(layout.error_free) - set(layout.dummies)
    return [j for j, v in enumerate(layout.coefficients) if v and v in exact]


@check("far values of a control", shares_pass=True, is_guard=True)
def far_controls(solution: Solution) -> Tally[CheckResult] | None:
    """Whether a few outliers, such as a code for a missing value, set a control's slope.

    A GLM or Cox's model can fit such a row perfectly. White's standard error is then tiny.
    """
    if solution.problem.has_many_controls or not (_controls(solution) and is_sandwich(solution)):
        return None
    estimate, chosen = solution.estimate, _controls(solution)
    coordinates, inflation = estimate.coordinates, leave_out.inflation(estimate)

    def influence(block: Block) -> Array:
        return coordinates.basis[chosen] @ estimate.influence(block)

    def finish(extra: Array) -> CheckResult:
        variances = np.square(solution.get(covariance).stderrs()[chosen] * coordinates.nobs)
        ratios = np.sqrt(1 + np.maximum(extra, 0) / np.maximum(variances, 1e-300))
        finding = (
            f"A few outlying values of {coordinates.names[chosen[ratios.argmax()]]!r} set its "
            f"slope: leaving rows out makes its interval {ratios.max():.3g} times as wide. If they "
            "are a code such as 99999, set them to NaN."
        )
        return judge(ratios.max() > MAX_WIDENING, finding, hc3_advice(solution), ratios.max())

    added = partial(added_by_leaving_out, influence, inflation)
    return Tally(coordinates.rows, added, finish)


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
        chosen = [coordinates.names.index(name) for name in coordinates.slope_names]
        size = share * np.abs(estimate.params / solution.get(covariance).stderrs())[chosen].max()
        finding = (
            f"Calibration is an approximation, which here attenuates the slopes by about "
            f"{share:.0%}, or {size:.1f} standard errors."
        )
        advice = Advice("Use {}.", {"method": "validation" if layout.validated else "corrected"})
        return judge(size > MAX_APPROXIMATION_BIAS, finding, advice, size)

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
        pvalue = float(two_sided(zvalue, None))
        finding = (
            f"The size of a row's error, or its number of readings, depends on its outcome (p = "
            f"{pvalue:.2g}), which biases this score."
        )
        advice = Advice(
            "Use only the readings that all rows would have had whatever their outcome, and give "
            "their error as error_sd."
        )
        return judge(pvalue < DIFFERENTIAL_LEVEL, finding, advice, zvalue, pvalue)

    meat = solution.problem.dependence.tally(rows, lambda block: products[None, block.span])
    return meat.then(finish)
