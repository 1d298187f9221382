"""The true regressors as the readings predict them, for regression calibration.

The `errors` of these cases are the conditional covariance of the true values given the readings.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import combinations_with_replacement
from typing import Self

import numpy as np

from eivreg._data.rows.blocks import Block, Scorer, shared
from eivreg._nonlinear.described import Described, share_left
from eivreg._nonlinear.readings import Cases, Readings, RowErrors
from eivreg._types import Array


@dataclass(frozen=True)
class Calibrated(Readings):
    """The prediction from described errors of covariance S.

    Let r be the variables' residuals on the controls, C the true part of their covariance, and K =
    S (C + S)^-1. The prediction subtracts K r, and its conditional covariance is S - K S.
    """

    described: Described
    # The variables' coefficients on the controls, and C.
    fits: Array
    true: Array

    @classmethod
    def of(cls, described: Described) -> Self:
        predictor, rows = described.predictor, described.predictor.rows
        controls = predictor.regression.scorer(predictor.regression.controls)

        def sums(block: Block) -> tuple[Array, Array, Array]:
            values, weights = _variables(described, block), block.weighted(np.ones(block.size))
            errors = (described.covariance(block) * weights).sum(axis=2)
            return values * weights @ controls(block).T, values * weights @ values.T, errors

        fits, squares, errors = (total / rows.nobs for total in rows.sum(sums))
        true = (squares - fits @ fits.T) / share_left(predictor) - errors
        return cls(predictor, described, fits, true)

    @cached_property
    def _controls(self) -> Scorer:
        return shared(self.predictor.regression.scorer(self.predictor.regression.controls))

    @cached_property
    def _residuals(self) -> Scorer:
        return shared(
            lambda block: _variables(self.described, block) - self.fits @ self._controls(block)
        )

    def cases(self, block: Block, share: float = 1.0) -> Iterator[Cases]:
        if not share or not self.described.has_sizes:
            yield from self.described.cases(block, share)
            return
        errors = self.described.covariance(block)
        total = self.true[..., None] + errors
        if len(total) == 1:
            shrink: Array = errors / total
        else:
            shrink = np.linalg.solve(total.T, errors.T).transpose(2, 1, 0)
        change = -share * np.einsum("uv...,v...->u...", shrink, self._residuals(block))
        left = share * (errors - np.einsum("uv...,vw...->uw...", shrink, errors))
        for cases in self.described.cases(block):
            assert cases.errors is not None
            design = cases.design + cases.errors.loaded(change)
            yield cases._replace(design=design, errors=cases.errors._replace(covariance=left))

    def nuisances(self) -> Sequence[tuple[Callable[[float], Self], Scorer | None]]:
        found = [(partial(self._after, moved), own) for moved, own in self.described.nuisances()]
        for u, j in np.ndindex(self.fits.shape):
            found.append((partial(self._with_fit, u, j), partial(self._on_fit, u, j)))
        for u, v in combinations_with_replacement(range(len(self.true)), 2):
            found.append((partial(self._with_true, u, v), partial(self._on_true, u, v)))
        return found

    def _after(self, moved: Callable[[float], Described], step: float) -> Self:
        return self.of(moved(step))

    def _with_fit(self, u: int, j: int, step: float) -> Self:
        fits = self.fits.copy()
        fits[u, j] += step
        return replace(self, fits=fits)

    def _on_fit(self, u: int, j: int, block: Block) -> Array:
        return self._residuals(block)[u] * self._controls(block)[j]

    def _with_true(self, u: int, v: int, step: float) -> Self:
        true = self.true.copy()
        true[u, v] = true[v, u] = true[u, v] + step
        return replace(self, true=true)

    @cached_property
    def _share_left(self) -> float:
        return share_left(self.predictor)

    def _on_true(self, u: int, v: int, block: Block) -> Array:
        residuals, errors = self._residuals(block), self.described.covariance(block)
        return residuals[u] * residuals[v] / self._share_left - errors[u, v] - self.true[u, v]


def _variables(described: Described, block: Block) -> Array:
    values, change = described.variables(block), described.shifted(block)
    return values if change is None else values + change


@dataclass(frozen=True)
class Predicted(Readings):
    """The prediction from a validation sample.

    `fits` regress the true values less the proxies on all regressors, and `covariance` is that of
    their residuals.
    """

    fits: Array
    covariance: Array

    def cases(self, block: Block, share: float = 1.0) -> Iterator[Cases]:
        cases, regression = self.recorded(block), self.predictor.regression
        loadings = np.eye(len(self.fits))[..., None]
        errors = RowErrors(self.covariance[..., None], loadings, self.predictor.n_controls)
        change = regression.scorer(regression.variables[:, :-1] @ self.fits.T)(block)
        yield cases._replace(design=cases.design + errors.loaded(change), errors=errors)
