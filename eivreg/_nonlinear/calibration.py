"""Regression calibration: the ordinary fit on the true regressors as the readings predict them."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np

from eivreg._data.rows.blocks import Block, Rows
from eivreg._data.rows.layout import RESPONSE
from eivreg._data.sample.sample import Problem, Requests, Sample
from eivreg._engine.estimate import Estimate
from eivreg._engine.method import Method, Options
from eivreg._engine.validated.calibration import (
    CALIBRATION_DATA,
    MAX_LABELS,
    calibration_method,
    of_regressors,
    read_calibration,
    two_stages,
)
from eivreg._engine.validated.rare_errors import with_rare_errors
from eivreg._engine.validated.sample import VALIDATION_PROB, ValidationSample
from eivreg._engine.validated.stages import Stage
from eivreg._exceptions import SpecificationError
from eivreg._nonlinear import fitting, stated, validation
from eivreg._nonlinear.calibrated import Calibrated, Predicted
from eivreg._nonlinear.checks import Approximate, Unexplained, agreement_with_score
from eivreg._nonlinear.described import describe
from eivreg._nonlinear.equations import OnReadings
from eivreg._nonlinear.readings import Predictor, Readings
from eivreg._types import Array

_APPROXIMATE = "true regressors that are near normal, and an effect of their errors that is modest"


# The estimate, and what it leaves unknown of the true regressors, if it leaves anything.
Calibration: TypeAlias = tuple[Estimate, Unexplained | None]
# Takes the coefficients of the fit on the predictions, and the calibration's stage. Returns those
# of the model, their derivative in the first, and one more stage that they depend on.
Rescaling: TypeAlias = Callable[
    [Predictor, ValidationSample, Array, Stage], tuple[Array, Array, tuple[Stage, Array]]
]


def from_errors(
    problem: Problem,
    predictor: Predictor,
    errors: stated.Errors,
    uncertainty: Mapping[int, float],
    better: Approximate,
    equations_of: Callable[[Rows, Readings], OnReadings] | None = None,
) -> Calibration:
    """The calibration from described errors. `better` is the fit that a check compares it with."""
    described, variables = describe(problem, predictor, errors, uncertainty)
    readings = Calibrated.of(described)
    naive = fitting.ordinary(readings.predictor.rows, readings)
    equations = equations_of(naive.rows, readings) if equations_of else naive
    start, point = fitting.solve(naive, [equations], variables)
    if problem.is_draw:
        return Estimate.of_draw(readings.predictor, point.coefficients), None
    words = stated.words(described, "", _APPROXIMATE)
    estimate = fitting.estimate_at(equations, point, words, stated.NO_MODEL)
    if described.has_sizes:
        estimate = estimate.checking(agreement_with_score.on(better))
    estimate = stated.completed(estimate, start.coefficients, equations, described, variables)
    return estimate, _unexplained(readings, estimate.coefficients)


def from_validation(
    problem: Problem,
    predictor: Predictor,
    calibration_data: tuple[Array, Array] | None,
    rescaling: Rescaling | None = None,
) -> Calibration:
    """The calibration from the validation sample, or from the rows of another frame."""
    validated = ValidationSample.of(predictor.regression, calibration_data)
    plain = validation.on_all_rows(predictor)
    if calibration_data is None and len(validated) == predictor.nobs:
        # Nothing is left to predict.
        estimate = validation.with_control_variate(problem, predictor, plain, validated)
        return validation.with_true_values(predictor, estimate, plain, validated), None
    labels = problem.layout.validated if len(problem.layout.validated) <= MAX_LABELS else ()
    fit = partial(_on_predictions, problem, predictor, plain, rescaling)
    estimate = with_rare_errors(fit, validated, labels)
    if problem.is_draw:
        return estimate, None
    readings = predicted(predictor, validated)
    assumed = "a true value that is normal given its proxy"
    truth = fitting.Truth(predictor.rows, lambda: readings, assumed)
    equations = fitting.ordinary(predictor.rows, readings)
    estimate = fitting.completed(estimate, plain.coefficients, equations, truth)
    return estimate, _unexplained(readings, estimate.coefficients)


def _unexplained(readings: Readings, b: Array) -> Unexplained | None:
    def total(block: Block) -> float:
        (cases,) = readings.cases(block)
        return float(b @ cases.errors.total(cases.weights) @ b) if cases.errors else 0.0

    variance = readings.predictor.rows.sum(total) / readings.predictor.nobs
    return Unexplained(readings, variance) if variance else None


def _on_predictions(
    problem: Problem,
    predictor: Predictor,
    plain: Estimate,
    rescaling: Rescaling | None,
    validated: ValidationSample,
) -> Estimate:
    """The predictions are linear in the regressors, so their fit follows from the naive one."""
    hidden, naive = predictor.hidden, np.pad(plain.coefficients, (predictor.hidden, 0))
    coefficients, through, parts = of_regressors(predictor.regression, validated, naive)
    coefficients, through = coefficients[hidden:], through[hidden:, hidden:]
    parts = [(stage, derivative[hidden:]) for stage, derivative in parts]
    if rescaling:
        coefficients, outer, part = rescaling(predictor, validated, coefficients, parts[0][0])
        through, parts = outer @ through, [*((stage, outer @ d) for stage, d in parts), part]

    def by_validation() -> Estimate:
        own = ValidationSample.of(predictor.regression)
        return validation.with_control_variate(problem, predictor, plain, own)

    estimate = two_stages(problem, plain, validated, coefficients, through, parts, by_validation)
    return estimate.saying(assumptions=f"errors that are unrelated to the outcome; {_APPROXIMATE}")


def predicted(predictor: Predictor, validated: ValidationSample) -> Predicted:
    gaps = validated.gaps[predictor.regression.n_controls : -1]
    fits = Stage(validated.values[:-1], gaps, validated.weights).coefficients.T
    residuals = gaps - fits @ validated.values[:-1]
    return Predicted(predictor, fits, residuals * validated.weights @ residuals.T / len(validated))


def _read(options: Options, sample: Sample, requests: Requests) -> Options:
    validation.require_no_effects("calibration", sample)
    layout, own = sample.layout, (CALIBRATION_DATA.name, VALIDATION_PROB.name)
    if not layout.validated and not any(options.get(name) is not None for name in own):
        return stated.read({k: v for k, v in options.items() if k not in own}, sample, requests)
    if stated.has_sizes(options, layout) or options.get("uncertainty") is not None:
        raise SpecificationError(
            "method='calibration' takes either validated() or a description of the errors, and "
            "not both. Leave one of them out."
        )
    if RESPONSE in layout.validated:
        raise SpecificationError(
            "method='calibration' corrects regressors, and here the outcome is validated. Use "
            "method='validation'."
        )
    if sample.outcome.of_role("strata") and options.get("calibration_data") is not None:
        raise SpecificationError(
            "calibration_data cannot be combined with strata: the calibration must hold within "
            "them. Validate rows of the sample, or carry over the errors' size as error_sd."
        )
    return read_calibration(options, sample, requests)


def method_of(estimator: Callable[..., Estimate]) -> Method:
    """The declaration of "calibration", which here takes described errors too."""
    method = calibration_method(estimator)
    return replace(
        method,
        options=(*stated.SIZES, *method.options),
        read=_read,
        covariance=lambda options, sample: "HC3" if sample.layout.validated else None,
        needs_memory="calibration",
    )
