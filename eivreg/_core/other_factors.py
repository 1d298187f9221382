"""The equations of the absorbed factors that are left once the largest is swept out."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from eivreg._exceptions import EIVError
from eivreg._types import Array, Indices

MAX_STEPS = 20_000
# A well-connected panel needs fewer steps than this. For the others a factorisation may pay.
_QUICK_STEPS, _MOST_WORK = 100, 2e10
# The error that is left in a swept variable, relative to its size.
_TOLERANCE = 1e-9
# How much faster a multiplication is in a dense product than in a sparse one.
_DENSE_GAIN = 50
_DENSE_VALUES = 200_000


def _cross(first: Indices, second: Indices, shape: tuple[int, int], weights: Array | None) -> Any:
    """The weight of the rows in each pair of levels."""
    from scipy import sparse

    kind = np.int32 if len(first) < 2**31 else np.int64
    mass, columns = np.ones(len(first)) if weights is None else weights.copy(), second.astype(kind)
    if (first[1:] < first[:-1]).any():
        return sparse.csr_array((mass, (first.astype(kind), columns)), shape)
    starts = np.r_[0, np.bincount(first).cumsum()].astype(kind)
    matrix = sparse.csr_array((mass, columns, starts), shape)
    matrix.sum_duplicates()
    return matrix


class OtherFactors:
    """The matrix D2'M1 D2 = D2'D2 - L' diag(1 / sizes) L, with L = D1'D2.

    Each factor is given as its rows' levels and its levels' total weights.
    """

    def __init__(
        self,
        largest: tuple[Indices, Array],
        others: Sequence[tuple[Indices, Array]],
        weights: Array | None,
    ) -> None:
        from scipy import sparse

        def cross(first: tuple[Indices, Array], second: tuple[Indices, Array]) -> Any:
            if first is second:
                return sparse.diags(first[1], dtype=float)
            return _cross(first[0], second[0], (len(first[1]), len(second[1])), weights)

        links = [cross(largest, each) for each in others]
        self.links = links[0] if len(links) == 1 else sparse.hstack(links, format="csr")
        self._own = sparse.bmat([[cross(a, b) for b in others] for a in others], format="csr")
        self._sizes, self._diagonal = largest[1][:, None], self._own.diagonal()[:, None]
        # The multiplications that writing the matrix out takes. It has no more entries than that.
        self._pairs = np.square(np.diff(self.links.indptr), dtype=float).sum()
        levels, count = self.links.shape
        self._is_dense = count**2 <= min(self.links.nnz, _DENSE_GAIN * self._pairs / levels)
        self._is_written = self._is_dense or self._pairs <= 3 * self.links.nnz

    @cached_property
    def _matrix(self) -> Any:
        from scipy import sparse

        if not self._is_dense:
            through = self.links.T @ (sparse.diags(1 / self._sizes[:, 0]) @ self.links)
            return sparse.csr_matrix(self._own - through)
        matrix = self._own.toarray()
        step = max(_DENSE_VALUES // len(matrix), 256)
        for start in range(0, len(self._sizes), step):
            part = self.links[start : start + step].toarray()
            part *= self._sizes[start : start + step] ** -0.5
            matrix -= part.T @ part
        return matrix

    def _times(self, vectors: Array) -> Array:
        if self._is_written:
            return self._matrix @ vectors
        return self._own @ vectors - self.links.T @ (self.links @ vectors / self._sizes)

    def solve(self, targets: Array, squares: Array) -> Array:
        """The coefficients, given each variable's sums by level and its sum of squares."""
        solved, limits = np.zeros_like(targets), _TOLERANCE**2 * squares

        def iterate(factorised: Callable[[Array], Array] | None, steps: int) -> bool:
            if not factorised:
                # The diagonal understates the error that is left.
                return self._iterate(solved, targets, limits / 1e6, self._by_diagonal, steps)
            is_done = self._iterate(solved, targets, limits, factorised, steps)
            # Nearer to the rounding errors conjugate gradients go astray, but a plain step is safe.
            solved[:] += factorised(targets - self._times(solved))
            return is_done

        cheap = None
        if self._is_written and not self._is_dense and len(targets) > _QUICK_STEPS:
            cheap = self._factorised(min(_QUICK_STEPS * self._matrix.nnz, _MOST_WORK))
        if iterate(cheap, min(_QUICK_STEPS, MAX_STEPS)):
            return solved
        if iterate(cheap or self._factorised(_MOST_WORK), MAX_STEPS):
            return solved
        raise EIVError(
            f"Sweeping out the absorbed effects did not converge in {MAX_STEPS:,} steps, since few "
            "rows, or rows of little weight, connect their levels. Absorb fewer factors, or "
            "their interaction instead."
        )

    def _by_diagonal(self, residuals: Array) -> Array:
        return residuals / self._diagonal

    def _iterate(
        self,
        solved: Array,
        targets: Array,
        limits: Array,
        precondition: Callable[[Array], Array],
        steps: int,
    ) -> bool:
        """Conjugate gradients on all columns at once, which scipy's cannot do."""
        residuals = targets - self._times(solved)
        search = precondition(residuals)
        errors = np.einsum("ij,ij->j", residuals, search)
        for _ in range(steps):
            if not (active := errors > limits).any():
                return True
            moved = self._times(search)
            step = np.divide(
                errors, np.einsum("ij,ij->j", search, moved), where=active, out=0 * errors
            )
            solved += step * search
            residuals -= step * moved
            better = precondition(residuals)
            previous, errors = errors, np.einsum("ij,ij->j", residuals, better)
            search = better + np.divide(errors, previous, where=active, out=0 * errors) * search
        return bool((errors <= limits).all())

    def _factorised(self, most_work: float) -> Callable[[Array], Array] | None:
        """A sparse factorisation of the matrix, unless that would fill in too much."""
        from scipy import sparse
        from scipy.sparse.csgraph import reverse_cuthill_mckee
        from scipy.sparse.linalg import splu

        if self._pairs > 1e8 and not self._is_written:
            return None
        # The matrix is singular, and the ridge only has to make a good preconditioner of it.
        ridge = sparse.diags(1e-9 * self._diagonal[:, 0])
        matrix = sparse.csr_matrix(sparse.csr_matrix(self._matrix) + ridge)
        place = np.argsort(reverse_cuthill_mckee(matrix, symmetric_mode=True))
        widths = place - np.minimum.reduceat(place[matrix.indices], matrix.indptr[:-1])
        if np.square(widths, dtype=float).sum() > most_work:
            return None
        return splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0).solve
