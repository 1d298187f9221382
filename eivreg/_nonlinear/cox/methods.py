"""The corrected and the calibrated fit of Cox's model."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

from eivreg._data.sample.sample import Problem
from eivreg._engine.estimate import Estimate
from eivreg._exceptions import InfeasibleError
from eivreg._nonlinear import fitting, stated
from eivreg._nonlinear.calibration import from_errors, from_validation, method_of
from eivreg._nonlinear.checks import Approximate, sizes_related_to_outcome
from eivreg._nonlinear.cox.checks import calibration_bias, entry_in_calibration
from eivreg._nonlinear.cox.outcome import survival_of
from eivreg._nonlinear.cox.small_risk_sets import without_small_sets
from eivreg._nonlinear.described import describe
from eivreg._nonlinear.outcome import predictor_of
from eivreg._types import Array

# The shares of the events, in the smallest risk sets, that are left out in turn to find a root.
_SHARES_LEFT_OUT = (0.0, 0.1, 0.2)


def corrected(
    problem: Problem, *, errors: stated.Errors, uncertainty: Mapping[int, float]
) -> Estimate:
    """The conditional score of Cox's model (Tsiatis and Davidian 2001). A misclassified regressor's
    rows count in each true class by the inverse of the rates.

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

    The standard errors stack the calibration.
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


CORRECTED = stated.corrected_method(corrected)
CALIBRATION = method_of(calibration)
