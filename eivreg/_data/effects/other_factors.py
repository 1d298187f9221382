"""The normal equations of the other absorbed factors, after demeaning by the largest one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any, TypeAlias

import numpy as np

from eivreg._exceptions import EIVError
from eivreg._progress import with_progress
from eivreg._types import Array, Indices

MAX_STEPS = 20_000
# A well-connected panel needs fewer steps than this. For the others a factorisation may pay.
_QUICK_STEPS = 100
_MAX_FACTORISATION_WORK = 2e10  # the most multiplications that a sparse factorisation may take
# The numerical error allowed in a demeaned variable, relative to its size.
_TOLERANCE = 1e-9
# Per nonzero link, a dense product does this many multiplications in the time of a dozen steps.
_DENSE_WORK_PER_LINK = 2000
_DENSE_CHUNK_VALUES = 200_000  # the number of entries made dense at a time

# A factor's level in each row, and each level's total weight.
Grouping: TypeAlias = tuple[Indices, Array]


@dataclass(frozen=True)
class _Preconditioner:
    solve: Callable[[Array], Array]
    size: int
    # A safety factor for how far the preconditioned residual may understate the squared error.
    understates: float

    @property
    def is_exact(self) -> bool:
        return self.understates == 1


def _block_diagonal(parts: Sequence[_Preconditioner]) -> _Preconditioner:
    ends = np.cumsum([part.size for part in parts])

    def solve(residuals: Array) -> Array:
        pieces = zip(parts, np.split(residuals, ends[:-1]), strict=True)
        return np.vstack([part.solve(piece) for part, piece in pieces])

    # A factorisation magnifies rounding errors, so a larger safety factor could not be met.
    return _Preconditioner(solve, ends[-1], max(min(part.understates for part in parts), 100))


def _spells(first: Indices, second: Indices) -> Indices | None:
    """Return where each run of equal level pairs starts, or None if the runs are short.

    A worker's years at one firm are such a run.
    """
    is_new = np.r_[True, (first[1:] != first[:-1]) | (second[1:] != second[:-1])]
    return np.flatnonzero(is_new) if 2 * np.count_nonzero(is_new) < len(first) else None


def connected_levels(through: Indices, levels: Indices, count: int) -> Indices:
    """Label the connected component of each of `count` levels, linked by the factor `through`."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    if (starts := _spells(through, levels)) is not None:
        through, levels = through[starts], levels[starts]
    # For each level of `through`, join all the levels that occur with it to one of them.
    hubs = np.empty(through.max() + 1, np.int32)
    hubs[through] = levels
    hubs = hubs.take(through)
    joins = np.flatnonzero(hubs != levels)
    graph = sparse.coo_array(
        (np.ones(len(joins), bool), (hubs[joins], levels[joins])), (count, count)
    )
    return connected_components(graph, directed=False)[1]


def _cross(first: Indices, second: Indices, shape: tuple[int, int], weights: Array | None) -> Any:
    """Return the sparse table of the rows' total weight in each pair of levels."""
    from scipy import sparse

    kind = np.int32 if len(first) < 2**31 else np.int64
    if (starts := _spells(first, second)) is not None:
        lengths = np.diff(starts, append=float(len(first)))
        totals = lengths if weights is None else np.add.reduceat(weights, starts)
        first, second = first[starts], second[starts]
    else:
        totals = np.ones(len(first)) if weights is None else weights.copy()
    if (first[1:] < first[:-1]).any():
        return sparse.csr_array((totals, (first.astype(kind), second.astype(kind))), shape)
    ends = np.r_[0, np.bincount(first).cumsum()].astype(kind)
    matrix = sparse.csr_array((totals, second.astype(kind), ends), shape)
    matrix.sum_duplicates()
    return matrix


