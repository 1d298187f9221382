"""The leverages of several absorbed factors, and the share of each error left after demeaning.

With P the weighted projection on the fixed effects, a row's leverage is P_ii. If the errors are
independent and homoskedastic, its residual keeps the share 1 - 2 P_ii + sum_k P_ik^2 of their
variance. The largest factor's part of P is a group mean. The other factors add w_k d_i' G d_k,
where d is their dummies less those means and G inverts the sum of w d d'.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from eivreg._progress import with_progress
from eivreg._types import Array, Indices, Labels

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# G is computed exactly if all factors but the largest have at most this many levels in total.
MAX_EXACT_LEVELS = 1000
_N_PROBES = 32  # random sign vectors for the approximate leverages
_PROBES_PER_BATCH = 8  # sign vectors demeaned together
_CHUNK_VALUES = 1_000_000  # the largest number of entries in a temporary dense matrix


def of_one_factor(codes: Indices, weights: Array) -> tuple[Array, Array]:
    """Each row's leverage, and the share of the error variance that its residual keeps."""
    sizes = np.bincount(codes, weights)
    leverages = weights / sizes[codes]
    return leverages, 1 - 2 * leverages + (np.bincount(codes, weights**2) / sizes**2)[codes]


def rough(largest: Indices, weights: Array, rank: int) -> tuple[Array, Array]:
    """Like `of_one_factor` for the largest factor, but scaled so the leverages sum to the rank."""
    leverages, left = of_one_factor(largest, weights)
    scale = (len(leverages) - rank) / max(len(leverages) - int(largest.max()) - 1, 1)
    return 1 - (1 - leverages) * scale, left * scale


class Exact:
    """The leverage that the other factors add to the largest one's, computed from G exactly."""

    def __init__(self, largest: Indices, others: Sequence[Indices], weights: Array) -> None:
        starts = np.cumsum([0, *(codes.max() + 1 for codes in others)])
        self._groups, self._weights, self._count = largest, weights, int(starts[-1])
        self._levels = np.array(others) + starts[:-1, None]
        self._sizes = np.bincount(largest, weights)
        self._means = self._by_group(weights / self._sizes[largest])
        sizes = np.sqrt(self._among_levels(weights).diagonal())
        eigenvalues, vectors = np.linalg.eigh(self._products(weights) / np.outer(sizes, sizes))
        is_used = eigenvalues > 1e-11
        half = vectors[:, is_used] / np.sqrt(eigenvalues[is_used]) / sizes[:, None]
        self._inverse = half @ half.T

    def _by_group(self, weights: Array) -> "csr_array":
        """Sum the weights in each pair of a group of the largest factor and a level of another."""
        from scipy import sparse

        copies, shape = len(self._levels), (len(self._sizes), self._count)
        pairs = np.tile(self._groups, copies), self._levels.ravel()
        return sparse.csr_array((np.tile(weights, copies), pairs), shape)

    def _among_levels(self, weights: Array) -> Array:
        pairs = (one * self._count + other for one in self._levels for other in self._levels)
        total = sum(np.bincount(each, weights, self._count**2) for each in pairs)
        return np.reshape(total, (self._count, self._count)).astype(float)

    def _products(self, weights: Array) -> Array:
        """Return the weighted sum of d d'."""
        means = self._means
        mixed = (self._by_group(weights).T @ means).toarray()
        between = means.T @ means.multiply(np.bincount(self._groups, weights)[:, None])
        return self._among_levels(weights) - mixed - mixed.T + between.toarray()

    def _against(self, matrix: Array, vectors: "csr_array") -> tuple[Array, Array]:
        """Each row's dummies, and their group means, times `matrix` times its group's vector."""
        own, mean = np.zeros(len(self._groups)), np.zeros(len(self._sizes))
        order = np.argsort(self._groups, kind="stable")
        firsts, step = np.r_[0, np.bincount(self._groups).cumsum()], _CHUNK_VALUES // self._count
        for start in range(0, len(mean), step):
            stop = min(start + step, len(mean))
            product, rows = vectors[start:stop] @ matrix, order[firsts[start] : firsts[stop]]
            own[rows] = product[self._groups[rows] - start, self._levels[:, rows]].sum(axis=0)
            mean[start:stop] = self._means[start:stop].multiply(product).sum(axis=1)
        return own, mean[self._groups]

    def _quadratic(self, matrix: Array) -> Array:
        """d' matrix d for each row."""
        own, mean = self._against(matrix, self._means)
        return sum(matrix[a, b] for a in self._levels for b in self._levels) - 2 * own + mean

    def added_leverage(self) -> Array:
        return self._weights * self._quadratic(self._inverse)

    def left_under_weights(self, added: Array) -> Array:
        squares, inverse = self._weights**2, self._inverse
        totals = np.bincount(self._groups, squares)[:, None]
        own, mean = self._against(inverse, self._by_group(squares) - self._means.multiply(totals))
        added_squares = 2 * (own - mean) / self._sizes[self._groups]
        added_squares += self._quadratic(inverse @ self._products(squares) @ inverse)
        return of_one_factor(self._groups, self._weights)[1] - 2 * added + added_squares


