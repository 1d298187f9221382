"""The outcome and the regressors of a block of rows, in working units."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from eivreg._data.algebra.predictor import Predictor
from eivreg._data.algebra.regression import regress
from eivreg._data.effects.demeaning import demean
from eivreg._data.effects.fixed_effects import FixedEffects
from eivreg._data.rows.blocks import Block, Columns, MemoryRows, Scorer, shared
from eivreg._data.rows.kind import OFFSET, STATUS, STRATUM, TIME
from eivreg._data.rows.problem import Problem
from eivreg._exceptions import EIVError
from eivreg._nonlinear.distributions import DISTRIBUTIONS, Distribution
from eivreg._types import Array

# Extras of validated rows: what the truth adds to the working regressors, and the true y.
GAPS, TRUE_Y = "the truth less the proxies", "the true outcome"


# A rough cumulative hazard has so many steps.
_PERIODS = 64


class RowErrors(NamedTuple):
    """Each row's covariance of the errors, A S A'. A last axis of 1 serves all rows."""

    # S, of the variables that have errors.
    covariance: Array
    # A, by mismeasured regressor and variable. In an interaction it is the exact factor.
    loadings: Array
    # The exact regressors, which come first.
    n_controls: int

    def loaded(self, values: Array) -> Array:
        """A times each row's values of the variables, with zeros for the exact regressors."""
        product = np.einsum("jv...,v...->j...", self.loadings, values)
        return np.concatenate([np.zeros((self.n_controls, product.shape[1])), product])

    def times(self, coefficients: Array) -> Array:
        along = np.einsum("j,jv...->v...", coefficients[self.n_controls :], self.loadings)
        return self.loaded(np.einsum("uv...,v...->u...", self.covariance, along))

    def total(self, weights: Array) -> Array:
        """The weighted sum of the rows' covariances."""
        covariance, loadings = self.covariance, self.loadings
        total = np.zeros((self.n_controls + len(loadings),) * 2)
        own = total[self.n_controls :, self.n_controls :]
        if loadings.shape[2] == 1:
            summed = covariance @ (weights if covariance.shape[2] > 1 else [weights.sum()])
            own += loadings[..., 0] @ summed @ loadings[..., 0].T
            return total
        for u, v in np.ndindex(covariance.shape[:2]):
            own += np.dot(loadings[:, u] * (covariance[u, v] * weights), loadings[:, v].T)
        return total


class Cases(NamedTuple):
    """Rows as they were recorded, or as they would be in one true class."""

    block: Block
    distribution: Distribution
    y: Array
    offset: Array | float
    design: Array
    errors: RowErrors | None = None
    # How much this class counts in each row, which may be negative. The classes add up to 1.
    share: Array | None = None

    def eta(self, coefficients: Array) -> Array:
        return coefficients @ self.design + self.offset

    def counted(self, values: Array) -> Array:
        return values if self.share is None else values * self.share

    @property
    def weights(self) -> Array:
        return self.counted(self.block.weighted(np.ones(self.block.size)))


_response = shared(Block.response)


@dataclass(frozen=True)
class Readings:
    """The regressors, taken as exact. Subclasses know something of their errors."""

    predictor: Predictor

    @property
    def distribution(self) -> Distribution:
        return DISTRIBUTIONS[self.predictor.regression.layout.kind.name]

    def recorded(self, block: Block) -> Cases:
        offset = block.extra(OFFSET) if OFFSET in block.rows.extras else 0.0
        return Cases(
            block, self.distribution, _response(block), offset, self.predictor.design(block)
        )

    def cases(self, block: Block, share: float = 1.0) -> Iterator[Cases]:
        """With this share of the errors allowed for."""
        yield self.recorded(block)

    def nuisances(self) -> Sequence[tuple[Callable[[float], Self], Scorer | None]]:
        """What was estimated of the errors, as `Nuisance` describes it."""
        return ()


class TrueValues(Readings):
    """For validated rows."""

    def recorded(self, block: Block) -> Cases:
        cases = super().recorded(block)
        return cases._replace(y=block.extra(TRUE_Y), design=cases.design + block.extra(GAPS).T)


def predictor_of(problem: Problem) -> Predictor:
    """Refuses constant and collinear regressors."""
    rows, layout = problem.rows, problem.layout
    if not layout.kind.is_cox:
        return Predictor.of(regress(rows, layout), rows, layout.n_params)
    rows = _with_null_residuals(rows.in_memory("Cox's model"))
    if STRATUM in rows.extras:
        # Only what varies within a stratum tells anything, of the slopes or of the errors.
        strata = np.unique(rows.extras[STRATUM], return_inverse=True)[1]
        if strata.max() + len(layout.coefficients) + 1 >= rows.nobs:
            raise EIVError(
                f"The {rows.nobs:,} rows are in {strata.max() + 1:,} strata, and rows are compared "
                "only within one. Use wider strata."
            )
        effects = FixedEffects((strata,))
        rows, layout = demean(rows, effects), layout.with_effects(effects.counted, effects.rank)
    # The baseline hazards cost no degrees of freedom.
    return Predictor.of(
        regress(rows, layout), replace(rows, effects=None), len(layout.coefficients)
    )


def _with_null_residuals(rows: MemoryRows) -> MemoryRows:
    """For the checks that look at y: in place of the time, the status less its expectation."""
    status = rows.extras[STATUS]
    edges = np.unique(np.sort(rows.extras[TIME])[:: rows.nobs // _PERIODS + 1])
    periods = np.searchsorted(edges, rows.extras[TIME], "right") - 1
    hazard = np.bincount(periods, status) / np.bincount(periods)[::-1].cumsum()[::-1]
    residuals = status - hazard.cumsum()[periods]
    center, scale = rows.origin.center.copy(), rows.origin.scale.copy()
    center[1], scale[1] = 0, residuals.std()
    if rows.positions is not None:
        residuals, own = np.zeros(rows.positions.max() + 1), residuals
        residuals[rows.positions] = own
    response = (Columns.of(residuals[None]),)
    return replace(
        rows,
        columns=response + rows.columns[1:],
        truth=rows.truth and response + rows.truth[1:],
        origin=replace(rows.origin, center=center, scale=scale),
    )
