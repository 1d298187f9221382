"""Least squares in the validation sample, and how its influence joins that of a full-sample fit."""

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

# The functions here take a `kind` of influence. PLAIN is the influence function itself. For HC3,
# None is the change without each row, and the key of an extra is the change without each cluster.
PLAIN = "plain"


class ValidationFit(Protocol):
    """A fit in the validation sample. `Stage` is the linear one."""

    @property
    def coefficients(self) -> Array: ...

    def changes(self, kind: str | None, labels: Callable[[str], Indices]) -> Array: ...


@dataclass(frozen=True)
class Stage:
    """One stage of an estimator: weighted least squares on well-scaled regressors."""

    regressors: Array
    response: Array
    weights: Array
    # Each row's leverage in any absorbed fixed effects.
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
        """Refuse collinear regressors. `raw` holds the layout's variables, to name the cause."""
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
        cure = "Validate more rows, or drop or merge the regressors that they do not cover."
        if layout.dummies:
            cure += " In EIV, a factor with rare levels can go in absorb() instead."
        raise EIVError(f"In the validated rows' {what}, {cause}{within}. {cure}")

    def changes(self, kind: str | None, labels: Callable[[str], Indices]) -> Array:
        """Each row's influence of this `kind`. `labels` gives the rows' clusters under a key."""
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
    """The full-sample fit on the proxies, with each kind of influence computed only once."""

    @cache
    def scores(kind: str | None) -> Scorer:
        return shared(
            plain.influence if kind == PLAIN else leave_out.left_out_influence(plain, kind)
        )

    return replace(plain, leave_out=LeaveOut(scores=scores))


def scores_of_all(plain: Estimate, kind: str | None) -> Scorer:
    assert plain.leave_out.scores is not None
    return plain.leave_out.scores(kind)


def added(rows: Rows, scorer: Scorer, positions: Indices, changes: Array) -> Scorer:
    """The influence in all rows, plus the `changes` of those at `positions`.

    The scorer must return a new array each time, since this writes to it.
    """
    changes = changes * rows.nobs / rows.part(positions).whole().weighted(np.ones(len(positions)))

    def score(block: Block) -> Array:
        scores = scorer(block)
        start, stop = np.searchsorted(positions, [block.span.start, block.span.stop])
        scores[:, positions[start:stop] - block.span.start] += changes[:, start:stop]
        return scores

    return score


def df_of_validation(validated: ValidationSample, dependence: Dependence, spent: int) -> int:
    """The degrees of freedom: the covariance rests on the validated rows, or on their clusters."""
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
