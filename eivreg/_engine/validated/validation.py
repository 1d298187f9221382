"""The validated rows' own fit, sharpened by all the rows."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from eivreg._data.algebra.coordinates import Coordinates
from eivreg._data.algebra.regression import Regression, regress
from eivreg._data.rows.blocks import VALIDATED, Block, Scorer, cross_products
from eivreg._data.rows.layout import RESPONSE
from eivreg._data.rows.problem import Problem
from eivreg._data.rows.tally import Tally
from eivreg._engine.estimate import CovarianceOf, Details, Estimate, Words
from eivreg._engine.inference.leave_out import ALONE, Units
from eivreg._engine.least_squares.ols import least_squares
from eivreg._engine.method import Method
from eivreg._engine.parts import LeaveOut, Linear, OwnCovariance
from eivreg._engine.validated import stages
from eivreg._engine.validated.options import (
    VALIDATION_PROB,
    read_validated,
    require_constant_probabilities,
)
from eivreg._engine.validated.rare_errors import with_rare_errors
from eivreg._engine.validated.stages import (
    PLAIN,
    PROBABILITIES,
    Stage,
    ValidationFit,
    ValidationSample,
)
from eivreg._exceptions import EIVError
from eivreg._types import Array, Indices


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
    # A regressor's rare errors show in the residuals of all rows, and a share has none to show.
    outcome = {RESPONSE} & set(problem.layout.validated)
    return with_rare_errors(fit, ValidationSample.of(regression), list(outcome))


def on_the_truth(regression: Regression, validated: ValidationSample) -> tuple[Stage, Indices, int]:
    """b1, the rows that it uses, and the degrees of freedom that it spends."""
    rows = regression.rows.in_memory("")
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


class _Mix(NamedTuple):
    # C, and C times a root of E.
    matrix: Array
    unseen: Array
    # Each validated row's leverage in the fit of C.
    leverage: Array


def _mix(first: Array, second: Array, by_all: Array, probabilities: Array) -> _Mix:
    """From the changes in b1 and b2, and the variance of b2 - b3 as all rows estimate it."""
    unchosen = second * (1 - probabilities)
    by_validated = unchosen @ second.T
    # In these coordinates the two estimates are diagonal, and add up to the identity.
    sizes = np.sqrt(np.maximum((by_validated + by_all).diagonal(), 1e-300))
    totals, axes = np.linalg.eigh((by_validated + by_all) / np.outer(sizes, sizes))
    whiten = (axes[:, totals > 1e-12] / np.sqrt(totals[totals > 1e-12])).T / sizes
    shares, turn = np.linalg.eigh(whiten @ by_validated @ whiten.T)
    whiten, excess = turn.T @ whiten, np.maximum(1 - 2 * shares, 0)
    turned = first @ (whiten @ unchosen).T / (shares + excess)
    leverage = (1 - probabilities) * (np.square(whiten @ second) / (shares + excess)[:, None]).sum(
        axis=0
    )
    return _Mix(turned @ whiten, turned * np.sqrt(excess), leverage)


def with_control_variate(
    problem: Problem, plain: Estimate, validated: ValidationSample
) -> Estimate:
    regression = plain.regression
    require_constant_probabilities(regression.rows.in_memory(""))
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
        implies_no_errors=stages.ANY_ERRORS,
        unexplained=_unexplained(regression, validated, mean_square),
        scatter=lambda at: variance * regression.units[-1] ** 2 * regression.df_resid / at,
    )
    return replace(estimate, linear=linear)


def combined(
    problem: Problem,
    plain: Estimate,
    validated: ValidationSample,
    fits: tuple[ValidationFit, ValidationFit],
    used: Indices,
    spent: int,
) -> Estimate:
    """For any model, from b3, b1 and b2. b1 is of the `used` validated rows."""
    coordinates, positions, dependence = plain.coordinates, validated.positions, problem.dependence
    assert positions is not None
    rows, size, (first, second) = coordinates.rows.in_memory(""), len(plain.coefficients), fits
    # Under absorb() the first coefficient is the constant that stands for the effects.
    hidden, probabilities = size - len(first.coefficients), stages.probabilities(rows)

    def of_first(kind: str | None) -> Array:
        changes = np.zeros((size, len(validated)))
        changes[hidden:, used] = first.changes(kind, lambda key: rows.extras[key][positions[used]])
        return changes

    def of_second(kind: str | None) -> Array:
        return second.changes(kind, lambda key: rows.extras[key][positions])[hidden:]

    def unchosen(block: Block) -> Array:
        scores = block.weighted(plain.influence(block)[hidden:])
        return cross_products(scores * np.sqrt(1 / probabilities[block.span] - 1)) / rows.nobs**2

    mix = _mix(of_first(None), of_second(None), rows.sum(unchosen), probabilities[positions])
    gap = (second.coefficients - plain.coefficients)[hidden:]
    coefficients = np.pad(first.coefficients, (hidden, 0)) - mix.matrix @ gap

    def scores(kind: str | None) -> Scorer:
        # Among all rows, one row's leverage counts only beside many error-free columns.
        is_slight = kind is None and not problem.has_many_controls
        of_all = stages.scores_of_all(plain, PLAIN if is_slight else kind)
        changes = of_first(kind) - mix.matrix @ of_second(kind)
        if kind is None:
            changes /= np.where(mix.leverage < 1 - ALONE, 1 - mix.leverage, np.inf)
        return stages.added(
            rows, lambda block: mix.matrix @ of_all(block)[hidden:], positions, changes
        )

    cluster = next(iter(dependence.keys), None)

    def dfs(variances: Array) -> Array:
        return _satterthwaite(coordinates, scores(cluster), cluster, variances)

    def gain(covariance_of: CovarianceOf) -> Tally[Details]:
        alone = of_first(cluster)
        return Tally.without_pass(lambda: _gain(plain, alone, covariance_of))

    chosen = (
        "were chosen with the stated chances"
        if PROBABILITIES in rows.extras
        else "are a random sample of all rows"
    )
    return Estimate(
        coordinates,
        coefficients,
        scores(PLAIN),
        Words(
            f"validated rows that {chosen}, and true values without error",
            details=validated.describe(),
            later_details=gain,
        ),
        own_covariance=OwnCovariance(
            {"nonrobust": "the proxies' errors may depend on anything, y included"},
            external=lambda: mix.unseen,
            df=stages.df_of_validation(validated, dependence, len(validated) - len(used) + spent),
            dfs=dfs if len(validated) < rows.nobs else None,
        ),
        leave_out=LeaveOut(scores=scores),
        evidence=(validated,),
    )


def _satterthwaite(
    coordinates: Coordinates, scores: Scorer, cluster: str | None, variances: Array
) -> Array:
    """2 V^2 / Var(V) for each coefficient, where V varies with the validated rows or clusters."""
    rows = coordinates.rows.in_memory("")
    changes = rows.collect(lambda block: block.weighted(scores(block)))
    is_validated = rows.extras[VALIDATED]
    if cluster is not None:
        units = Units.of(rows, cluster)
        changes, is_validated = units.sums(changes), units.sums(is_validated.astype(float)) > 0
    squares = np.square(coordinates.basis @ changes[:, is_validated] / rows.nobs)
    shares = squares / np.maximum(variances, 1e-300)[:, None]
    return np.maximum(2 / np.maximum(shares.var(axis=1) * shares.shape[1], 1e-300), 1)


def _gain(plain: Estimate, alone: Array, covariance_of: CovarianceOf) -> Details:
    coordinates, layout = plain.coordinates, plain.regression.layout
    chosen = [j for j, v in enumerate(layout.coefficients) if v in layout.validated]
    chosen = chosen or [j for j, v in enumerate(layout.coefficients) if v] or [0]
    variances = covariance_of(np.eye(len(coordinates.names))[chosen]).diagonal()
    of_alone = np.square(coordinates.basis[chosen] @ alone).sum(axis=1)
    names = [coordinates.names[j] for j in chosen]
    return (("Gain", gain_in_words(names, variances / np.maximum(of_alone, 1e-300))),)


def _unexplained(regression: Regression, validated: ValidationSample, mean_square: float) -> float:
    """The validated rows' residual, on the scale that gives their R-squared."""
    true = validated.truths[RESPONSE] / regression.units[-1]
    centre = np.average(true, weights=validated.weights) if regression.has_constant else 0
    total = np.average((true - centre) ** 2, weights=validated.weights)
    return float(mean_square / max(total, 1e-300) * regression.total_squares[-1])


def gain_in_words(names: list[str], ratios: Array) -> str:
    """From the ratios of variances."""
    pairs = zip(names[:5], np.sqrt(np.maximum(ratios, 0)), strict=False)
    shares = "; ".join(f"{name}: {ratio:.2f}" for name, ratio in pairs)
    return f"standard error over that of the validated rows alone, for {shares}"


VALIDATION = Method(
    "validation",
    "Validation sample",
    validation,
    (VALIDATION_PROB,),
    is_implied=lambda options, layout: bool(layout.validated),
    read=partial(read_validated, "validation"),
    covariance=lambda options, setting: "HC3",
    needs_memory="validated rows",
    uses_truth=True,
)
