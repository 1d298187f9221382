"""The validation-sample estimator of the GLM and of Cox's model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from eivreg._data.rows.blocks import MemoryRows
from eivreg._data.rows.layout import RESPONSE
from eivreg._data.sample.sample import Problem, Requests, Sample
from eivreg._engine.estimate import Estimate, Words
from eivreg._engine.inference import leave_out
from eivreg._engine.method import Options
from eivreg._engine.validated import stages
from eivreg._engine.validated.control_variate import combined, validation_method
from eivreg._engine.validated.rare_errors import with_rare_errors
from eivreg._engine.validated.sample import ValidationSample, read_validated
from eivreg._engine.validated.stages import PLAIN, Stage
from eivreg._exceptions import EIVError, SpecificationError
from eivreg._nonlinear import fitting
from eivreg._nonlinear.equations import OnReadings
from eivreg._nonlinear.outcome import predictor_of
from eivreg._nonlinear.readings import GAPS, TRUE_Y, Predictor, Readings, TrueValues
from eivreg._types import Array, Indices


def validation(problem: Problem) -> Estimate:
    """b = b1 - C (b2 - b3). b1 is the ordinary fit on the true values in the validated rows, b2 on
    the proxies in those rows, and b3 on the proxies in all rows. C regresses the influence of b1 on
    that of b2 - b3.
    """
    predictor = predictor_of(problem)
    validated, plain = ValidationSample.of(predictor.regression), on_all_rows(predictor)
    outcome = list({RESPONSE} & set(problem.layout.validated))
    estimate = with_rare_errors(
        partial(with_control_variate, problem, predictor, plain), validated, outcome
    )
    return estimate if problem.is_draw else with_true_values(predictor, estimate, plain, validated)


def with_true_values(
    predictor: Predictor, estimate: Estimate, plain: Estimate, validated: ValidationSample
) -> Estimate:
    equations = fitting.ordinary(_validated_rows(predictor, validated), TrueValues(predictor))
    truth = fitting.Truth(equations.rows, lambda: equations.readings)
    if set(predictor.regression.layout.validated) == {RESPONSE}:
        truth = fitting.Truth(predictor.rows, lambda: Readings(predictor))
    return fitting.completed(estimate, plain.coefficients, equations, truth)


def _ordinary_fit(equations: OnReadings) -> Estimate:
    return fitting.estimate_at(equations, fitting.solve(equations)[0], Words(""), "")


def on_all_rows(predictor: Predictor) -> Estimate:
    return stages.fit_of_all(_ordinary_fit(fitting.ordinary(predictor.rows, Readings(predictor))))


def _validated_rows(predictor: Predictor, validated: ValidationSample) -> MemoryRows:
    assert validated.positions is not None
    rows = predictor.rows.take(validated.positions)
    extras = {GAPS: validated.gaps[predictor.hidden : -1].T, TRUE_Y: validated.truths[RESPONSE]}
    return replace(rows.with_extras(extras), weights=validated.weights, mean_weight=1.0)


@dataclass(frozen=True)
class _Fitted:
    estimate: Estimate

    @property
    def coefficients(self) -> Array:
        return self.estimate.coefficients

    def changes(self, kind: str | None, labels: Callable[[str], Indices]) -> Array:
        estimate, rows = self.estimate, self.estimate.coordinates.rows
        scores = (
            estimate.influence if kind == PLAIN else leave_out.left_out_influence(estimate, kind)
        )
        return rows.collect(lambda block: block.weighted(scores(block))) / rows.nobs


def with_control_variate(
    problem: Problem, predictor: Predictor, plain: Estimate, validated: ValidationSample
) -> Estimate:
    rows, fits = _validated_rows(predictor, validated), []
    predictor.outcome.check_validation_sample(rows, validated.weights)
    for readings, values, raw, what in (
        (TrueValues(predictor), validated.values + validated.gaps, validated.truths, "true values"),
        (Readings(predictor), validated.values, validated.proxies, "proxies"),
    ):
        stage = Stage(values[:-1], values[-1], validated.weights)
        stage.require_variation(predictor.regression, raw, what)
        try:
            fits.append(_Fitted(_ordinary_fit(fitting.ordinary(rows, readings))))
        except EIVError as error:
            raise EIVError(
                f"The validated rows' {what} cannot be fitted, so validate more rows if you can. "
                f"{error}"
            ) from None
    every = np.arange(len(validated))
    return combined(problem, plain, validated, (fits[0], fits[1]), every, len(predictor.basis))


def require_no_effects(name: str, sample: Sample) -> None:
    if sample.layout.is_demeaned:
        raise SpecificationError(
            f"method={name!r} cannot take absorb() in a Poisson model. Describe the errors and "
            "use method='corrected', or put the factor in exog() as C(name)."
        )


def _read(options: Options, sample: Sample, requests: Requests) -> Options:
    require_no_effects("validation", sample)
    return read_validated("validation", options, sample, requests)


VALIDATION = replace(validation_method(validation), read=_read)
