"""Regression calibration, from the validated rows or from another frame."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from eivreg._data.algebra.moments import triangular
from eivreg._data.algebra.regression import Regression, regress
from eivreg._data.rows.blocks import Scorer
from eivreg._data.rows.layout import RESPONSE
from eivreg._data.rows.problem import Problem
from eivreg._data.rows.tally import Tally
from eivreg._engine.estimate import CovarianceOf, Details, Estimate, Words
from eivreg._engine.least_squares.ols import least_squares
from eivreg._engine.method import Method, Option, Options, Setting
from eivreg._engine.parts import LeaveOut, Linear, OwnCovariance
from eivreg._engine.validated import stages
from eivreg._engine.validated.external_data import paired_columns
from eivreg._engine.validated.options import VALIDATION_PROB, read_validated
from eivreg._engine.validated.rare_errors import with_rare_errors
from eivreg._engine.validated.stages import PLAIN, Stage, ValidationSample
from eivreg._engine.validated.validation import gain_in_words, on_the_truth, with_control_variate
from eivreg._exceptions import EIVError, NotAvailableError, SpecificationError
from eivreg._types import Array

# The allowance for rare errors takes a fit for each label.
MOST_LABELS = 10

# Each stage of the checked rows, with the derivative of the coefficients in its own.
Parts = list[tuple[Stage, Array]]


class Calibration(NamedTuple):
    """Marks an estimate that rests on a calibration."""

    # The fit on the proxies in all rows, and what gives that of `validation`.
    plain: Estimate
    validation: Callable[[], Estimate]


def calibration(
    problem: Problem, *, calibration_data: tuple[Array, Array] | None = None
) -> Estimate:
    """OLS of y on the true regressors as the proxies predict them: b = G^-1 b*, where b* is OLS on
    the proxies and G regresses the true regressors on them. For a validated y, the line
    proxy = t0 + t1 truth is inverted.

    The standard errors stack the scores of both stages.
    """
    regression = regress(problem.rows, problem.layout)
    rows, layout = regression.rows.in_memory(""), problem.layout
    plain = stages.fit_of_all(least_squares(regression))
    validated = ValidationSample.of(regression, calibration_data)
    if calibration_data is None and len(validated) == rows.nobs:
        # Nothing is left to predict.
        return with_control_variate(problem, plain, validated)
    require_constant(regression)
    labels = layout.validated if len(layout.validated) <= MOST_LABELS else ()
    return with_rare_errors(partial(_calibrated, problem, plain), validated, labels)


def require_constant(regression: Regression) -> None:
    if not regression.has_constant:
        raise SpecificationError(
            "method='calibration' needs an intercept. Remove the '- 1' or '+ 0'."
        )


def _calibrated(problem: Problem, plain: Estimate, validated: ValidationSample) -> Estimate:
    regression, layout = plain.regression, problem.layout
    coefficients = plain.coefficients
    through: Array = np.eye(len(coefficients))
    parts: Parts = []
    if set(layout.validated) - {RESPONSE}:
        coefficients, through, parts = of_regressors(regression, validated, coefficients)
    if RESPONSE in layout.validated:
        coefficients, factor, part = _of_response(regression, validated, coefficients)
        through, parts = through * factor, [*((s, d * factor) for s, d in parts), part]
    estimate = two_stages(problem, plain, validated, coefficients, through, parts)
    other = Calibration(
        plain, lambda: with_control_variate(problem, plain, ValidationSample.of(regression))
    )
    return replace(
        estimate.saying(
            later_details=None if regression.is_exact else partial(_gain, regression, validated)
        ),
        linear=Linear(regression, coefficients, implies_no_errors=stages.ANY_ERRORS),
        evidence=(validated, other),
    )


def two_stages(
    problem: Problem,
    plain: Estimate,
    validated: ValidationSample,
    coefficients: Array,
    through: Array,
    parts: Parts,
) -> Estimate:
    """For any model. `through` is the derivative of the coefficients in those of `plain`."""
    rows = plain.coordinates.rows.in_memory("")

    def changes(kind: str | None) -> Array:
        return np.sum(
            [
                d @ stage.changes(kind, lambda key: rows.extras[key][validated.positions])
                for stage, d in parts
            ],
            axis=0,
        )

    def scores(kind: str | None) -> Scorer:
        of_all = stages.scores_of_all(plain, kind)
        if validated.positions is None:
            return lambda block: through @ of_all(block)
        return stages.added(
            rows, lambda block: through @ of_all(block), validated.positions, changes(kind)
        )

    words = Words(
        "errors that are unrelated to the equation's error, and a calibration that holds in all "
        "rows",
        details=validated.describe(),
    )
    own = OwnCovariance(
        {"nonrobust": "the calibration is estimated too"},
        external=(lambda: triangular(changes(None).T).T) if validated.positions is None else None,
        df=stages.df_of_validation(validated, problem.dependence, len(coefficients)),
    )
    return Estimate(
        plain.coordinates,
        coefficients,
        scores(PLAIN),
        words,
        own_covariance=own,
        leave_out=LeaveOut(scores=scores),
    )


def of_regressors(
    regression: Regression, validated: ValidationSample, naive: Array
) -> tuple[Array, Array, Parts]:
    """G - I regresses the truth less the proxy, which needs no sweeping under absorb()."""
    stage = Stage(validated.values[:-1], validated.gaps[:-1], validated.weights)
    stage.require_variation(regression, validated.proxies, "proxies")
    matrix = np.eye(len(naive)) + stage.coefficients
    if np.linalg.svd(matrix, compute_uv=False)[-1] < 1e-6:
        raise EIVError(
            "In the validated rows the proxies say nothing about one of the true regressors, which "
            "may be constant there, with a class absent, or in far other units. Validate more rows."
        )
    inverse = np.linalg.inv(matrix)
    coefficients = inverse @ naive
    return (
        coefficients,
        inverse,
        [(replace(stage, response=coefficients @ stage.response), -inverse)],
    )


def _of_response(
    regression: Regression, validated: ValidationSample, naive: Array
) -> tuple[Array, float, tuple[Stage, Array]]:
    true, name = validated.truths[RESPONSE], regression.layout.names[RESPONSE]
    if not (sd := true.std()):
        raise EIVError(
            f"The truth of {name} is constant in the validated rows. Validate more rows."
        )
    standard = np.stack([np.ones(len(true)), (true - true.mean()) / sd])
    stage = Stage(standard, validated.proxies[RESPONSE], validated.weights)
    to_line = np.array([[1, -true.mean() / sd], [0, 1 / sd]])
    intercept, slope = to_line @ stage.coefficients
    assert regression.constant is not None
    zero = regression.working(0 * regression.constant)
    constant = regression.working(regression.constant) - zero
    coefficients = (naive - zero - intercept * constant) / slope + zero
    return (
        coefficients,
        1 / slope,
        (stage, -np.column_stack([constant, coefficients - zero]) / slope @ to_line),
    )


def _gain(
    regression: Regression, validated: ValidationSample, covariance_of: CovarianceOf
) -> Tally[Details]:
    if validated.positions is None or not regression.n_mismeasured:
        raise NotAvailableError("The validated rows give no slopes of their own.")
    try:
        first = on_the_truth(regression, validated)[0]
    except EIVError as error:
        raise NotAvailableError(str(error)) from None
    alone = np.square(first.changes(None, np.asarray)[-regression.n_mismeasured :]).sum(axis=1)
    names = regression.layout.named(regression.layout.mismeasured)
    return Tally.without_pass(
        lambda: (
            ("Gain", gain_in_words(names, covariance_of(regression.to_slopes).diagonal() / alone)),
        )
    )


def read(options: Options, setting: Setting) -> Options:
    read_validated("calibration", options, setting)
    if (data := options.get("calibration_data")) is None:
        return {}
    if options.get("validation_prob") is not None:
        raise SpecificationError(
            "validation_prob describes the sample's own validated rows, and calibration_data takes "
            "their place. Give one of the two."
        )
    if setting.layout.is_demeaned:
        raise SpecificationError(
            "calibration_data cannot be combined with absorb(): the calibration must hold within "
            "the sample's own levels, of which another frame says nothing. Validate rows of the "
            "sample."
        )
    columns, setting.to_store["calibration_data"] = paired_columns(setting.sample, data)
    return {"calibration_data": columns}


CALIBRATION = Method(
    "calibration",
    "Regression calibration",
    calibration,
    (
        Option(
            "calibration_data",
            "Another frame with the proxies, their true values and the other regressors, to "
            "calibrate on instead of the validated rows.",
        ),
        VALIDATION_PROB,
    ),
    is_implied=lambda options, layout: "calibration_data" in options,
    read=read,
    covariance=lambda options, setting: "HC3",
    needs_memory="validated rows",
    uses_truth=True,
)
