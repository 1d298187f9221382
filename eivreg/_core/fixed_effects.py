"""Fixed effects of any number of factors, which are solved for but never written out as columns.

With D1 the dummies of the largest factor, M1 its exact demeaning and D2 the other dummies, the
others' coefficients g solve (D2'M1 D2) g = D2'M1 x, and the residual is M1 (x - D2 g).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from eivreg._exceptions import EIVError
from eivreg._types import Array, Indices, Mask

MAX_STEPS = 20_000
# A well-connected panel needs fewer steps than this. For the others a factorisation may pay.
_QUICK_STEPS, _MOST_WORK = 100, 2e10
# The error that is left in a swept variable, relative to its size.
_TOLERANCE = 1e-10
_RUN = 32_768


def renumber(codes: Indices) -> Indices:
    """The same grouping, numbered from 0 without gaps."""
    is_used = np.bincount(codes) > 0
    return codes if is_used.all() else (is_used.cumsum() - 1)[codes]


def is_nested(inner: Any, outer: Any) -> bool:
    """Whether each level of `inner` lies within one of `outer`."""
    if inner is outer.base:
        return True
    holder = np.zeros(inner.max() + 1, outer.dtype)
    # The first rows usually show that it does not.
    for rows in (slice(_RUN), slice(None)):
        holder[inner[rows]] = outer[rows]
        if (holder[inner[rows]] != outer[rows]).any():
            return False
    return True


def _subtract(row: Array, by_level: Array, codes: Indices) -> None:
    """Run by run, since a temporary of full length would cost more than the subtraction."""
    by_level = np.ascontiguousarray(by_level)
    for start in range(0, len(row), _RUN):
        row[start : start + _RUN] -= by_level[codes[start : start + _RUN]]


def _count_components(larger: Indices, smaller: Indices) -> int:
    # If the rows of a few levels connect all levels of the other factor, so do all rows.
    few = np.flatnonzero(larger < 500)
    is_part = len(few) < len(larger) and smaller[few].max() == smaller.max()
    if is_part and not components([larger[few], smaller[few]]).any():
        return 1
    return int(components([larger, smaller]).max()) + 1


def without_singletons(factors: Sequence[Indices]) -> Mask | None:
    """The rows that remain when those alone in a level are dropped, again and again."""
    keep, left = None, list(factors)
    while len(left[0]):
        counts = [np.bincount(codes) for codes in left]
        flags = [
            (count == 1)[codes] for count, codes in zip(counts, left, strict=True) if 1 in count
        ]
        if not flags:
            break
        stays = ~np.logical_or.reduce(flags)
        keep = np.ones(len(stays), bool) if keep is None else keep
        keep[keep] = stays
        left = [codes[stays] for codes in left]
    return keep


def components(factors: Sequence[Indices]) -> Indices:
    """For the levels of each factor in turn, the set of levels that the rows connect it with."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    starts = np.cumsum([0, *(codes.max() + 1 for codes in factors)])
    others = np.concatenate(
        [codes + start for codes, start in zip(factors, starts, strict=False)][1:] or factors
    )
    first = np.tile(factors[0], len(others) // len(factors[0]))
    links = sparse.coo_array((np.ones(len(first), bool), (first, others)), (starts[-1],) * 2)
    return connected_components(links, directed=False)[1]


@dataclass(frozen=True, eq=False)
class FixedEffects:
    # For each factor, each row's level. Every level occurs.
    factors: tuple[Indices, ...]

    @cached_property
    def levels(self) -> list[int]:
        return [int(codes.max()) + 1 for codes in self.factors]

    @property
    def counted(self) -> int:
        """The number of effects as fixest counts them, which takes no notice of nesting."""
        return sum(self.levels) - len(self.levels) + 1

    @cached_property
    def _needed(self) -> list[int]:
        """The factors, largest first, less those that a finer one already spans."""
        needed: list[int] = []
        for j in np.argsort(self.levels, kind="stable")[::-1].tolist():
            if not any(is_nested(self.factors[i], self.factors[j]) for i in needed):
                needed.append(j)
        return needed

    @cached_property
    def rank(self) -> int:
        """Exact for two factors. Each further one is taken to repeat only the one most like it."""
        rank = self.levels[self._needed[0]]
        for position, j in enumerate(self._needed[1:], 1):
            pairs = ([self.factors[i], self.factors[j]] for i in self._needed[:position])
            rank += self.levels[j] - max(_count_components(*pair) for pair in pairs)
        return rank

    def nested_in(self, clusters: Sequence[Any]) -> int:
        return sum(
            count - 1
            for count, codes in zip(self.levels, self.factors, strict=True)
            if any(is_nested(codes, labels) for labels in clusters)
        )

    def sweep(self, values: Array, weights: Array | None) -> None:
        self.solve(values, weights)

    def solve(self, values: Array, weights: Array | None) -> list[Array]:
        """Sweep `values` in place, and give each factor's coefficients, one row for each level."""
        largest, *others = self._needed
        codes = self.factors[largest]
        sizes = np.bincount(codes, weights)
        found: list[Array] = [np.zeros((count, len(values))) for count in self.levels]

        def sums(by: Indices, row: Array) -> Any:
            return np.bincount(by, row if weights is None else row * weights)

        for j, row in enumerate(values):
            found[largest][:, j] = sums(codes, row) / sizes
            _subtract(row, found[largest][:, j], codes)
        if not others:
            return found
        squares = np.array([row @ (row if weights is None else row * weights) for row in values])
        # The means' rounding errors make the equations inconsistent, unless they are small beside
        # what is left of the variable.
        for j in np.flatnonzero(sizes @ np.square(found[largest]) > 10 * squares):
            _subtract(values[j], sums(codes, values[j]) / sizes, codes)
        system = _OtherFactors(codes, [self.factors[j] for j in others], sizes, weights)
        targets = np.array(
            [np.concatenate([sums(self.factors[j], row) for j in others]) for row in values]
        )
        solved = system.solve(targets.T, squares)
        moves = {largest: -(system.links @ solved) / sizes[:, None]}
        moves |= dict(zip(others, np.split(solved, system.starts[1:-1]), strict=True))
        for j, move in moves.items():
            found[j] += move
            for row, column in zip(values, move.T, strict=True):
                _subtract(row, column, self.factors[j])
        return found

    def leverage(self, weights: Array | None) -> tuple[Array, Array]:
        """Exact for the largest factor, and scaled so that the sum is right for all of them."""
        codes, count = self.factors[self._needed[0]], self.levels[self._needed[0]]
        scale = (len(codes) - self.rank) / max(len(codes) - count, 1)
        if weights is None:
            left = ((1 - 1 / np.bincount(codes)) * scale)[codes]
            return 1 - left, left
        sizes = np.bincount(codes, weights)
        own, spread = weights / sizes[codes], (np.bincount(codes, weights**2) / sizes**2)[codes]
        return 1 - (1 - own) * scale, (1 - 2 * own + spread) * scale

    def take(
        self, chosen: Indices, clusters: Indices | None, labels: Any
    ) -> tuple[Indices, "FixedEffects"]:
        factors = []
        for codes in self.factors:
            drawn = codes[chosen]
            if clusters is not None and is_nested(codes, labels):
                drawn = np.unique(clusters * (codes.max() + 1) + drawn, return_inverse=True)[1]
            factors.append(drawn)
        keep = without_singletons(factors)
        staying = np.arange(len(chosen)) if keep is None else np.flatnonzero(keep)
        if not len(staying):
            raise EIVError("Every row of the draw is alone in a level of an absorbed factor.")
        return staying, FixedEffects(tuple(renumber(codes[staying]) for codes in factors))


class _OtherFactors:
    """The matrix D2'M1 D2 = D2'D2 - L' diag(1 / sizes) L, with L = D1'D2."""

    def __init__(
        self, codes: Indices, others: Sequence[Indices], sizes: Any, weights: Array | None
    ) -> None:
        from scipy import sparse

        mass = np.ones(len(codes)) if weights is None else weights

        def cross(first: Indices, second: Indices) -> Any:
            if first is second:
                return sparse.diags(np.bincount(first, mass))
            return sparse.csr_array((mass, (first.astype(np.int32), second.astype(np.int32))))

        self.starts = np.cumsum([0, *(each.max() + 1 for each in others)])
        self.links = sparse.hstack([cross(codes, each) for each in others], format="csr")
        self._own = sparse.bmat([[cross(a, b) for b in others] for a in others], format="csr")
        self._sizes, self._diagonal = sizes[:, None], self._own.diagonal()[:, None]

    def _times(self, vectors: Array) -> Array:
        return self._own @ vectors - self.links.T @ (self.links @ vectors / self._sizes)

    def solve(self, targets: Array, squares: Array) -> Array:
        solved, limits = np.zeros_like(targets), _TOLERANCE**2 * squares

        def by_diagonal(residuals: Array) -> Array:
            return residuals / self._diagonal

        if self._iterate(solved, targets, limits / 1e4, by_diagonal, min(_QUICK_STEPS, MAX_STEPS)):
            return solved
        factorised = self._factorised()
        if self._iterate(
            solved,
            targets,
            limits / (1 if factorised else 1e4),
            factorised or by_diagonal,
            MAX_STEPS,
        ):
            return solved
        raise EIVError(
            f"Sweeping out the absorbed effects did not converge in {MAX_STEPS:,} steps, since few "
            "rows connect their levels. Absorb fewer factors, or their interaction instead."
        )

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

    def _factorised(self) -> Callable[[Array], Array] | None:
        """A sparse factorisation of the matrix, unless that would fill in too much."""
        from scipy import sparse
        from scipy.sparse.csgraph import reverse_cuthill_mckee
        from scipy.sparse.linalg import splu

        if np.square(np.diff(self.links.indptr), dtype=float).sum() > 1e8:
            return None
        through = self.links.T @ sparse.diags(1 / self._sizes[:, 0]) @ self.links
        # The matrix is singular, and the ridge only has to make a good preconditioner of it.
        matrix = sparse.csr_matrix(self._own - through + sparse.diags(1e-9 * self._diagonal[:, 0]))
        place = np.argsort(reverse_cuthill_mckee(matrix, symmetric_mode=True))
        widths = place - np.minimum.reduceat(place[matrix.indices], matrix.indptr[:-1])
        if np.square(widths, dtype=float).sum() > _MOST_WORK:
            return None
        return splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0).solve
