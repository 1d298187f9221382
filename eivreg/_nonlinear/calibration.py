"""Regression calibration: the ordinary fit on the true regressors as the readings predict them."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from eivreg._data.algebra.predictor import Predictor
from eivreg._data.rows.blocks import Block
from eivreg._data.rows.layout import RESPONSE
from eivreg._data.rows.problem import Problem
from eivreg._engine.estimate import Estimate
from eivreg._engine.method import Options, Setting
from eivreg._engine.validated import calibration as linear
from eivreg._engine.validated.rare_errors import with_rare_errors
from eivreg._engine.validated.stages import Stage, ValidationSample
from eivreg._exceptions import InfeasibleError, SpecificationError
from eivreg._nonlinear import fitting, stated, validation
from eivreg._nonlinear.calibrated import Calibrated, Predicted
from eivreg._nonlinear.described import describe
from eivreg._nonlinear.equations import RowWise
from eivreg._nonlinear.glm import scores
from eivreg._nonlinear.glm.simex import better_than
from eivreg._nonlinear.readings import Readings, predictor_of
from eivreg._types import Array

_APPROXIMATE = "true regressors that are near normal, and an effect of their errors that is modest"


class Unexplained(NamedTuple):
    """The calibrated regressors, and the mean variance of the true x'b about them."""

    readings: Readings
    variance: float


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

    A probit's index is divided by the root of 1 + b' Var(x | w) b. The standard errors stack the
    calibration.
    """
    predictor = predictor_of(problem)
    if not problem.layout.kind.is_cox:
        linear.require_constant(predictor.regression)
    if errors is not None:
        return _from_errors(problem, predictor, errors, uncertainty or {})
    validated, plain = (
        ValidationSample.of(predictor.regression, calibration_data),
        validation.on_all_rows(predictor),
    )
    if calibration_data is None and len(validated) == predictor.nobs:
        # Nothing is left to predict.
        return validation.with_true_values(
            validation.with_control_variate(problem, plain, validated), plain, validated
        )
    labels = problem.layout.validated if len(problem.layout.validated) <= linear.MOST_LABELS else ()
    estimate = with_rare_errors(partial(_from_rows, problem, plain), validated, labels)
    if problem.is_draw:
        return estimate
    readings = _predicted(predictor, validated)
    truth = fitting.Truth(
        predictor.rows, lambda: readings, "a true value that is normal given its proxy"
    )
    estimate = _with_unexplained(estimate, readings)
    return fitting.completed(
        estimate, plain.coefficients, fitting.ordinary(predictor.rows, readings), truth
    )


def _from_errors(
    problem: Problem, predictor: Predictor, errors: stated.Errors, uncertainty: Mapping[int, float]
) -> Estimate:
    described, variables = describe(problem, predictor, errors, uncertainty)
    readings = Calibrated.of(described)
    equations = naive = fitting.ordinary(readings.predictor.rows, readings)
    if problem.layout.kind.name == "probit":
        equations = RowWise(naive.rows, readings, scores.rescaled, has_jacobian=False)
    start, point = fitting.solve(naive, [equations], variables)
    if problem.is_draw:
        return fitting.of_draw(readings, point.coefficients)
    words = stated.words(described, "", _APPROXIMATE)
    estimate = fitting.estimate_at(equations, point, words, stated.NO_MODEL)
    evidence = [better_than(problem, errors, uncertainty)] if described.has_sizes else []
    estimate = _with_unexplained(estimate, readings)
    return stated.completed(
        estimate, start.coefficients, equations, described, variables, *evidence
    )


def _with_unexplained(estimate: Estimate, readings: Readings) -> Estimate:
    predictor, b = readings.predictor, estimate.coefficients

    def total(block: Block) -> float:
        (cases,) = readings.cases(block)
        return float(b @ cases.errors.total(cases.weights) @ b) if cases.errors else 0.0

    if not (variance := predictor.rows.sum(total) / predictor.nobs):
        return estimate
    if predictor.regression.layout.kind.name == "poisson":
        note = (
            f"Calibration leaves the intercept about {variance / 2:.2g} too high, and the log of "
            "each prediction with it."
        )
        estimate = estimate.saying(notes=(note,))
        estimate = replace(estimate, statistics={"of predictions": note})
    return replace(estimate, evidence=(*estimate.evidence, Unexplained(readings, variance)))


def _predicted(predictor: Predictor, validated: ValidationSample) -> Predicted:
    gaps = validated.gaps[predictor.regression.n_controls : -1]
    fits = Stage(validated.values[:-1], gaps, validated.weights).coefficients.T
    residuals = gaps - fits @ validated.values[:-1]
    return Predicted(predictor, fits, residuals * validated.weights @ residuals.T / len(validated))


def _from_rows(problem: Problem, plain: Estimate, validated: ValidationSample) -> Estimate:
    """The predictions are linear in the regressors, so their fit follows from the naive one."""
    predictor = plain.coordinates
    assert isinstance(predictor, Predictor)
    hidden, naive = predictor.hidden, np.pad(plain.coefficients, (predictor.hidden, 0))
    coefficients, through, parts = linear.of_regressors(predictor.regression, validated, naive)
    coefficients, through = coefficients[hidden:], through[hidden:, hidden:]
    parts = [(stage, derivative[hidden:]) for stage, derivative in parts]
    if problem.layout.kind.name == "probit":
        coefficients, outer, part = _rescaled(predictor, validated, coefficients, parts[0][0])
        through, parts = outer @ through, [*((stage, outer @ d) for stage, d in parts), part]
    estimate = linear.two_stages(problem, plain, validated, coefficients, through, parts)
    other = linear.Calibration(
        plain,
        lambda: validation.with_control_variate(
            problem, plain, ValidationSample.of(predictor.regression)
        ),
    )
    assumed = f"errors that are unrelated to the outcome; {_APPROXIMATE}"
    return replace(estimate.saying(assumptions=assumed), evidence=(validated, other))


def _rescaled(
    predictor: Predictor, validated: ValidationSample, fitted: Array, stage: Stage
) -> tuple[Array, Array, tuple[Stage, Array]]:
    """A probit's g / sqrt(1 - g'Vg), with its derivatives in g and in the estimate of g'Vg."""
    squares = np.square(stage.response - stage.coefficients @ stage.regressors)
    mean = Stage(np.ones((1, len(validated))), squares, validated.weights)
    if (left := 1 - float(mean.coefficients[0])) <= 0:
        raise InfeasibleError(
            "The proxies leave so much of the true regressors unknown that no probit gives the fit "
            "on them. Use method='validation'."
        )
    pull = np.pad(
        _predicted(predictor, validated).covariance @ fitted[predictor.n_controls :],
        (predictor.n_controls, 0),
    )
    outer = (np.eye(len(fitted)) + np.outer(fitted, pull) / left) / left**0.5
    return fitted / left**0.5, outer, (mean, fitted[:, None] / (2 * left**1.5))


def _read(options: Options, setting: Setting) -> Options:
    validation.require_no_effects("calibration", setting)
    layout, own = setting.layout, linear.CALIBRATION.option_names
    if not layout.validated and not any(options.get(name) is not None for name in own):
        return stated.read({k: v for k, v in options.items() if k not in own}, setting)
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
    if layout.kind.of_role("strata") and options.get("calibration_data") is not None:
        raise SpecificationError(
            "calibration_data cannot be combined with strata: the calibration must hold within "
            "them. Validate rows of the sample, or carry over the errors' size as error_sd."
        )
    if layout.kind.name == "probit" and layout.kind.inputs:
        raise SpecificationError(
            "Calibration on validated rows rescales a probit's index, which an offset does not "
            "allow. Use method='validation'."
        )
    return linear.read(options, setting)


CALIBRATION = replace(
    linear.CALIBRATION,
    estimator=calibration,
    options=(*stated.SIZES, *linear.CALIBRATION.options),
    read=_read,
    covariance=lambda options, setting: "HC3" if setting.layout.validated else None,
    needs_memory="calibration",
)
