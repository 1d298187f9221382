"""What several absorbed factors take of each row's error.

With P the weighted projection on the effects, a row's leverage is P_ii. Of independent errors with
one variance, its residual keeps the share 1 - 2 P_ii + sum_k P_ik^2. The largest factor's part of P
is a group mean. The other factors add w_k d_i' G d_k, where d is their dummies less those means and
G inverts the sum of w d d'.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from eivreg._progress import with_progress
from eivreg._types import Array, Indices, Labels

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Up to this many levels in all factors but the largest, G is written out.
MOST_EXACT = 1000
_PROBES = 32
_AT_ONCE = 8
_CHUNK_VALUES = 1_000_000


def of_one_factor(codes: Indices, weights: Array) -> tuple[Array, Array]:
    """Each row's leverage, and the share of an error that its residual keeps."""
    sizes = np.bincount(codes, weights)
    own = weights / sizes[codes]
    return own, 1 - 2 * own + (np.bincount(codes, weights**2) / sizes**2)[codes]


def rough(largest: Indices, weights: Array, rank: int) -> tuple[Array, Array]:
    """The same for the largest factor, scaled so that the leverages add up to the rank."""
    own, left = of_one_factor(largest, weights)
    scale = (len(own) - rank) / max(len(own) - int(largest.max()) - 1, 1)
    return 1 - (1 - own) * scale, left * scale


class Exact:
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

    def _by_group(self, mass: Array) -> "csr_array":
        """The mass in each pair of a group of the largest factor and a level of another."""
        from scipy import sparse

        copies, shape = len(self._levels), (len(self._sizes), self._count)
        pairs = np.tile(self._groups, copies), self._levels.ravel()
        return sparse.csr_array((np.tile(mass, copies), pairs), shape)

    def _among_levels(self, mass: Array) -> Array:
        pairs = (one * self._count + other for one in self._levels for other in self._levels)
        total = sum(np.bincount(each, mass, self._count**2) for each in pairs)
        return np.reshape(total, (self._count, self._count)).astype(float)

    def _products(self, mass: Array) -> Array:
        """The sum of mass * d d'."""
        means = self._means
        mixed = (self._by_group(mass).T @ means).toarray()
        between = means.T @ means.multiply(np.bincount(self._groups, mass)[:, None])
        return self._among_levels(mass) - mixed - mixed.T + between.toarray()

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
        spread = 2 * (own - mean) / self._sizes[self._groups]
        spread += self._quadratic(inverse @ self._products(squares) @ inverse)
        return of_one_factor(self._groups, self._weights)[1] - 2 * added + spread


class Probed:
    """The same from sweeps of random signs.

    Rows with the same levels form a cell, whose signs are the bits of its key. So the order of the
    rows does not matter.
    """

    def __init__(
        self,
        largest: Indices,
        keys: Labels,
        demeaner: Callable[[Indices], Callable[[Array, Array], None]],
        weights: Array,
    ) -> None:
        """`demeaner` gives what sweeps the effects out of these rows, under given weights."""
        self._cells, distinct = pd.factorize(keys)
        examples = np.empty(len(distinct), np.intp)
        examples[self._cells] = np.arange(len(keys))
        self._bits, self._demean = pd.util.hash_array(distinct), demeaner(examples)
        self._groups, self._weights = largest[examples], weights
        self._mass = np.asarray(np.bincount(self._cells, weights), float)
        self._sizes = np.bincount(self._groups, self._mass)

    def _squares(self, sds: Array) -> Array:
        """For errors of these sizes in the cells: the sums of squares of what the other factors
        take, of what is left, and of both together.
        """
        totals = np.zeros((3, len(sds)))
        for start in with_progress(range(0, _PROBES, _AT_ONCE), "leverages"):
            shifts = np.arange(start, start + _AT_ONCE, dtype=np.uint64)[:, None]
            left = np.where(self._bits >> shifts & np.uint64(1), sds, -sds)
            for row in left:
                row -= (np.bincount(self._groups, row * self._mass) / self._sizes)[self._groups]
            both = left.copy()
            self._demean(left, self._mass)
            totals += [np.einsum("ij,ij->j", each, each) for each in (both - left, left, both)]
        return totals

    def added_leverage(self) -> Array:
        taken, left, _ = self._squares(self._mass**-0.5)
        room = np.maximum(1 / self._mass - 1 / self._sizes[self._groups], 0)
        return self._weights * (room * taken / np.maximum(taken + left, 1e-300))[self._cells]

    def left_under_weights(self, added: Array) -> Array:
        """A row's residual is its gap from its cell's mean, plus the residual of that mean."""
        cells, groups, mass, sizes = self._cells, self._groups, self._mass, self._sizes
        variances = np.bincount(cells, self._weights**2) / mass**2
        own = mass / sizes[groups]
        by_largest = variances * (1 - 2 * own) + np.bincount(groups, own**2 * variances)[groups]
        _, left, both = self._squares(np.sqrt(variances))
        of_cell = by_largest * left / np.maximum(both, 1e-300)
        kept, share = 1 - own - np.bincount(cells, added), self._weights / mass[cells]
        within = 1 - 2 * share + variances[cells]
        return within + of_cell[cells] + 2 * (share - variances[cells]) * kept[cells]


def with_total(added: Array, room: Array, total: float) -> Array:
    """The leverages moved to add up to the rank, each staying between 0 and its room."""
    slack = added * np.maximum(1 - added / np.maximum(room, 1e-300), 0)
    return added + slack * np.clip((total - added.sum()) / max(slack.sum(), 1e-300), -1, 1)
