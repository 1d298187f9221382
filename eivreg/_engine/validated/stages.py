"""Least squares on the validated rows, and estimates that combine it with a fit of all rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Protocol

import numpy as np

from eivreg._data.algebra.regression import Regression
from eivreg._data.rows.blocks import Block, Rows, Scorer, shared
from eivreg._data.rows.dependence import Dependence
from eivreg._engine.estimate import Estimate, LeaveOut
from eivreg._engine.inference import leave_out
from eivreg._engine.inference.leave_out import Units, row_inflation
from eivreg._engine.validated.sample import (
    ValidationSample,
)
from eivreg._exceptions import EIVError
from eivreg._statistic import Statistic, wald, whitening
from eivreg._types import Array, Indices

# Asks for plain influences, where None leaves out rows and a key leaves out its clusters.
PLAIN = "plain"


class ValidationFit(Protocol):
    """A fit of the validated rows, as `Stage` is."""

    @property
    def coefficients(self) -> Array: ...

    def changes(self, kind: str | None, labels: Callable[[str], Indices]) -> Array: ...


@dataclass(frozen=True)
class Stage:
    """Weighted least squares on well-scaled regressors, one row of the array for each."""

    regressors: Array
    response: Array
    weights: Array
    # Each row's leverage in effects that were swept out.
    absorbed_leverage: Array | float = 0.0

    @cached_property
    def _factors(self) -> tuple[Array, Array]:
        whitened, upper = np.linalg.qr((self.regressors * np.sqrt(self.weights)).T)
        return whitened.T, upper

    @cached_property
    def _solver(self) -> Array:
        whitened, upper = self._factors
        return np.linalg.solve(upper, whitened * np.sqrt(self.weights))

    @cached_property
    def coefficients(self) -> Array:
        return self._solver @ self.response.T

    def require_variation(self, regression: Regression, raw: Array, what: str) -> None:
        """`raw` holds the layout's variables, which name the cause."""
        smallest, layout = np.linalg.svd(self._factors[1], compute_uv=False)[-1], regression.layout
        if smallest > 1e-6 * np.sqrt(self.weights.sum()):
            return
        constant = [v for v in layout.coefficients if v and not np.ptp(raw[v])]
        cause = (
            f"{layout.names[constant[0]]!r} is constant, so a class may be absent"
            if constant
            else "the regressors are collinear, or in far other units than the proxies"
        )
        within = " within the absorbed levels" if layout.is_demeaned else ""
        raise EIVError(
            f"In the validated rows' {what}, {cause}{within}. Validate more rows, or drop or merge "
            "the regressors that they do not cover."
        )

    def changes(self, kind: str | None, labels: Callable[[str], Indices]) -> Array:
        """Each row's influence; or the change without it; or without its cluster under that key."""
        influences = self._solver * (self.response - self.coefficients @ self.regressors)
        if kind == PLAIN:
            return influences
        whitened, upper = self._factors
        if kind is None:
            return influences * row_inflation(
                np.square(whitened).sum(axis=0) + self.absorbed_leverage
            )
        clusters = Units.by_code(np.unique(labels(kind), return_inverse=True)[1])
        return clusters.on_first_rows(
            leave_out.without_clusters(whitened, upper.T, clusters.sums(influences), clusters)
        )


def fit_of_all(plain: Estimate) -> Estimate:
    """The fit on the proxies, with scores of each kind that the sums of a pass share."""

    @cache
    def scores(kind: str | None) -> Scorer:
        return shared(plain.influence if kind == PLAIN else leave_out.left_out_scores(plain, kind))

    return replace(plain, leave_out=LeaveOut(scores=scores))


def scores_of_all(plain: Estimate, kind: str | None) -> Scorer:
    assert plain.leave_out.scores is not None
    return plain.leave_out.scores(kind)


def added(rows: Rows, scorer: Scorer, positions: Indices, changes: Array) -> Scorer:
    """The scores of all rows, which the scorer must give afresh, plus the changes of some."""
    changes = changes * rows.nobs / rows.part(positions).whole().weighted(np.ones(len(positions)))

    def score(block: Block) -> Array:
        scores = scorer(block)
        start, stop = np.searchsorted(positions, [block.span.start, block.span.stop])
        scores[:, positions[start:stop] - block.span.start] += changes[:, start:stop]
        return scores

    return score


def df_of_validation(validated: ValidationSample, dependence: Dependence, spent: int) -> int:
    """The validated rows, or their clusters, are what the covariance is estimated from."""
    rows = validated.regression.rows
    clusters = [
        len(np.unique(rows.extras[key][validated.positions])) - 1
        for key in dependence.keys
        if validated.positions is not None
    ]
    return max(min([len(validated) - spent, *clusters]), 1)


def gap_test(gap: Array, covariance: Array) -> Statistic:
    """Wald's test that a difference is zero. Its covariance may be singular, as with dummies."""
    return wald(gap, whitening(covariance, 1e-10))
