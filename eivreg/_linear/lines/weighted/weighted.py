"""Weighted regression: errors known up to scale, and no error in the equation.

With a = (-slopes, 1) it minimises the sum of (a'x)^2 / (a'Omega a) over the rows (Davidson 1975,
eq. 1.17 and 1.26; Pollock, eq. 15). Deming's, York's and orthogonal regression are special cases.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from eivreg._data.algebra import partialling
from eivreg._data.algebra.regression import Regression, direction, regress
from eivreg._data.rows.blocks import Block, Scorer
from eivreg._data.rows.layout import ONES, RESPONSE
from eivreg._data.sample.sample import Problem, Requests, Sample
from eivreg._engine.checks.error_bars import mswd_test
from eivreg._engine.estimate import Estimate, LeaveOut, Linear, OwnCovariance, Words
from eivreg._engine.least_squares.ols import least_squares_slopes
from eivreg._engine.method import Method, Options
from eivreg._engine.options import ABSOLUTE_ERRORS, ERRORS, read_errors
from eivreg._errors.description import ErrorDescription, equal_errors
from eivreg._errors.known_errors import KnownErrors, apply_errors
from eivreg._exceptions import EIVError, SpecificationError
from eivreg._linear.lines.weighted import linnet, york, york_starts
from eivreg._linear.lines.weighted.york import york_draws
from eivreg._types import Array

_MAX_ROWS_FOR_HC3 = 250


def weighted(
    problem: Problem, *, errors: ErrorDescription, absolute_errors: bool = False
) -> Estimate:
    """Minimise the sum of (a'x)^2 / (a' Omega a), a = (-b, 1) (Davidson 1975, eq. 1.17).

    For one Omega this is the smallest root of |M - lambda Omega| = 0. With H the Hessian of half
    the mean objective, a row's influence is H^-1 (true x) e / (a' Omega a).
    """
    _check_description(problem, errors, absolute_errors)
    # Absolute errors need no residuals, so a line may then pass through two points.
    regression = regress(problem.rows, problem.layout, spare=int(not absolute_errors))
    known = apply_errors(errors, regression)
    if not known.mean.any():
        raise SpecificationError(
            "Every error is zero, but weighted regression needs an error in at least one "
            "variable. Use method='ols', or describe the error of the dependent variable."
        )
    words = known.in_words()
    if errors.variation:
        regression, known, start = linnet.settle(regression, known)
        coefficients, sums = york.minimise(regression, known, [start])
    elif errors.is_per_row:
        try:
            coefficients, sums = york.minimise(regression, known, _starts(regression, known))
        except EIVError:
            # If the mean error fails too, its closed form names the cause more exactly.
            _constant_slopes(regression, known.mean)
            raise
        if problem.layout.is_demeaned:
            regression, known, coefficients, sums = york.with_effects(
                regression, known, coefficients
            )
    else:
        coefficients = regression.with_slopes(_constant_slopes(regression, known.mean))
        sums = _constant_sums(regression, known.mean, coefficients)
    bread = np.linalg.inv(sums.hessian)
    nobs, mswd = regression.nobs, sums.objective * regression.nobs / (regression.df_resid or np.nan)
    scale = (1.0 if absolute_errors else mswd) / nobs
    model_based: dict[str, Callable[[], Array] | str] = {
        "nonrobust": lambda: scale * bread @ sums.information @ bread,
        "linearized": lambda: scale * np.linalg.inv(sums.information),
    }
    if errors.is_estimated:
        reason = "it takes the error variances as known, but here they come from the sample"
        model_based = dict.fromkeys(model_based, reason)
    notes: tuple[str, ...] = ()
    if not known.mean[-1, -1]:
        notes = (f"{errors.names[-1]} is taken to have no error at all, as in reverse regression.",)
    influence, effective = _influence(regression, known, coefficients, bread, sums.objective)
    counted = 1.0
    if problem.has_many_controls and regression.df_resid:
        by_weights = partialling.share_in_sums(regression) / partialling.unweighted_share(
            regression
        )
        counted = regression.df_resid / nobs * by_weights
    details = [("Errors", words)]
    if regression.df_resid:
        details.append(("MSWD", f"{mswd:.4g}"))
    assumptions = (
        "no error in the equation, so that the true values lie exactly on the fitted line; "
        f"errors of the stated {'size' if absolute_errors else 'relative size'}, unrelated to "
        "the true values"
    )
    scaled = replace(known, scale=1.0 if absolute_errors else sums.objective / counted)
    cv = errors.variation.get(1, 0.0) * (1.0 if absolute_errors else mswd**0.5)
    return Estimate(
        regression,
        coefficients,
        influence,
        Words(assumptions, tuple(details), notes),
        Linear(regression, coefficients, scaled, has_equation_error=False, response_cv=cv),
        own_covariance=OwnCovariance(model_based),
        leave_out=LeaveOut(
            (lambda: (effective, sums.information)) if callable(effective) else effective
        ),
        statistics=own_statistics(regression, coefficients, sums.objective),
    )


def own_statistics(
    regression: Regression, coefficients: Array, objective: float
) -> dict[str, float | dict[str, float]]:
    return {
        "mswd": float(objective * regression.nobs / (regression.df_resid or np.nan)),
        "mswd_pvalue": float(mswd_test(objective, regression.nobs, regression.df_resid).pvalue),
        "error_scale": float(objective),
        "symmetric_params": _symmetric(regression, coefficients),
    }


def _symmetric(regression: Regression, coefficients: Array) -> dict[str, float]:
    layout, params = regression.layout, regression.params(coefficients)
    is_slope = np.array(layout.coefficients) != ONES
    values = np.r_[1, np.where(is_slope, -params, params)] / np.hypot.reduce([1, *params[is_slope]])
    return dict(zip(layout.named((RESPONSE, *layout.coefficients)), values.tolist(), strict=True))


def _check_description(problem: Problem, errors: ErrorDescription, absolute_errors: bool) -> None:
    if (errors.reliability or errors.replicated) and not errors.names_response:
        raise SpecificationError(
            "A reliability or replicates fix the size of the regressors' errors, which is what "
            "method='corrected' needs. Weighted regression also needs the error of "
            f"{errors.names[-1]!r}: describe it too, or use method='corrected'."
        )
    if errors.variation:
        problem.layout.require_line(
            "Weighted regression with error_cv (Linnet's method)", "method='scatter'"
        )
        problem.rows.in_memory("Weighted regression with error_cv")
    if errors.is_per_row and errors.replicated:
        raise SpecificationError(
            "Weighted regression cannot mix replicates() with per-row errors. Use "
            "method='corrected', or give the mean of the replicates a per-row error of its own."
        )
    if errors.is_per_row and problem.layout.is_demeaned:
        problem.rows.in_memory("Weighted regression with per-row errors and absorb()")
    if absolute_errors and problem.rows.is_weighted:
        raise SpecificationError(
            "absolute_errors=True cannot be combined with weights, which have no absolute size. "
            "Fold the weights into per-row errors instead."
        )


def _constant_slopes(regression: Regression, covariance: Array) -> Array:
    """The smallest root of |M - lambda Omega| = 0, as the largest of the reversed problem."""
    if regression.is_exact:
        return least_squares_slopes(regression)
    whiten = np.linalg.inv(regression.factor)
    eigenvalues, vectors = np.linalg.eigh(whiten.T @ covariance @ whiten)
    if len(eigenvalues) > 1 and eigenvalues[-2] > eigenvalues[-1] * (1 - 1e-9):
        raise york.not_unique()
    combination = whiten @ vectors[:, -1]
    if abs(combination[-1]) * york.VERTICAL < np.abs(combination).max():
        raise york.vertical(regression, combination[:-1])
    return -combination[:-1] / combination[-1]


def _constant_sums(regression: Regression, covariance: Array, coefficients: Array) -> york.Sums:
    """The sums that a pass over the rows would give, computed from the second moments alone."""
    combination = direction(coefficients[regression.n_controls :])
    pull = covariance @ combination
    variance = float(combination @ pull)
    if variance <= 0:
        raise york.zero_variance(regression.nobs)
    root = regression.mean_square(coefficients) / variance
    moments = regression.moments[:-1, :-1]
    of_true = moments - root * np.outer(pull[:-1], pull[:-1]) / variance
    return york.Sums(
        root,
        np.zeros_like(coefficients),
        regression.beside_identity(moments - root * covariance[:-1, :-1]) / variance,
        regression.beside_identity(of_true) / variance,
    )


def _starts(regression: Regression, known: KnownErrors) -> list[Array]:
    starts = [] if regression.is_exact else york_starts.promising(regression, known)
    return starts or [regression.with_slopes(_constant_slopes(regression, known.mean))]


def _influence(
    regression: Regression, known: KnownErrors, coefficients: Array, bread: Array, root: float
) -> tuple[Scorer, Scorer | Array]:
    """Each row's influence, and its true regressors over the SD of its residual."""
    rows = york.RowModel.at(regression, known, coefficients)
    if known.is_per_row:
        return lambda block: bread @ rows.scores(block), rows.effective
    n_controls, features = regression.n_controls, regression.features
    combination = direction(coefficients[n_controls:])
    pull = known.mean @ combination
    variance, residual = combination @ pull, regression.residual(coefficients)[:, None]
    revealed = residual * regression.with_slopes(pull[:-1]) / variance
    true = regression.variables[:, :-1] - revealed
    with_known = features.products_of(true @ bread / variance, residual)
    effective, offsets = true / np.sqrt(variance), None
    if not known.description.is_estimated:
        return with_known, effective
    if known.replicates and known.replicates.offsets:
        offsets = known.replicates.offset_scores(regression, true - revealed, coefficients)

    def influence(block: Block) -> Array:
        # The derivative of the mean score with respect to Omega, times the row's part in Omega.
        change = known.times(combination, known.in_scores(block)) - pull[:, None]
        change -= np.outer(pull, combination @ change) / variance
        scores = with_known(block) - bread[:, n_controls:] @ change[:-1] * (root / variance)
        return scores if offsets is None else scores + bread @ offsets(block) / variance

    return influence, effective


