"""Least squares corrected for errors of known size (Davidson 1975, eq. 1.29-1.30)."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple, TypeAlias

import numpy as np

from eivreg import _arguments
from eivreg._data.algebra import partialling
from eivreg._data.algebra.regression import Regression, direction, regress
from eivreg._data.rows.blocks import Block, Scorer
from eivreg._data.sample.sample import Problem, Requests, Sample
from eivreg._engine.checks.replicates import normal_replicates
from eivreg._engine.checks.stated_errors import admissible_errors
from eivreg._engine.estimate import Details, Estimate, LeaveOut, Linear, OwnCovariance, Words
from eivreg._engine.method import Method, Option, Options
from eivreg._engine.options import (
    ERRORS,
    MISCLASSIFICATION,
    UNCERTAINTY,
    is_described,
    read_described,
)
from eivreg._errors.description import ErrorDescription
from eivreg._errors.error_left import error_left
from eivreg._errors.expansion import ErrorProneVariables, Expansion, Sigma, sigma_of
from eivreg._errors.feasibility import require_admissible
from eivreg._errors.known_errors import KnownErrors, apply_errors
from eivreg._exceptions import SpecificationError
from eivreg._linear.corrected.counted_rates import CorrectedEquations, covariance_root
from eivreg._linear.corrected.normal_theory import nonrobust
from eivreg._linear.instruments.options import GAMMA
from eivreg._types import Array

# The share of a standard error by which a nuisance parameter is moved to find its effect.
_RELATIVE_STEP = 1e-6

# `_solve` with the user's ddof and gamma.
_Solver: TypeAlias = Callable[[Problem, Regression, ErrorDescription, bool | None], "_Solved"]


class _Solved(NamedTuple):
    estimate: Estimate
    equations: CorrectedEquations


def corrected(
    problem: Problem,
    *,
    errors: ErrorDescription | Expansion,
    uncertainty: Mapping[int, float] | None = None,
    ddof: float | None = 0,
    gamma: float = 0,
    strict: bool | None = None,
) -> Estimate:
    """b = (X'X - m Omega)^-1 (X'y - m omega), m = n - ddof - gamma (Davidson 1975, eq. 1.29).
    With many error-free columns, each row's Omega counts by one minus its leverage in them.

    With W partialled out, X'X / n = R'R and S the subtracted matrix over n, this is
    b = R^-1 (I - R^-T S R^-1)^-1 R^-T (X'y / n - s). A row's score is x e + Omega b - omega.
    """
    solve = partial(_solve, ddof=ddof, gamma=gamma)
    if isinstance(errors, Expansion):
        return _expanded(problem, errors, uncertainty or {}, solve, strict)
    regression = regress(problem.rows, problem.layout)
    estimate = solve(problem, regression, errors, strict).estimate
    if not uncertainty:
        return estimate

    def external() -> Array:
        moved = [errors.moved(j, _RELATIVE_STEP * stderr) for j, stderr in uncertainty.items()]
        return _changes(
            estimate, [solve(problem, regression, each, False).estimate for each in moved]
        )

    return replace(
        estimate.saying(
            details=(*estimate.words.details, errors.uncertainty_in_words(uncertainty))
        ),
        own_covariance=replace(estimate.own_covariance, external=external),
    )


def _changes(estimate: Estimate, moved: list[Estimate]) -> Array:
    """The derivative of the working coefficients in each nuisance parameter, by differences."""
    working = estimate.regression.working
    return (
        np.column_stack([working(each.params) - working(estimate.params) for each in moved])
        / _RELATIVE_STEP
    )


def _expanded(
    problem: Problem,
    expansion: Expansion,
    uncertainty: Mapping[int, float],
    solver: _Solver,
    strict: bool | None,
) -> Estimate:
    """Correct powers, interactions and categories, by an unbiased surrogate for each."""

    def solve(each: Expansion, sigma: Sigma, strict: bool | None = False) -> _Solved:
        changed, errors = each.apply(problem, sigma)
        return solver(changed, regress(changed.rows, changed.layout), errors, strict)

    variables, known = expansion.of_variables(problem)
    sigma = sigma_of(variables, known)
    estimate, equations = solve(expansion, sigma, strict)
    plain, linear = estimate.influence, estimate.linear
    assert linear is not None
    assert linear.errors is not None

    @cache
    def from_estimates() -> tuple[Array, Array]:
        """The derivative in each estimated entry of Sigma, and that entry's influence function."""
        parts, pairs = sigma_of(variables, known, estimated=True), known.estimated_entries
        sizes = [known.units[i] * known.units[j] for i, j in pairs]
        moved = [
            solve(expansion, {**sigma, pair: sigma[pair] + _RELATIVE_STEP * size}).estimate
            for pair, size in zip(pairs, sizes, strict=True)
        ]
        shares = [
            np.broadcast_to(parts[pair] / size - known.mean[pair], variables.nobs)
            for pair, size in zip(pairs, sizes, strict=True)
        ]
        return _changes(estimate, moved), np.array(shares)

    def influence(block: Block) -> Array:
        derivatives, shares = from_estimates()
        return plain(block) + derivatives @ shares[:, block.span]

    def external() -> Array:
        moved = []
        for j, stderr in uncertainty.items():
            other = replace(expansion, errors=expansion.errors.moved(j, _RELATIVE_STEP * stderr))
            moved.append(solve(other, sigma_of(*other.of_variables(problem))).estimate)
        roots = [_changes(estimate, moved)] if moved else []
        for k, confusion in enumerate(expansion.confusions):
            if confusion.counts is not None:
                roots.append(covariance_root(problem, expansion, sigma, k, equations))
        return np.hstack(roots)

    is_uncertain = uncertainty or any(each.counts is not None for each in expansion.confusions)
    # Single rows' entries may be negative, so only their mean describes the errors.
    mean = linear.errors.mean
    constant = replace(linear.errors.description, constant=mean, per_row={}, by_class=())
    errors = replace(linear.errors, description=constant, constant=mean)
    no_model = "the errors of powers, interactions and categories differ by row"
    if expansion.needs_normal:
        affected = "the correction of its powers and products"
        # A polynomial curves on the scale of its variable's true spread.
        shares = (known.mean.diagonal() / variables.variances)[:-1]
        relative = float(np.max(shares / np.maximum(1 - shares, 0.01)))
        estimate = estimate.checking(normal_replicates.on(lambda: relative, affected))
    return replace(
        estimate,
        influence=influence if known.estimated_entries else plain,
        words=_of_expansion(expansion, known, estimate.words.details[1:], uncertainty),
        linear=replace(linear, errors=errors, response_line=expansion.response_line),
        own_covariance=OwnCovariance({"nonrobust": no_model}, external if is_uncertain else None),
        error_prone=ErrorProneVariables(variables, known),
    )


def _of_expansion(
    expansion: Expansion, known: KnownErrors, counting: Details, uncertainty: Mapping[int, float]
) -> Words:
    assumed = []
    if len(known.mean) > 1:
        assumed.append(
            "errors of the stated size, independent of the true values and of the equation's error"
        )
    if expansion.needs_normal:
        assumed.append("normal errors, which the powers need")
    if expansion.confusions:
        assumed.append("nondifferential misclassification (it depends on the true class alone)")
    stated = filter(None, [known.in_words(), *(each.in_words() for each in expansion.confusions)])
    details = [("Errors", "; ".join(stated)), *counting]
    if expansion.exact:
        details.append(("Taken as exact", ", ".join(expansion.exact)))
    if uncertainty:
        details.append(expansion.errors.uncertainty_in_words(uncertainty))
    return Words("; ".join(assumed), tuple(details))


def _solve(
    problem: Problem,
    regression: Regression,
    errors: ErrorDescription,
    strict: bool | None,
    *,
    ddof: float | None,
    gamma: float,
) -> _Solved:
    nobs, by_leverage = regression.nobs, ddof is None
    counted = nobs - (problem.layout.exact_rank if ddof is None else ddof)
    if gamma >= counted:
        raise SpecificationError(f"ddof + gamma must be less than the number of rows, {nobs}.")
    known = apply_errors(errors, regression)
    regression, left, times = error_left(regression, known, ddof)
    subtracted = left * (1 - gamma / counted)
    admissibility = require_admissible(
        regression, known, problem.dependence, left, subtracted, counted, strict
    )

    whiten = np.linalg.inv(regression.factor[:-1, :-1])
    shrunk = np.eye(len(whiten)) - whiten.T @ subtracted[:-1, :-1] @ whiten
    target = regression.factor[:-1, -1] - whiten.T @ subtracted[:-1, -1]
    slopes = whiten @ np.linalg.solve(shrunk, target)
    bread = whiten @ np.linalg.solve(shrunk, whiten.T)
    coefficients = regression.with_slopes(slopes)

    leverage = partialling.leverage(regression)

    def each_counts(block: Block) -> Array:
        share = 1 - leverage(block) if by_leverage else np.full(block.size, counted / nobs)
        return share * (1 - gamma / counted)

    true = regression.moments - (left if by_leverage else known.mean)
    unexplained = regression.moments[-1, -1] - slopes @ true[:-1, :-1] @ slopes
    root_mse = math.sqrt(max(unexplained, 0) * nobs / regression.df_resid) * regression.units[-1]
    details = [("Errors", known.in_words())]
    assumptions = (
        "errors of the stated size, with mean zero and unrelated to the true regressors and to "
        "the equation's error"
    )
    if by_leverage:
        details.append(("Error variances", "times one minus each row's leverage"))
        if not known.is_replicated or len(errors.replicated) < np.count_nonzero(left.diagonal()):
            assumptions += ", and independent from row to row"
    if ddof or gamma:
        details.append(("ddof, gamma", f"{nobs - counted:g}, {gamma:g}"))
    linear = Linear(
        regression, coefficients, known, by_leverage=by_leverage, unexplained=float(unexplained)
    )
    estimate = Estimate(
        regression,
        coefficients,
        _influence(regression, known, coefficients, bread, times),
        Words(assumptions, tuple(details)),
        linear,
        own_covariance=OwnCovariance(
            {"nonrobust": nonrobust(regression, known, coefficients, bread, nobs - counted)}
        ),
        leave_out=LeaveOut(_true_regressors(regression, left, coefficients)),
        statistics={"root_mse": float(root_mse)},
    )
    equations = CorrectedEquations(
        regression, coefficients, regression.beside_identity(bread), each_counts
    )
    return _Solved(estimate.checking(admissible_errors.on(admissibility)), equations)


def _true_regressors(regression: Regression, errors: Array, coefficients: Array) -> Array:
    """The effective regressors: [W, X], less the part of X's error that the residual reveals."""
    combination = direction(coefficients[regression.n_controls :])
    pull = errors @ combination
    variance = max(regression.mean_square(coefficients), float(combination @ pull), 1e-300)
    revealed = np.outer(
        regression.residual(coefficients), regression.with_slopes(pull[:-1] / variance)
    )
    return regression.variables[:, :-1] - revealed


def _influence(
    regression: Regression,
    known: KnownErrors,
    coefficients: Array,
    bread: Array,
    times: Callable[[Array, Block], Array],
) -> Scorer:
    n_controls, regressors = regression.n_controls, regression.variables[:, :-1]
    combination, full = direction(coefficients[n_controls:]), regression.beside_identity(bread)
    products = regression.features.products_of(
        regressors @ full, regression.residual(coefficients)[:, None]
    )
    offsets = None
    if known.replicates and known.replicates.offsets:
        offsets = known.replicates.offset_scores(regression, regressors, coefficients)

    def influence(block: Block) -> Array:
        scores = products(block)
        scores[n_controls:] -= bread @ times(combination, block)[:-1]
        return scores if offsets is None else scores + full @ offsets(block)

    return influence


def _read(options: Options, sample: Sample, requests: Requests) -> Options:
    # A ddof of None counts each row's error by one minus its leverage.
    read = {"ddof": None if sample.has_many_controls else 0} | {
        k: v for k, v in options.items() if k in ("ddof", "gamma", "strict")
    }
    return read | read_described(options, sample, requests)


def _is_implied(options: Mapping[str, object], sample: Sample) -> bool:
    """By described errors, or by replicates of each mismeasured regressor and nothing else."""
    if is_described(options, sample):
        return True
    layout, regressors = sample.layout, set(sample.layout.mismeasured)
    replicated = regressors & set(layout.replicated)
    if layout.instruments or layout.lewbel or layout.validated or not replicated:
        return False
    is_enough = replicated == regressors or layout.nonlinear is not None
    return is_enough and set(options) <= set(CORRECTED.option_names)


CORRECTED: Method = Method(
    "corrected",
    "Corrected least squares",
    corrected,
    (
        *ERRORS,
        MISCLASSIFICATION,
        UNCERTAINTY,
        Option(
            "ddof",
            "0 as in Davidson and Stata, or 1 as in Fuller and R's mecor. The default is 0, except "
            "with ``absorb()`` or more error-free columns than the root of n.",
            partial(_arguments.integer, least=0),
        ),
        GAMMA,
        Option(
            "strict",
            "What to do about errors that leave the equation a negative variance: True raises and "
            "False warns. By default it raises only if sampling error cannot explain that.",
            _arguments.flag,
        ),
    ),
    aliases=("eve",),
    is_implied=_is_implied,
    read=_read,
    # Refusing the draws that lie just past the admissible limit would cut off one tail.
    in_draws=lambda estimate: {"strict": False},
    statistics={"root_mse": "Stata's root MSE, the root of (y'y - b'(X'X - n Omega)b) / (n - k)."},
)
