"""The outcome and the regressors of a block of rows, in working units."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from eivreg._data.algebra.coordinates import Coordinates
from eivreg._data.algebra.regression import Regression
from eivreg._data.rows.blocks import Block, Rows, Scorer, shared
from eivreg._data.rows.layout import ONES
from eivreg._nonlinear.distributions import Distribution
from eivreg._types import Array

if TYPE_CHECKING:
    from eivreg._nonlinear.outcome import NonlinearOutcome

# The extra that holds the offset, with the log of any exposure.
OFFSET = "the offset"

# Extras of the validation sample: the true working regressors less the proxies, and the true y.
GAPS = "the truth less the proxies"
TRUE_Y = "the true outcome"


_response = shared(Block.response)


@dataclass(frozen=True)
class Predictor(Coordinates):
    """The coordinates of a linear predictor: the working regressors [W, X], without y's units."""

    regression: Regression
    outcome: "NonlinearOutcome"
    # 1 if the constant is left out, because fixed effects or a baseline hazard take its place.
    hidden: int
    # Each row's working regressors.
    design: Scorer

    @staticmethod
    def of(
        regression: Regression, outcome: "NonlinearOutcome", rows: Rows, n_params: int
    ) -> "Predictor":
        layout = regression.layout
        hidden = int(ONES in layout.error_free and ONES not in layout.coefficients)
        return Predictor(
            rows,
            regression.names,
            regression.has_intercept,
            n_params,
            regression.basis[:, hidden:] / regression.units[-1],
            np.zeros(len(regression.names)),
            is_exact=False,
            regression=regression,
            outcome=outcome,
            hidden=hidden,
            design=shared(regression.scorer(regression.variables[:, hidden:-1])),
        )

    @property
    def least_squares(self) -> Regression:
        return self.regression

    @property
    def n_controls(self) -> int:
        return self.regression.n_controls - self.hidden

    @property
    def slope_names(self) -> list[str]:
        return self.regression.slope_names


class RowErrors(NamedTuple):
    """Each row's covariance of the errors, A S A'. A last axis of 1 serves all rows."""

    # S, the error covariance of the variables from which the regressors are built.
    covariance: Array
    # A, by mismeasured regressor and variable. For an interaction it holds the error-free factor.
    loadings: Array
    # The number of controls, which come first.
    n_controls: int

    def loaded(self, values: Array) -> Array:
        """A times each row's values of the variables, with zeros for the controls."""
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
    """A block's rows as recorded, or as they would be if their true class were a given one."""

    block: Block
    distribution: Distribution
    y: Array
    offset: Array | float
    design: Array
    errors: RowErrors | None = None
    # The weight of this class in each row, which may be negative. The classes' weights add up to 1.
    share: Array | None = None

    def eta(self, coefficients: Array) -> Array:
        return coefficients @ self.design + self.offset

    def counted(self, values: Array) -> Array:
        return values if self.share is None else values * self.share

    @property
    def weights(self) -> Array:
        return self.counted(self.block.weighted(np.ones(self.block.size)))


@dataclass(frozen=True)
class Readings:
    """The regressors as they were measured, taken as exact. Subclasses know about their errors."""

    predictor: Predictor

    @property
    def distribution(self) -> Distribution:
        return self.predictor.outcome.distribution

    def recorded(self, block: Block) -> Cases:
        offset = block.extra(OFFSET) if OFFSET in block.rows.extras else 0.0
        return Cases(
            block, self.distribution, _response(block), offset, self.predictor.design(block)
        )

    def cases(self, block: Block, share: float = 1.0) -> Iterator[Cases]:
        """The rows, once for each true class, with this share of the errors allowed for."""
        yield self.recorded(block)

    def nuisances(self) -> Sequence[tuple[Callable[[float], Self], Scorer | None]]:
        """The nuisance parameters: for each, these readings with it moved, and its influence."""
        return ()


class TrueValues(Readings):
    """The true regressors and outcome of the validation sample."""

    def recorded(self, block: Block) -> Cases:
        cases = super().recorded(block)
        return cases._replace(y=block.extra(TRUE_Y), design=cases.design + block.extra(GAPS).T)