def _default_covariance(options: Options, sample: Sample) -> str | None:
    if options.get("absolute_errors") and not options["errors"].is_estimated:
        return "nonrobust"
    return "HC3" if sample.rows.nobs <= _MAX_ROWS_FOR_HC3 else None


def total_least_squares(problem: Problem, *, errors: ErrorDescription) -> Estimate:
    """``weighted`` with equal, uncorrelated errors: the major axis."""
    return weighted(problem, errors=errors)


def _read_equal_errors(options: Options, sample: Sample, requests: Requests) -> Options:
    return {"errors": equal_errors(sample.layout)}


WEIGHTED = Method(
    "weighted",
    "Weighted regression",
    weighted,
    (*ERRORS, ABSOLUTE_ERRORS),
    aliases=("pev", "deming", "york"),
    read=read_errors,
    covariance=_default_covariance,
    from_sums=lambda problem, estimate, options: york_draws(estimate, options["errors"]),
    statistics={
        "mswd": "the sum of resid^2 / (a' Omega a) over `df_resid`; ideally 1.",
        "mswd_pvalue": "the chi-squared p-value of `mswd`, taking the errors as absolute.",
        "error_scale": "the estimated multiple of the stated errors, Davidson's lambda / T.",
        "symmetric_params": "Pollock's form, sum(coefficient * variable) = intercept. The "
        "dependent variable comes first and is positive; all but the intercept have unit length.",
    },
)
TLS = replace(
    WEIGHTED,
    name="tls",
    estimator=total_least_squares,
    options=(),
    aliases=(),
    reported_as="weighted",
    read=_read_equal_errors,
)
