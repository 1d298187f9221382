"""The linear model's two methods for a validation sample."""

from dataclasses import replace
from functools import partial

import numpy as np

from eivreg._data.algebra.regression import Regression, regress
from eivreg._data.effects.demeaning import UNIT
from eivreg._data.rows.blocks import MemoryRows
from eivreg._data.rows.layout import RESPONSE
from eivreg._data.rows.tally import Tally
from eivreg._data.sample.sample import Problem
from eivreg._engine.estimate import CovarianceOf, Details, Estimate, Linear
from eivreg._engine.least_squares.ols import least_squares
from eivreg._engine.validated import stages
from eivreg._engine.validated.calibration import (
    MAX_LABELS,
    Parts,
    calibration_method,
    of_regressors,
    require_constant,
    two_stages,
)
from eivreg._engine.validated.control_variate import combined, gain_in_words, validation_method
from eivreg._engine.validated.rare_errors import with_rare_errors
from eivreg._engine.validated.sample import PROBABILITIES, ValidationSample
from eivreg._engine.validated.stages import Stage
from eivreg._exceptions import EIVError, NotAvailableError, SpecificationError
from eivreg._linear.checks import errors_related_to_y, unseen_errors
from eivreg._types import Array, Indices

# Why the residuals of these fits do not reveal the size of the errors.
ANY_ERRORS = "the errors need not be unrelated to the true values"


def require_constant_probabilities(rows: MemoryRows) -> None:
    """Refuse unequal probabilities within a level: a pair's joint probability is not known."""
    if rows.effects is None or PROBABILITIES not in rows.extras:
        return
    units, probabilities = rows.extras[UNIT], rows.extras[PROBABILITIES]
    of_unit = np.zeros(int(units.max()) + 1)
    of_unit[units] = probabilities
    if not np.allclose(of_unit[units], probabilities, 1e-9, 0):
        raise SpecificationError(
            "With absorb(), method='validation' needs a validation_prob that is the same in all "
            "rows of a level of the first factor, since it compares rows within levels. Use "
            "method='calibration', or put the fixed effects in exog()."
        )


def validation(problem: Problem) -> Estimate:
    """b = b1 - C (b2 - b3). b1 is OLS on the true values in the validated rows, b2 on the proxies
    in those rows, and b3 on the proxies in all rows. C regresses the influence of b1 on that of
    b2 - b3.

    b2 - b3 estimates zero whatever the errors are, so it can only take noise out of b1. Its
    variance is estimated by A from the validated rows, and again from all rows, which also see rare
    gross errors. With E the positive part of the second less A, C = Cov(b1, b2 - b3) (A + E)^-1,
    and the covariance gains C E C'.
    """
    regression = regress(problem.rows, problem.layout)
    fit = partial(with_control_variate, problem, stages.fit_of_all(least_squares(regression)))
    # A regressor's rare misclassification shows in all rows' residuals, but y's does not.
    outcome = {RESPONSE} & set(problem.layout.validated)
    return with_rare_errors(fit, ValidationSample.of(regression), list(outcome))


def on_the_truth(regression: Regression, validated: ValidationSample) -> tuple[Stage, Indices, int]:
    """b1: OLS on the true values. Also the rows that it uses, and the df that it spends."""
    rows = validated.rows
    values = validated.values + validated.gaps
    used = np.arange(len(validated))
    stage, spent = Stage(values[:-1], values[-1], validated.weights), len(values) - 1
    if rows.effects is not None:
        assert validated.positions is not None
        try:
            used, effects = rows.effects.take(validated.positions, None, None)
        except EIVError:
            used = used[:0]
        if not len(used) or len(used) <= (spent := spent - 1 + effects.rank):
            raise EIVError(
                "Too few validated rows share a level of the absorbed factors, and only those can "
                "estimate the slopes within levels. Validate several rows of each level, or use "
                "method='calibration'."
            )
        values, weights = values[1:, used].copy(), validated.weights[used]
        effects.demean(values, weights)
        stage = Stage(values[:-1], values[-1], weights, effects.leverage(weights)[0][:])
    stage.require_variation(regression, validated.truths, "true values")
    return stage, used, spent


def with_control_variate(
    problem: Problem, plain: Estimate, validated: ValidationSample
) -> Estimate:
    """The estimate of `validation`, given the full-sample fit on the proxies."""
    regression = plain.regression
    require_constant_probabilities(validated.rows)
    first, used, spent = on_the_truth(regression, validated)
    second = Stage(validated.values[:-1], validated.values[-1], validated.weights)
    second.require_variation(regression, validated.proxies, "proxies")
    estimate = combined(problem, plain, validated, (first, second), used, spent)
    residuals = first.response - estimate.coefficients[-len(first.regressors) :] @ first.regressors
    mean_square = float(first.weights @ residuals**2) / first.weights.sum()
    variance = mean_square * len(used) / (len(used) - spent)
    linear = Linear(
        regression,
        estimate.coefficients,
        implies_no_errors=ANY_ERRORS,
        unexplained=_unexplained(regression, validated, mean_square),
        scatter=lambda at: variance * regression.units[-1] ** 2 * regression.df_resid / at,
    )
    return replace(estimate, linear=linear)


def _unexplained(regression: Regression, validated: ValidationSample, mean_square: float) -> float:
    """The validation sample's residual mean square, rescaled to give that sample's R-squared."""
    true = validated.truths[RESPONSE] / regression.units[-1]
    centre = np.average(true, weights=validated.weights) if regression.has_constant else 0
    total = np.average((true - centre) ** 2, weights=validated.weights)
    return float(mean_square / max(total, 1e-300) * regression.total_squares[-1])


def calibration(
    problem: Problem, *, calibration_data: tuple[Array, Array] | None = None
) -> Estimate:
    """OLS of y on the true regressors as the proxies predict them: b = G^-1 b*, where b* is OLS on
    the proxies and G regresses the true regressors on them. For a validated y, the line
    proxy = t0 + t1 truth is inverted.

    The standard errors stack the scores of both stages.
    """
    regression = regress(problem.rows, problem.layout)
    rows, layout = regression.rows, problem.layout
    plain = stages.fit_of_all(least_squares(regression))
    validated = ValidationSample.of(regression, calibration_data)
    if calibration_data is None and len(validated) == rows.nobs:
        # Nothing is left to predict.
        return with_control_variate(problem, plain, validated)
    require_constant(regression)
    labels = layout.validated if len(layout.validated) <= MAX_LABELS else ()
    return with_rare_errors(partial(_calibrated, problem, plain), validated, labels)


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
    estimate = two_stages(
        problem,
        plain,
        validated,
        coefficients,
        through,
        parts,
        lambda: with_control_variate(problem, plain, ValidationSample.of(regression)),
    )
    gain = None if regression.is_exact else partial(_gain_of_calibration, regression, validated)
    linear = Linear(regression, coefficients, implies_no_errors=ANY_ERRORS)
    return replace(estimate.saying(later_details=gain), linear=linear).checking(
        unseen_errors.on(validated, plain), errors_related_to_y.on(validated)
    )


def _of_response(
    regression: Regression, validated: ValidationSample, naive: Array
) -> tuple[Array, float, tuple[Stage, Array]]:
    """Undo the line proxy = t0 + t1 truth of a validated y. Also returns 1 / t1, and that stage."""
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


def _gain_of_calibration(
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


VALIDATION = validation_method(validation)
CALIBRATION = calibration_method(calibration)
