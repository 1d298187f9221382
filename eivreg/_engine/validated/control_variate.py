"""The validation-sample estimator, with the full-sample fit on the proxies as a control variate."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from eivreg._data.algebra.coordinates import Coordinates
from eivreg._data.rows.blocks import VALIDATED, Block, Scorer, cross_products
from eivreg._data.rows.tally import Tally
from eivreg._data.sample.sample import Problem
from eivreg._engine.estimate import CovarianceOf, Details, Estimate, LeaveOut, OwnCovariance, Words
from eivreg._engine.inference.leave_out import Units, df_of_squares, row_inflation
from eivreg._engine.method import Method
from eivreg._engine.validated import checks, stages
from eivreg._engine.validated.sample import (
    PROBABILITIES,
    VALIDATION_PROB,
    ValidationSample,
    read_validated,
    sampling_probabilities,
)
from eivreg._engine.validated.stages import PLAIN, ValidationFit
from eivreg._types import Array, Indices


class _Control(NamedTuple):
    # The coefficients C of the control variate, and C times a square root of the excess variance E.
    matrix: Array
    unseen: Array
    # Each validated row's leverage in the fit of C.
    leverage: Array


def _control(first: Array, second: Array, by_all: Array, probabilities: Array) -> _Control:
    """Estimate C from the influence of b1 and b2, and from the full-sample variance of b2 - b3."""
    unsampled = second * (1 - probabilities)
    by_validated = unsampled @ second.T
    # In these coordinates `by_validated` and `by_all` are diagonal, and add up to the identity.
    sizes = np.sqrt(np.maximum((by_validated + by_all).diagonal(), 1e-300))
    totals, axes = np.linalg.eigh((by_validated + by_all) / np.outer(sizes, sizes))
    whiten = (axes[:, totals > 1e-12] / np.sqrt(totals[totals > 1e-12])).T / sizes
    shares, turn = np.linalg.eigh(whiten @ by_validated @ whiten.T)
    whiten, excess = turn.T @ whiten, np.maximum(1 - 2 * shares, 0)
    turned = first @ (whiten @ unsampled).T / (shares + excess)
    leverage = (1 - probabilities) * (np.square(whiten @ second) / (shares + excess)[:, None]).sum(
        axis=0
    )
    return _Control(turned @ whiten, turned * np.sqrt(excess), leverage)


def combined(
    problem: Problem,
    plain: Estimate,
    validated: ValidationSample,
    fits: tuple[ValidationFit, ValidationFit],
    used: Indices,
    spent: int,
) -> Estimate:
    """The estimate b1 - C (b2 - b3), for any model.

    `fits` are b1, on the true values of the `used` validated rows, and b2, on the proxies of the
    validation sample. `plain` is b3, on the proxies of the full sample. The control variate b2 - b3
    has mean zero whatever the errors are. `spent` is the degrees of freedom that b1 costs.
    """
    coordinates, positions, dependence = plain.coordinates, validated.positions, problem.dependence
    assert positions is not None
    rows, size, (first, second) = coordinates.rows, len(plain.coefficients), fits
    # Under absorb() the first working coefficient is a constant that stands for the fixed effects.
    hidden, probabilities = size - len(first.coefficients), sampling_probabilities(rows)

    def of_first(kind: str | None) -> Array:
        changes = np.zeros((size, len(validated)))
        changes[hidden:, used] = first.changes(kind, lambda key: rows.extras[key][positions[used]])
        return changes

    def of_second(kind: str | None) -> Array:
        return second.changes(kind, lambda key: rows.extras[key][positions])[hidden:]

    def unsampled(block: Block) -> Array:
        scores = block.weighted(plain.influence(block)[hidden:])
        return cross_products(scores * np.sqrt(1 / probabilities[block.span] - 1)) / rows.nobs**2

    control = _control(
        of_first(None), of_second(None), rows.sum(unsampled), probabilities[positions]
    )
    gap = (second.coefficients - plain.coefficients)[hidden:]
    coefficients = np.pad(first.coefficients, (hidden, 0)) - control.matrix @ gap

    def scores(kind: str | None) -> Scorer:
        # In the full sample, one row's leverage matters only when there are many controls.
        is_slight = kind is None and not problem.has_many_controls
        of_all = stages.scores_of_all(plain, PLAIN if is_slight else kind)
        changes = of_first(kind) - control.matrix @ of_second(kind)
        if kind is None:
            changes *= row_inflation(control.leverage)
        return stages.added(
            rows, lambda block: control.matrix @ of_all(block)[hidden:], positions, changes
        )

    cluster = next(iter(dependence.keys), None)

    def dfs(variances: Array) -> Array:
        return _degrees_of_freedom(coordinates, scores(cluster), cluster, variances)

    def gain(covariance_of: CovarianceOf) -> Tally[Details]:
        alone = of_first(cluster)
        return Tally.without_pass(lambda: _gain(plain, alone, covariance_of))

    chosen = (
        "were sampled with the stated probabilities"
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
            external=lambda: control.unseen,
            df=stages.df_of_validation(validated, dependence, len(validated) - len(used) + spent),
            dfs=dfs if len(validated) < rows.nobs else None,
        ),
        leave_out=LeaveOut(scores=scores),
    ).checking(*checks.of_sample(validated))


def _degrees_of_freedom(
    coordinates: Coordinates, scores: Scorer, cluster: str | None, variances: Array
) -> Array:
    """Satterthwaite's degrees of freedom of each variance, which the validation sample limits."""
    rows = coordinates.rows
    changes = rows.collect(lambda block: block.weighted(scores(block)))
    is_validated = rows.extras[VALIDATED]
    if cluster is not None:
        units = Units.of(rows, cluster)
        changes, is_validated = units.sums(changes), units.sums(is_validated.astype(float)) > 0
    squares = np.square(coordinates.basis @ changes[:, is_validated] / rows.nobs)
    return np.maximum(df_of_squares(squares, variances), 1)


def _gain(plain: Estimate, alone: Array, covariance_of: CovarianceOf) -> Details:
    coordinates, layout = plain.coordinates, plain.regression.layout
    chosen = [j for j, v in enumerate(layout.coefficients) if v in layout.validated]
    chosen = chosen or [j for j, v in enumerate(layout.coefficients) if v] or [0]
    variances = covariance_of(np.eye(len(coordinates.names))[chosen]).diagonal()
    of_alone = np.square(coordinates.basis[chosen] @ alone).sum(axis=1)
    names = [coordinates.names[j] for j in chosen]
    return (("Gain", gain_in_words(names, variances / np.maximum(of_alone, 1e-300))),)


def gain_in_words(names: list[str], ratios: Array) -> str:
    """The summary's text on the gain in precision, from the ratios of the variances."""
    pairs = zip(names[:5], np.sqrt(np.maximum(ratios, 0)), strict=False)
    shares = "; ".join(f"{name}: {ratio:.2f}" for name, ratio in pairs)
    return f"standard error over that of the validated rows alone, for {shares}"


def validation_method(estimator: Callable[[Problem], Estimate]) -> Method:
    """The declaration of a family's method "validation"."""
    return Method(
        "validation",
        "Validation sample",
        estimator,
        (VALIDATION_PROB,),
        is_implied=lambda options, sample: bool(sample.layout.validated),
        read=partial(read_validated, "validation"),
        covariance=lambda options, sample: "HC3",
        needs_memory="validated rows",
        uses_truth=True,
    )
