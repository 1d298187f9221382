"""The error covariance of row means, estimated from the scatter of each row's readings.

The k-th readings of two variables count as one occasion, and their errors may be correlated. With c
and d readings of two variables, b of them from the same occasions, the covariance of their means'
errors is b / (c d) times that of single readings. An offset is the systematic shift of one
occasion.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from eivreg._data.algebra.moments import Features
from eivreg._data.algebra.regression import Regression
from eivreg._data.formula.readings import solve_offsets, within_rows
from eivreg._data.rows.blocks import Block, Scorer
from eivreg._data.sample.sample import readings_key
from eivreg._exceptions import EIVError
from eivreg._types import Array

Pair = tuple[int, int]


class _Rows(NamedTuple):
    """Each row's statistics for one pair of replicated variables."""

    # `share` is b / (c d), and `df` is the degrees of freedom, max(b - 1, 0).
    share: Array
    df: Array
    # The sum of products of the deviations within the row, and each variable's deviations.
    products: Array
    deviations: tuple[Array, Array]

    @property
    def own(self) -> Array:
        """The factor that turns `products` into the row's own estimate, or 0 if it has none."""
        return self.share / np.where(self.df > 0, self.df, np.inf)


@dataclass(frozen=True)
class _Pooled:
    """The pooled covariance of single readings, used for rows with no estimate of their own."""

    covariance: float
    # The mean of `share`, counting only those rows, divided by the mean degrees of freedom.
    leverage: float
    df: float
    # Corrects for the degrees of freedom used in estimating the offsets.
    factor: float
    # The mean error covariance over the rows, and its gradient in each variable's offsets.
    mean: float
    gradients: tuple[Array, Array]

    @property
    def occasions(self) -> int:
        return len(self.gradients[0])


@dataclass(frozen=True)
class Replicates:
    """Error covariances from replicates, in working units. Variables are numbered as in [X, y]."""

    keys: Mapping[int, str]
    units: Array
    pairs: tuple[Pair, ...]
    pooled: Mapping[Pair, _Pooled] = field(default_factory=dict)
    # For each variable: the matrix that maps a row's deviations to its influence on the offsets,
    # and the mean product of each feature with each occasion's share in the row's mean.
    offsets: Mapping[int, tuple[Array, Array]] = field(default_factory=dict)

    def _readings(self, block: Block, j: int) -> Array:
        return block.extra(self.keys[j]).T / self.units[j]

    def _rows(self, block: Block, i: int, j: int) -> _Rows:
        first, second = self._readings(block, i), self._readings(block, j)
        common = min(len(first), len(second))
        both = ~np.isnan(first[:common] + second[:common])
        counts = (~np.isnan(first)).sum(axis=0) * (~np.isnan(second)).sum(axis=0)
        left, right = (within_rows(each[:common], both)[1] for each in (first, second))
        count = both.sum(axis=0)
        return _Rows(
            count / counts, np.maximum(count - 1, 0), (left * right).sum(axis=0), (left, right)
        )

    def occasion_shares(self, block: Block, j: int) -> Array:
        """Each occasion's share in each row's mean."""
        present = ~np.isnan(self._readings(block, j))
        return present / present.sum(axis=0)

    def on_pooled(self, block: Block, pair: Pair) -> Array:
        """Each row's influence on the covariance of single readings."""
        rows, pooled = self._rows(block, *pair), self.pooled[pair]
        influence = (rows.products - rows.df * pooled.covariance) / pooled.df
        return influence + pooled.covariance * (1 - pooled.factor) * (rows.df / pooled.df - 1)

    def moved(self, pair: Pair, change: float) -> "Replicates":
        """Return a copy with `change` added to the pooled covariance of this pair."""
        moved = replace(self.pooled[pair], covariance=self.pooled[pair].covariance + change)
        return replace(self, pooled={**self.pooled, pair: moved})

    def on_offsets(self, block: Block, j: int) -> Array:
        """Each row's influence on the estimated offsets of variable j."""
        return self.offsets[j][0] @ within_rows(self._readings(block, j))[1]

    def sums(self, features: Features, block: Block) -> tuple[tuple[Array, ...], ...]:
        weights, of_pairs, of_variables = block.weighted(np.ones(block.size)), [], []
        for pair in self.pairs:
            rows = self._rows(block, *pair)
            single = rows.share * (rows.df == 0)
            plain = np.stack([rows.products, rows.df, single, rows.own * rows.products]) @ weights
            dev_sums = np.stack(rows.deviations) @ np.column_stack([rows.own * weights, weights])
            of_pairs += [plain, dev_sums]
        for j in self.keys:
            present = ~np.isnan(self._readings(block, j))
            shares = present / present.sum(axis=0) * weights
            of_variables += [
                np.diag(present @ weights) - shares @ present.T,
                features(block) @ shares.T,
            ]
        return tuple(of_pairs), tuple(of_variables)

    def entries(self, block: Block, estimated: bool) -> Iterator[tuple[int, int, Array]]:
        """Yield each row's covariances or, if `estimated`, its contribution to their mean."""
        for (i, j), pooled in self.pooled.items():
            rows = self._rows(block, i, j)
            if not estimated:
                yield i, j, pooled.factor * pooled.covariance * rows.share
                continue
            values = np.where(rows.df > 0, rows.own * rows.products, rows.share * pooled.covariance)
            values += pooled.leverage * (rows.products - rows.df * pooled.covariance)
            values *= pooled.factor
            values += pooled.mean * (1 - pooled.factor) * (rows.df / pooled.df - 1)
            for variable, gradient in zip((i, j), pooled.gradients, strict=True):
                if variable in self.offsets:
                    values += gradient @ self.on_offsets(block, variable)[: len(gradient)]
            yield i, j, values

    @property
    def difference_keys(self) -> list[str]:
        return [
            f"difference {occasion} of {side} in the replicates {pair}"
            for pair, pooled in self.pooled.items()
            for side in dict.fromkeys(pair)
            for occasion in range(pooled.occasions)
        ]

    def differences(self, block: Block) -> Array:
        """Return columns whose `products` estimate the error covariance of each replicated row."""
        parts: list[Array] = []
        for pair in self.pooled:
            rows = self._rows(block, *pair)
            parts += [each * np.sqrt(rows.own) for each in rows.deviations[: len(set(pair))]]
        return np.vstack(parts)

    def products(self, differences: Array) -> dict[Pair, Array]:
        found, start = {}, 0
        for pair, pooled in self.pooled.items():
            stop = start + pooled.occasions * len(set(pair))
            first, second = differences[start:stop][: pooled.occasions], differences[:stop]
            found[pair], start = (first * second[-pooled.occasions :]).sum(axis=0), stop
        return found

    def offset_scores(self, regression: Regression, left: Array, coefficients: Array) -> Scorer:
        """Return the correction to the scores `left` * residual for having estimated the offsets.

        An offset shifts the means of the rows that lack some readings, so it changes both factors.
        """
        residual, n_controls = regression.residual(coefficients), regression.n_controls
        combination, jacobians = np.append(-coefficients[n_controls:], 1), {}
        for j, (_, with_shares) in self.offsets.items():
            jacobians[j] = -combination[j] * left.T @ with_shares
            if j < regression.n_mismeasured:
                jacobians[j][n_controls + j] -= residual @ with_shares

        def score(block: Block) -> Array:
            gains = [matrix @ self.on_offsets(block, j) for j, matrix in jacobians.items()]
            return np.sum(gains, axis=0)

        return score