class OtherFactors:
    """The matrix D2'M1 D2 = D2'D2 - L' diag(1 / sizes) L, with L = D1'D2."""

    def __init__(
        self, own: Any, links: Any, sizes: Array, parts: Sequence["OtherFactors"] = ()
    ) -> None:
        """`own` is D2'D2 and `links` is L. `parts` has the matrix of each of several factors."""
        self.links, self._own, self._parts = links, own, parts
        self._sizes, self._diagonal = sizes[:, None], own.diagonal()[:, None]
        # The multiplications needed to form the matrix, which also bounds its number of entries.
        self._pairs = np.square(np.diff(links.indptr), dtype=float).sum()
        levels, count = links.shape
        self._is_dense = count**2 <= links.nnz * min(1, _DENSE_WORK_PER_LINK / levels)
        self._is_written = self._is_dense or self._pairs <= 3 * links.nnz

    @classmethod
    def of(
        cls, largest: Grouping, others: Sequence[Grouping], weights: Array | None
    ) -> "OtherFactors":
        from scipy import sparse

        def cross(first: Grouping, second: Grouping) -> Any:
            return _cross(first[0], second[0], (len(first[1]), len(second[1])), weights)

        alone = [sparse.diags(sizes, format="csr", dtype=float) for _, sizes in others]
        parts = [
            cls(own, cross(largest, each), largest[1])
            for own, each in zip(alone, others, strict=True)
        ]
        if len(parts) == 1:
            return parts[0]
        blocks = [[own] * len(others) for own in alone]
        for i, j in combinations(range(len(others)), 2):
            blocks[i][j] = cross(others[i], others[j])
            blocks[j][i] = blocks[i][j].T
        own = sparse.bmat(blocks, format="csr")
        links = sparse.hstack([part.links for part in parts], format="csr")
        return cls(own, links, largest[1], parts)

    @cached_property
    def _matrix(self) -> Any:
        from scipy import sparse

        if not self._is_dense:
            # With one other factor, a group that meets only one of its levels contributes nothing.
            moves = np.flatnonzero(np.diff(self.links.indptr) > 1)
            links = self.links[moves]
            own = self._own if self._parts else sparse.diags(links.sum(axis=0))
            through = links.T @ (sparse.diags(1 / self._sizes[moves, 0]) @ links)
            return sparse.csr_matrix(own - through)
        matrix = self._own.toarray()
        step = max(_DENSE_CHUNK_VALUES // len(matrix), 256)
        for start in range(0, len(self._sizes), step):
            part = self.links[start : start + step].toarray()
            part *= self._sizes[start : start + step] ** -0.5
            matrix -= part.T @ part
        return matrix

    @cached_property
    def _connected(self) -> Any:
        """An indicator row for each set of one factor's levels that the largest factor connects."""
        from scipy import sparse
        from scipy.sparse.csgraph import connected_components

        if self._parts:
            return sparse.block_diag([part._connected for part in self._parts], format="csr")
        count = len(self._diagonal)
        if self._is_written:
            labels = connected_components(sparse.csr_matrix(self._matrix), directed=False)[1]
        else:
            through, levels = self.links.nonzero()
            labels = connected_levels(through, levels, count)
        return sparse.csr_array((np.ones(count), (labels, np.arange(count))))

    @cached_property
    def _shares(self) -> Any:
        """Each level's share in the weight of its connected set."""
        shares = self._connected.T.tocsr()
        shares.data = (self._diagonal / (shares @ (self._connected @ self._diagonal)))[:, 0]
        return shares

    def _attainable(self, residuals: Array) -> Array:
        """Remove the rounding error in each connected set's total, which no step could reduce."""
        return residuals - self._shares @ (self._connected @ residuals)

    def _times(self, vectors: Array) -> Array:
        if self._is_written:
            return self._matrix @ vectors
        return self._own @ vectors - self.links.T @ (self.links @ vectors / self._sizes)

    def solve(self, targets: Array, squares: Array) -> Array:
        """Solve for the coefficients, given each variable's sums by level and sum of squares."""
        quick = min(_QUICK_STEPS, MAX_STEPS)
        for make, steps in ((self._quick, quick), (self._thorough, MAX_STEPS)):
            preconditioner = make()
            limits = _TOLERANCE**2 * squares / preconditioner.understates
            if (solved := self._iterate(targets, limits, preconditioner.solve, steps)) is None:
                continue
            if preconditioner.is_exact:
                # Near rounding error, conjugate gradients are unstable, but a plain step is safe.
                solved += preconditioner.solve(self._attainable(targets - self._times(solved)))
            return solved
        raise EIVError(
            f"Demeaning by the fixed effects did not converge in {MAX_STEPS:,} steps, since few "
            "rows, or rows of little weight, connect their levels. Absorb fewer factors, or "
            "their interaction instead."
        )

    def _quick(self) -> _Preconditioner:
        """Choose a preconditioner. Factorise only if that costs less than the steps it saves."""
        if self._parts:
            return _block_diagonal([part._quick() for part in self._parts])
        if self._is_written and not self._is_dense and len(self._diagonal) > _QUICK_STEPS:
            work = min(_QUICK_STEPS * self._matrix.nnz, _MAX_FACTORISATION_WORK)
            return self._factorised(work) or self._by_diagonal()
        return self._by_diagonal()

    def _thorough(self) -> _Preconditioner:
        whole = self._factorised(_MAX_FACTORISATION_WORK)
        # Years link all firms, so the whole matrix fills in, but the firms' block stays sparse.
        if self._parts and not whole:
            return _block_diagonal([part._thorough() for part in self._parts])
        return whole or self._by_diagonal()

    def _by_diagonal(self) -> _Preconditioner:
        return _Preconditioner(
            lambda residuals: residuals / self._diagonal, len(self._diagonal), 1e6
        )

    def _iterate(
        self, targets: Array, limits: Array, precondition: Callable[[Array], Array], steps: int
    ) -> Array | None:
        """Run conjugate gradients on all columns at once, which scipy's solver cannot do."""
        solved, residuals = np.zeros_like(targets), self._attainable(targets)
        search = precondition(residuals)
        errors = np.einsum("ij,ij->j", residuals, search)
        for _ in with_progress(range(steps), "demeaning"):
            if not (active := errors > limits).any():
                break
            moved = self._times(search)
            step = np.divide(
                errors, np.einsum("ij,ij->j", search, moved), where=active, out=0 * errors
            )
            solved += step * search
            residuals = self._attainable(residuals - step * moved)
            better = precondition(residuals)
            previous, errors = errors, np.einsum("ij,ij->j", residuals, better)
            search = better + np.divide(errors, previous, where=active, out=0 * errors) * search
        return solved if (errors <= limits).all() else None

    def _factorised(self, max_work: float) -> _Preconditioner | None:
        """A sparse factorisation of the matrix, unless that would fill in too much."""
        from scipy import sparse
        from scipy.sparse.csgraph import reverse_cuthill_mckee
        from scipy.sparse.linalg import splu

        if self._pairs > 1e8 and not self._is_written:
            return None
        # The matrix is singular. The ridge only affects the preconditioner, not the solution.
        ridge = sparse.diags(1e-9 * self._diagonal[:, 0])
        matrix = sparse.csr_matrix(sparse.csr_matrix(self._matrix) + ridge)
        place = np.argsort(reverse_cuthill_mckee(matrix, symmetric_mode=True))
        widths = place - np.minimum.reduceat(place[matrix.indices], matrix.indptr[:-1])
        if np.square(widths, dtype=float).sum() > max_work:
            return None
        factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0)
        return _Preconditioner(factors.solve, len(place), 1)
