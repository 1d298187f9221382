"""Regression calibration from a validation sample, which may be internal or external."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from eivreg._data.algebra.moments import triangular
from eivreg._data.algebra.regression import Regression
from eivreg._data.formula.expressions import Value
from eivreg._data.formula.factor import Factor
from eivreg._data.rows.blocks import VALIDATED, Block, Scorer
from eivreg._data.rows.layout import RESPONSE
from eivreg._data.sample.sample import Problem, Requests, Sample, rows_of
from eivreg._data.sample.screening import evaluate
from eivreg._data.table.dtypes import Levels
from eivreg._data.table.table import Table
from eivreg._engine.estimate import (
    Estimate,
    LeaveOut,
    OwnCovariance,
    Words,
)
from eivreg._engine.method import Method, Option, Options
from eivreg._engine.validated import checks, stages
from eivreg._engine.validated.sample import VALIDATION_PROB, ValidationSample, read_validated
from eivreg._engine.validated.stages import PLAIN, Stage
from eivreg._exceptions import EIVError, SpecificationError
from eivreg._types import Array

# The allowance for rare misclassification takes a fit for each label, so more get none.
MAX_LABELS = 10

# Each stage in the validation sample, with the derivative of the estimate in its coefficients.
Parts = list[tuple[Stage, Array]]


def require_constant(regression: Regression) -> None:
    if not regression.has_constant:
        raise SpecificationError(
            "method='calibration' needs an intercept. Remove the '- 1' or '+ 0'."
        )


def two_stages(
    problem: Problem,
    plain: Estimate,
    validated: ValidationSample,
    coefficients: Array,
    through: Array,
    parts: Parts,
    validation: Callable[[], Estimate],
) -> Estimate:
    """The calibrated estimate of any model, with an influence function that stacks both stages.

    `plain` is the fit on the proxies in all rows, and `through` the derivative of the calibrated
    coefficients in its own. `validation` makes the fit that a check compares this one with.
    """
    rows = plain.coordinates.rows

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
    ).checking(
        *checks.of_sample(validated),
        checks.calibration_strength.on(validated),
        checks.agreement_with_validation.on(validation),
    )


def of_regressors(
    regression: Regression, validated: ValidationSample, naive: Array
) -> tuple[Array, Array, Parts]:
    """The calibrated coefficients G^-1 b*, their derivative in the naive b*, and their stage.

    G regresses the true regressors on the proxies. The stage fits G - I, from the true values less
    the proxies, which need no demeaning under absorb().
    """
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


def read_calibration(options: Options, sample: Sample, requests: Requests) -> Options:
    read_validated("calibration", options, sample, requests)
    if (data := options.get("calibration_data")) is None:
        return {}
    if options.get("validation_prob") is not None:
        raise SpecificationError(
            "validation_prob describes the sample's own validated rows, and calibration_data takes "
            "their place. Give one of the two."
        )
    if sample.layout.is_demeaned:
        raise SpecificationError(
            "calibration_data cannot be combined with absorb(): the calibration must hold within "
            "the sample's own levels, of which another frame says nothing. Validate rows of the "
            "sample."
        )
    return {"calibration_data": paired_columns(sample, data)}


def _factors_to_calibrate(sample: Sample) -> list[Factor]:
    formula, validated = sample.recipe.formula, set(sample.layout.validated)
    needed = [formula.response] if RESPONSE in validated else []
    return needed + formula.regressor_factors if validated - {RESPONSE} else needed


def _table(sample: Sample, data: Any) -> tuple[Table, dict[str, Any]]:
    scope = sample.recipe.scope
    names = list(dict.fromkeys(n for f in _factors_to_calibrate(sample) for n in scope.columns(f)))
    table = Table.of(data, names)
    return table, {name: table.column(name, "For calibration_data, the formula") for name in names}


def columns_to_calibrate(sample: Sample, data: Any) -> dict[str, Any]:
    """The columns of `data` that a calibration reads, which are all that stored results keep."""
    return _table(sample, data)[1]


def paired_columns(sample: Sample, data: Any) -> tuple[Array, Array]:
    """The layout's variables from the proxies and from the true values, in the rows that have both.

    A variable that the calibration does not need is zero.
    """
    table, recipe = _table(sample, data)[0], sample.recipe
    screened = evaluate(_factors_to_calibrate(sample), table, recipe.scope, learn=False)
    blanks = {factor: _blank(sample, factor, len(table)) for factor in recipe.formula.factors}
    rows = rows_of(
        replace(screened, values={**blanks, **screened.values}), sample.design, len(table)
    )
    if not rows.extras[VALIDATED].any():
        raise EIVError(
            "No row of calibration_data has the proxies, the true values and the other regressors."
        )
    rows = rows.take(np.flatnonzero(rows.extras[VALIDATED]))
    return rows.collect(Block.values), replace(rows, columns=rows.truth).collect(Block.values)


def _blank(sample: Sample, factor: Factor, count: int) -> Value:
    shape = sample.design.shapes[factor]
    if factor in sample.design.levels:
        return Levels(np.zeros(count, np.intp), pd.Index(sample.design.levels[factor][:1]), False)
    return np.zeros((count, shape) if isinstance(shape, int) and shape > 1 else count)


CALIBRATION_DATA = Option(
    "calibration_data",
    "Another frame with the proxies, their true values and the other regressors, to "
    "calibrate on instead of the validated rows.",
    to_store=lambda data, sample: None if data is None else columns_to_calibrate(sample, data),
)


def calibration_method(estimator: Callable[..., Estimate]) -> Method:
    """The declaration of a family's method "calibration"."""
    return Method(
        "calibration",
        "Regression calibration",
        estimator,
        (CALIBRATION_DATA, VALIDATION_PROB),
        is_implied=lambda options, sample: "calibration_data" in options,
        read=read_calibration,
        covariance=lambda options, sample: "HC3",
        needs_memory="validated rows",
        uses_truth=True,
    )