def estimate_replicates(regression: Regression, names: Mapping[int, str]) -> Replicates:
    has_occasions = regression.layout.has_occasions
    nobs = regression.nobs
    features = regression.features
    pairs = [
        (i, j)
        for i, j in combinations_with_replacement(sorted(names), 2)
        if has_occasions or i == j
    ]
    plain = Replicates(
        {j: readings_key(name) for j, name in names.items()}, regression.units, tuple(pairs)
    )
    of_pairs, of_variables = regression.rows.sum(lambda block: plain.sums(features, block))
    offsets, lost = {}, {}
    for j, matrix, with_shares in zip(names, of_variables[::2], of_variables[1::2], strict=True):
        inverse = solve_offsets(matrix / nobs, np.eye(len(matrix)))
        lost[j] = round(np.trace(inverse @ matrix) / nobs) if has_occasions else 0
        if has_occasions:
            offsets[j] = inverse, with_shares / nobs
    pooled = {}
    for (i, j), sums, dev_sums in zip(pairs, of_pairs[::2], of_pairs[1::2], strict=True):
        products, df, single, own = sums / nobs
        left = df * nobs - min(lost[i], lost[j])
        if left < 0.5 and i == j:
            raise EIVError(
                f"No row of {names[j]} has two measurements, or too few to tell their error from "
                "an offset. Describe the error with error_sd or reliability instead."
            )
        if left >= 0.5:
            factor, leverage = df * nobs / left, single / df
            second, first = -factor * (dev_sums[..., 0] + leverage * dev_sums[..., 1]) / nobs
            mean = factor * (own + leverage * products)
            pooled[i, j] = _Pooled(products / df, leverage, df, factor, mean, (first, second))
    return replace(plain, pooled=pooled, offsets=offsets)
