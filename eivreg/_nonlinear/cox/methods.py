"""The corrected and the calibrated fit of Cox's model."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from eivreg._data.sample.sample import Problem
from eivreg._engine.estimate import Estimate
from eivreg._exceptions import EIVError, InfeasibleError
from eivreg._nonlinear import fitting, stated
from eivreg._nonlinear.calibration import from_errors, from_validation, method_of
from eivreg._nonlinear.checks import Approximate, sizes_related_to_outcome
from eivreg._nonlinear.cox.checks import calibration_bias, entry_in_calibration
from eivreg._nonlinear.cox.outcome import survival_of
from eivreg._nonlinear.cox.partial_likelihood import PartialLikelihood
from eivreg._nonlinear.cox.risk_sets import STATUS
from eivreg._nonlinear.described import Described, describe
from eivreg._nonlinear.outcome import predictor_of
from eivreg._types import Array

# The shares of the events, in the smallest risk sets, that are left out in turn to find a root.
_SHARES_LEFT_OUT = (0.0, 0.1, 0.2)
# Misclassification gives a row's corrected risk a relative variance v, which biases the score of a
# risk set of m rows by about v/m. This is the most that those biases may add up to, over the root
# of the number of events. It moves the slope by about a fifth of a standard error.
_MAX_BIAS = 0.15
# Corrected risks can be negative. Their sum is safely positive if m is this many times v squared.
_SAFE_SIZE = 16
_MAX_SHARE_LEFT_OUT = 0.9


def corrected(
    problem: Problem, *, errors: stated.Errors, uncertainty: Mapping[int, float]
) -> Estimate:
    """The conditional score of Cox's model (Tsiatis and Davidian 2001). With a misclassified
    regressor, a row counts in each true class, weighted by the inverse misclassification matrix.

    The formula is in `partial_likelihood.py`.
    """
    readings, variables = describe(problem, predictor_of(problem), errors, uncertainty)
    naive = survival_of(problem).likelihood(readings.predictor.rows, readings)
    equations = whole = replace(naive, corrects=True, stride=0.25)
    cure, note = stated.cure_without_root(problem, readings), ""
    if readings.confusions:
        start = fitting.solve(naive)[0]
        # Even a risk set of fair size can destroy the root, if few in it are of the risky class.
        for least in _SHARES_LEFT_OUT:
            equations, note = without_small_sets(equations, readings, start.coefficients, least)
            try:
                point = fitting.solve(naive, [equations], variables, cure)[1]
                break
            except InfeasibleError:
                if least == _SHARES_LEFT_OUT[-1]:
                    raise
    else:
        start, point = fitting.solve(naive, [equations], variables, cure)
    if problem.is_draw:
        return Estimate.of_draw(readings.predictor, point.coefficients)
    words = replace(
        stated.words(readings, stated.score_title(readings)), notes=(note,) if note else ()
    )
    nonrobust = stated.NO_MODEL if readings.has_sizes or readings.confusions else ""
    estimate = fitting.estimate_at(equations, point, words, nonrobust)
    if readings.has_sizes:
        estimate = estimate.checking(sizes_related_to_outcome.on(readings, whole.residuals))
    return stated.completed(estimate, start.coefficients, whole, readings, variables)


def calibration(
    problem: Problem,
    *,
    errors: stated.Errors | None = None,
    uncertainty: Mapping[int, float] | None = None,
    calibration_data: tuple[Array, Array] | None = None,
) -> Estimate:
    """The ordinary fit on E[x | w], which is approximate (Carroll, Ruppert, Stefanski and
    Crainiceanu 2006). From described errors S it is w - S (C + S)^-1 (w - mean), with C the true
    part of the covariance; from validated rows, their regression of x on w.

    The standard errors allow for the estimated calibration, by stacking its equations.
    """
    predictor = predictor_of(problem)
    if errors is None:
        estimate, unexplained = from_validation(problem, predictor, calibration_data)
    else:
        fit = partial(corrected, problem, errors=errors, uncertainty=uncertainty or {})
        better = Approximate(fit, {"method": "corrected"})
        estimate, unexplained = from_errors(problem, predictor, errors, uncertainty or {}, better)
    if unexplained is None:
        return estimate
    return estimate.checking(calibration_bias.on(unexplained), entry_in_calibration.on(unexplained))


def _relative_variance(cox: PartialLikelihood, readings: Described, naive: Array) -> float:
    """The variance v of a row's corrected risk, relative to the risk of its safest class."""
    # The naive slopes are attenuated by about the least eigenvalue of the rates.
    attenuation = min(np.abs(np.linalg.eigvals(each.rates)).min() for each in readings.confusions)
    every = list(readings.cases(cox.whole))
    etas = np.array([cases.eta(naive / attenuation) for cases in every])
    risks, shares = np.exp(etas - etas.min(axis=0)), np.array([cases.share for cases in every])
    return float(np.mean((shares * risks).sum(axis=0) ** 2 - (shares * risks**2).sum(axis=0)))


def without_small_sets(
    cox: PartialLikelihood, readings: Described, naive: Array, least: float
) -> tuple[PartialLikelihood, str]:
    """Leave out the events whose risk sets are too small to undo a misclassification.

    The corrected risks are unbiased, but the score divides by their sum. With v their relative
    variance and m rows at risk, that biases an event's term by about v/m, and a sum near zero
    destroys the root. The size of a risk set does not depend on the labels, so leaving events out
    by it brings no bias. At least the share `least` is left out. Returns the equations, and a note.
    """
    sizes = cox.sets.at_risk(np.ones(cox.whole.size))
    ordered = -np.sort(-sizes)
    variance, allowed = (
        _relative_variance(cox, readings, naive),
        np.arange(1, len(sizes) + 1) ** 0.5,
    )
    is_biased = variance * np.cumsum(1 / ordered) > _MAX_BIAS * allowed
    is_biased[len(sizes) - int(least * len(sizes)) :] = True
    (too_many,) = np.nonzero(is_biased | (ordered < _SAFE_SIZE * variance**2))
    if not len(too_many):
        return cox, ""
    is_left_out = sizes <= ordered[too_many[0]]
    if is_left_out.mean() > _MAX_SHARE_LEFT_OUT:
        raise EIVError(
            "Too few rows are at risk at most events to undo so much misclassification: the "
            "estimate would be biased. Use fewer and larger strata, or validate some rows."
        )
    rows = cox.rows
    status = rows.extras[STATUS].copy()
    status[cox.sets.order[cox.sets.events[is_left_out]]] = False
    note = (
        f"The {np.count_nonzero(is_left_out):,} event(s) with {ordered[too_many[0]]:,.0f} or fewer "
        "rows at risk count as censored, since so few cannot undo the misclassification."
    )
    equations = PartialLikelihood.of(rows.with_extras({STATUS: status}), readings, cox.is_efron)
    return replace(equations, rows=rows), note


CORRECTED = stated.corrected_method(corrected)


CALIBRATION = method_of(calibration)
