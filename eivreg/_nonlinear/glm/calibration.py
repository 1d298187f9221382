"""Regression calibration of a logit, a probit or a Poisson model."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from eivreg._data.rows.blocks import Rows
from eivreg._data.sample.sample import Problem, Requests, Sample
from eivreg._engine.estimate import Estimate
from eivreg._engine.method import Options
from eivreg._engine.validated.calibration import require_constant
from eivreg._engine.validated.sample import ValidationSample
from eivreg._engine.validated.stages import Stage
from eivreg._exceptions import InfeasibleError, SpecificationError
from eivreg._nonlinear import stated
from eivreg._nonlinear.calibration import from_errors, from_validation, method_of, predicted
from eivreg._nonlinear.equations import OnReadings
from eivreg._nonlinear.glm import scores
from eivreg._nonlinear.glm.checks import calibration_bias
from eivreg._nonlinear.glm.scores import RowWise
from eivreg._nonlinear.glm.simex import better_than
from eivreg._nonlinear.outcome import outcome_of, predictor_of
from eivreg._nonlinear.readings import Predictor, Readings
from eivreg._types import Array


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

    A probit's index is divided by the root of 1 + b' Var(x | w) b. The standard errors allow for
    the estimated calibration, by stacking its equations.
    """
    predictor, name = predictor_of(problem), outcome_of(problem).name
    require_constant(predictor.regression)
    if errors is None:
        rescaling = _rescaled if name == "probit" else None
        estimate, unexplained = from_validation(problem, predictor, calibration_data, rescaling)
    else:
        better = better_than(problem, errors, uncertainty or {})
        equations = _probit_equations if name == "probit" else None
        estimate, unexplained = from_errors(
            problem, predictor, errors, uncertainty or {}, better, equations
        )
    if unexplained and name == "logit":
        return estimate.checking(calibration_bias.on(unexplained))
    if unexplained and name == "poisson":
        note = (
            f"Calibration leaves the intercept about {unexplained.variance / 2:.2g} too high, and "
            "the log of each prediction with it."
        )
        statistics = {**estimate.statistics, "of predictions": note}
        return replace(estimate.saying(notes=(note,)), statistics=statistics)
    return estimate


def _probit_equations(rows: Rows, readings: Readings) -> OnReadings:
    return RowWise(rows, readings, scores.rescaled, has_jacobian=False)


def _rescaled(
    predictor: Predictor, validated: ValidationSample, fitted: Array, stage: Stage
) -> tuple[Array, Array, tuple[Stage, Array]]:
    """A probit's coefficients g / sqrt(1 - g'Vg), with their derivatives in g and in g'Vg."""
    squares = np.square(stage.response - stage.coefficients @ stage.regressors)
    mean = Stage(np.ones((1, len(validated))), squares, validated.weights)
    if (left := 1 - float(mean.coefficients[0])) <= 0:
        raise InfeasibleError(
            "The proxies leave so much of the true regressors unknown that no probit gives the fit "
            "on them. Use method='validation'."
        )
    pull = np.pad(
        predicted(predictor, validated).covariance @ fitted[predictor.n_controls :],
        (predictor.n_controls, 0),
    )
    outer = (np.eye(len(fitted)) + np.outer(fitted, pull) / left) / left**0.5
    return fitted / left**0.5, outer, (mean, fitted[:, None] / (2 * left**1.5))


def _read(options: Options, sample: Sample, requests: Requests) -> Options:
    is_rescaled = outcome_of(sample).name == "probit" and sample.layout.validated
    if is_rescaled and sample.outcome.inputs:
        raise SpecificationError(
            "Calibration on validated rows rescales a probit's index, which an offset does not "
            "allow. Use method='validation'."
        )
    return _SHARED.read(options, sample, requests)


_SHARED = method_of(calibration)
CALIBRATION = replace(_SHARED, read=_read)
