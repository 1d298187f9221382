"""The equations of the absorbed factors that are left once the largest is swept out."""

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
_MOST_WORK = 2e10
# The error that is left in a swept variable, relative to its size.
_TOLERANCE = 1e-9
# For each link, a dense product does this many multiplications in the time of a dozen steps.
_DENSE_WORK = 2000
_DENSE_VALUES = 200_000

# A factor's level in each row, and each level's total weight.
Grouping: TypeAlias = tuple[Indices, Array]


@dataclass(frozen=True)
class _Preconditioner:
    solve: Callable[[Array], Array]
    size: int
    # The allowance for its understating the squared error that is left.
    understates: float

    @property
    def is_exact(self) -> bool:
        return self.understates == 1


def _side_by_side(parts: Sequence[_Preconditioner]) -> _Preconditioner:
    ends = np.cumsum([part.size for part in parts])

    def solve(residuals: Array) -> Array:
        pieces = zip(parts, np.split(residuals, ends[:-1]), strict=True)
        return np.vstack([part.solve(piece) for part, piece in pieces])

    # A factorisation magnifies the rounding errors, which leaves no room for a wider allowance.
    return _Preconditioner(solve, ends[-1], max(min(part.understates for part in parts), 100))


def _spells(first: Indices, second: Indices) -> Indices | None:
    """Where the pair of levels changes, if it mostly stays, as in a worker's years at one firm."""
    is_new = np.r_[True, (first[1:] != first[:-1]) | (second[1:] != second[:-1])]
    return np.flatnonzero(is_new) if 2 * np.count_nonzero(is_new) < len(first) else None


def connected_levels(through: Indices, levels: Indices, count: int) -> Indices:
    """For each of `count` levels, the set of them that the other factor connects it with."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    if (starts := _spells(through, levels)) is not None:
        through, levels = through[starts], levels[starts]
    # Each level of the other factor joins all that it meets to one of them.
    hubs = np.empty(through.max() + 1, np.int32)
    hubs[through] = levels
    hubs = hubs.take(through)
    joins = np.flatnonzero(hubs != levels)
    graph = sparse.coo_array(
        (np.ones(len(joins), bool), (hubs[joins], levels[joins])), (count, count)
    )
    return connected_components(graph, directed=False)[1]


def _cross(first: Indices, second: Indices, shape: tuple[int, int], weights: Array | None) -> Any:
    """The weight of the rows in each pair of levels."""
    from scipy import sparse

    kind = np.int32 if len(first) < 2**31 else np.int64
    if (starts := _spells(first, second)) is not None:
        lengths = np.diff(starts, append=float(len(first)))
        mass = lengths if weights is None else np.add.reduceat(weights, starts)
        first, second = first[starts], second[starts]
    else:
        mass = np.ones(len(first)) if weights is None else weights.copy()
    if (first[1:] < first[:-1]).any():
        return sparse.csr_array((mass, (first.astype(kind), second.astype(kind))), shape)
    ends = np.r_[0, np.bincount(first).cumsum()].astype(kind)
    matrix = sparse.csr_array((mass, second.astype(kind), ends), shape)
    matrix.sum_duplicates()
    return matrix


class OtherFactors:
    """The matrix D2'M1 D2 = D2'D2 - L' diag(1 / sizes) L, with L = D1'D2."""

    def __init__(
        self, own: Any, links: Any, sizes: Array, parts: Sequence["OtherFactors"] = ()
    ) -> None:
        """With several factors, the `parts` are the matrices of each alone."""
        self.links, self._own, self._parts = links, own, parts
        self._sizes, self._diagonal = sizes[:, None], own.diagonal()[:, None]
        # The multiplications that writing the matrix out takes. It has no more entries than that.
        self._pairs = np.square(np.diff(links.indptr), dtype=float).sum()
        levels, count = links.shape
        self._is_dense = count**2 <= links.nnz * min(1, _DENSE_WORK / levels)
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
            # Under one other factor, a level that meets just one of its levels adds nothing.
            moves = np.flatnonzero(np.diff(self.links.indptr) > 1)
            links = self.links[moves]
            own = self._own if self._parts else sparse.diags(links.sum(axis=0))
            through = links.T @ (sparse.diags(1 / self._sizes[moves, 0]) @ links)
            return sparse.csr_matrix(own - through)
        matrix = self._own.toarray()
        step = max(_DENSE_VALUES // len(matrix), 256)
        for start in range(0, len(self._sizes), step):
            part = self.links[start : start + step].toarray()
            part *= self._sizes[start : start + step] ** -0.5
            matrix -= part.T @ part
        return matrix

    @cached_property
    def _connected(self) -> Any:
        """A row for each set of one factor's levels that the largest factor connects."""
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
        """Without what rounding adds to a connected set's total, which no step could remove."""
        return residuals - self._shares @ (self._connected @ residuals)

    def _times(self, vectors: Array) -> Array:
        if self._is_written:
            return self._matrix @ vectors
        return self._own @ vectors - self.links.T @ (self.links @ vectors / self._sizes)

    def solve(self, targets: Array, squares: Array) -> Array:
        """The coefficients, given each variable's sums by level and its sum of squares."""
        quick = min(_QUICK_STEPS, MAX_STEPS)
        for make, steps in ((self._quick, quick), (self._thorough, MAX_STEPS)):
            near = make()
            limits = _TOLERANCE**2 * squares / near.understates
            if (solved := self._iterate(targets, limits, near.solve, steps)) is None:
                continue
            if near.is_exact:
                # Near the rounding errors conjugate gradients go astray, but a plain step is safe.
                solved += near.solve(self._attainable(targets - self._times(solved)))
            return solved
        raise EIVError(
            f"Sweeping out the absorbed effects did not converge in {MAX_STEPS:,} steps, since few "
            "rows, or rows of little weight, connect their levels. Absorb fewer factors, or "
            "their interaction instead."
        )

    def _quick(self) -> _Preconditioner:
        """A factorisation only where it costs less than the steps that it may save."""
        if self._parts:
            return _side_by_side([part._quick() for part in self._parts])
        if self._is_written and not self._is_dense and len(self._diagonal) > _QUICK_STEPS:
            work = min(_QUICK_STEPS * self._matrix.nnz, _MOST_WORK)
            return self._factorised(work) or self._by_diagonal()
        return self._by_diagonal()

    def _thorough(self) -> _Preconditioner:
        whole = self._factorised(_MOST_WORK)
        # Years link all firms, which fills the whole matrix in but leaves the firms' own sparse.
        if self._parts and not whole:
            return _side_by_side([part._thorough() for part in self._parts])
        return whole or self._by_diagonal()

    def _by_diagonal(self) -> _Preconditioner:
        return _Preconditioner(
            lambda residuals: residuals / self._diagonal, len(self._diagonal), 1e6
        )

    def _iterate(
        self, targets: Array, limits: Array, precondition: Callable[[Array], Array], steps: int
    ) -> Array | None:
        """Conjugate gradients on all columns at once, which scipy's cannot do."""
        solved, residuals = np.zeros_like(targets), self._attainable(targets)
        search = precondition(residuals)
        errors = np.einsum("ij,ij->j", residuals, search)
        for _ in with_progress(range(steps), "sweeping"):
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

    def _factorised(self, most_work: float) -> _Preconditioner | None:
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
        factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0)
        return _Preconditioner(factors.solve, len(place), 1)