class Probed:
    """Approximates what `Exact` computes, by demeaning vectors of random signs.

    Rows with the same levels form a cell, whose signs are the bits of its hashed key, so the result
    does not depend on the order of the rows.
    """

    def __init__(
        self,
        largest: Indices,
        keys: Labels,
        demeaner: Callable[[Indices], Callable[[Array, Array], None]],
        weights: Array,
    ) -> None:
        """`demeaner(rows)` returns a function that demeans values of those rows under weights."""
        self._cells, distinct = pd.factorize(keys)
        examples = np.empty(len(distinct), np.intp)
        examples[self._cells] = np.arange(len(keys))
        self._bits, self._demean = pd.util.hash_array(distinct), demeaner(examples)
        self._groups, self._weights = largest[examples], weights
        self._cell_weights = np.asarray(np.bincount(self._cells, weights), float)
        self._sizes = np.bincount(self._groups, self._cell_weights)

    def _squares(self, sds: Array) -> Array:
        """Simulate cell errors with these standard deviations. Return the sums of squares of the
        part that the other factors fit, of the residual, and of the two together.
        """
        totals = np.zeros((3, len(sds)))
        for start in with_progress(range(0, _N_PROBES, _PROBES_PER_BATCH), "leverages"):
            shifts = np.arange(start, start + _PROBES_PER_BATCH, dtype=np.uint64)[:, None]
            left = np.where(self._bits >> shifts & np.uint64(1), sds, -sds)
            for row in left:
                row -= (np.bincount(self._groups, row * self._cell_weights) / self._sizes)[
                    self._groups
                ]
            both = left.copy()
            self._demean(left, self._cell_weights)
            totals += [np.einsum("ij,ij->j", each, each) for each in (both - left, left, both)]
        return totals

    def added_leverage(self) -> Array:
        taken, left, _ = self._squares(self._cell_weights**-0.5)
        upper_bound = np.maximum(1 / self._cell_weights - 1 / self._sizes[self._groups], 0)
        return self._weights * (upper_bound * taken / np.maximum(taken + left, 1e-300))[self._cells]

    def left_under_weights(self, added: Array) -> Array:
        """A row's residual is its deviation from its cell's mean, plus that mean's residual."""
        cells, groups, sizes = self._cells, self._groups, self._sizes
        cell_weights = self._cell_weights
        variances = np.bincount(cells, self._weights**2) / cell_weights**2
        leverages = cell_weights / sizes[groups]
        by_largest = (
            variances * (1 - 2 * leverages) + np.bincount(groups, leverages**2 * variances)[groups]
        )
        _, left, both = self._squares(np.sqrt(variances))
        of_cell = by_largest * left / np.maximum(both, 1e-300)
        kept, share = 1 - leverages - np.bincount(cells, added), self._weights / cell_weights[cells]
        within = 1 - 2 * share + variances[cells]
        return within + of_cell[cells] + 2 * (share - variances[cells]) * kept[cells]


def with_total(added: Array, upper_bound: Array, total: float) -> Array:
    """Adjust the leverages to sum to `total`, keeping each between 0 and its upper bound."""
    slack = added * np.maximum(1 - added / np.maximum(upper_bound, 1e-300), 0)
    return added + slack * np.clip((total - added.sum()) / max(slack.sum(), 1e-300), -1, 1)
