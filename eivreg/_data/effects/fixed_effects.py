"""Fixed effects of any number of factors, which are solved for but never written out as columns.

With D1 the dummies of the largest factor, M1 its exact demeaning and D2 the other dummies, the
others' coefficients g solve (D2'M1 D2) g = D2'M1 x, and the residual is M1 (x - D2 g).
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from eivreg._data.effects import leverage
from eivreg._data.effects.other_factors import OtherFactors, connected_levels
from eivreg._data.rows.blocks import PerRowValues
from eivreg._exceptions import EIVError
from eivreg._types import Array, Indices, Labels, Mask

_CHUNK_ROWS = 8192  # rows processed at a time, to stay in the cache
_QUICK_TEST_LEVELS = 500  # levels examined in the quick test of whether two factors are connected
_MAX_SINGLETON_ROUNDS = 20  # vectorised rounds of dropping singletons, before going row by row


def renumber(codes: Indices) -> Indices:
    """The same grouping, numbered from 0 without gaps."""
    is_used = np.bincount(codes) > 0
    return codes if is_used.all() else (is_used.cumsum() - 1)[codes]


def is_nested(inner: Indices, outer: Labels) -> bool:
    """Whether each level of `inner` lies within one of `outer`."""
    if inner.ctypes.data == outer.ctypes.data and inner.strides == outer.strides:
        return True
    # If the factor is not nested, the first rows usually show it.
    for rows in (slice(4 * _CHUNK_ROWS), slice(None)):
        holder = np.zeros(inner[rows].max() + 1, outer.dtype)
        holder[inner[rows]] = outer[rows]
        if (holder[inner[rows]] != outer[rows]).any():
            return False
    return True


def _subtract(values: Array, moves: Sequence[tuple[Indices, Array]]) -> None:
    """Subtract each row's fixed effects in place. One look-up finds them for all variables."""
    # `take` would copy an array that is not contiguous once for every chunk.
    moves = [(codes, np.ascontiguousarray(by_level)) for codes, by_level in moves]
    for start in range(0, values.shape[1], _CHUNK_ROWS):
        run = slice(start, start + _CHUNK_ROWS)
        for codes, by_level in moves:
            values[:, run] -= by_level.take(codes[run], axis=0).T


def _count_components(larger: Indices, smaller: Indices) -> int:
    count = int(smaller.max()) + 1
    # If the rows of a few levels connect all levels of the other factor, so do all rows.
    if count <= _QUICK_TEST_LEVELS and larger.max() >= _QUICK_TEST_LEVELS:
        few = np.flatnonzero(larger < _QUICK_TEST_LEVELS)
        if not connected_levels(larger[few], smaller[few], count).any():
            return 1
    return int(connected_levels(larger, smaller, count).max()) + 1


def without_singletons(factors: Sequence[Indices]) -> Mask | None:
    """Drop singletons repeatedly. Return a mask of the remaining rows, or None if all remain."""
    keep, left = None, list(factors)
    for turn in itertools.count():
        counts = [np.bincount(codes) for codes in left]
        flags = [
            (count == 1)[codes] for count, codes in zip(counts, left, strict=True) if 1 in count
        ]
        if not flags:
            break
        stays = (
            ~np.logical_or.reduce(flags)
            if turn < _MAX_SINGLETON_ROUNDS
            else _peel_singletons(left, counts)
        )
        keep = np.ones(len(stays), bool) if keep is None else keep
        keep[keep] = stays
        left = [codes[stays] for codes in left]
    return keep


def _peel_singletons(factors: Sequence[Indices], counts: Sequence[Indices]) -> Mask:
    """Drop singletons one at a time, for a chain that would lose only its ends in each round.

    When a level has one row left, the sum of its row numbers identifies that row.
    """
    starts, size = np.cumsum([0, *map(len, counts)]), len(factors[0])
    levels = np.column_stack(factors) + starts[:-1]
    left, totals = np.concatenate(counts), np.zeros(starts[-1], np.int64)
    np.add.at(totals, levels, np.arange(size)[:, None])
    pending, stays = np.flatnonzero(left == 1).tolist(), np.ones(size, bool)
    remaining, sums = left.tolist(), totals.tolist()
    while pending:
        if remaining[level := pending.pop()] == 1:
            stays[row := sums[level]] = False
            for each in levels[row].tolist():
                remaining[each] -= 1
                sums[each] -= row
                if remaining[each] == 1:
                    pending.append(each)
    return stays


def components(factors: Sequence[Indices]) -> Indices:
    """Label the connected component of every level, for each factor in turn."""
    first, *others = factors
    found = np.arange(first.max() + 1)
    if not others:
        return found
    starts = np.cumsum([0, *(codes.max() + 1 for codes in others)])
    levels = np.concatenate([codes + start for codes, start in zip(others, starts, strict=False)])
    of_others = connected_levels(np.tile(first, len(others)), levels, starts[-1])
    found[first] = of_others[others[0]]
    return np.concatenate([found, of_others])


@dataclass(frozen=True, eq=False)
class _ByLevel:
    """A lazy array of the value of each row's level. Only the requested rows are looked up."""

    values: Array
    codes: Indices

    def __getitem__(self, rows: slice | Indices) -> Array:
        return self.values.take(self.codes[rows])


@dataclass(frozen=True, eq=False)
class _Deferred:
    """An array that is computed on first use, because it is costly and many fits never read it."""

    compute: Callable[[], Array]

    @cached_property
    def _values(self) -> Array:
        return self.compute()

    def __getitem__(self, rows: slice | Indices) -> Array:
        return self._values[rows]


@dataclass(frozen=True, eq=False)
class FixedEffects:
    # For each factor, each row's level. Every level occurs.
    factors: tuple[Indices, ...]
    # Returns a key for each row's combination of levels, which depends only on their labels.
    cell_keys: Callable[[], Labels] | None = None
    # Whether to approximate the leverages, as results stored in formats 1 and 2 did.
    rough_leverage: bool = False

    @cached_property
    def _counts(self) -> list[Indices]:
        return [np.bincount(codes) for codes in self.factors]

    @property
    def levels(self) -> list[int]:
        return [len(counts) for counts in self._counts]

    def _sizes(self, j: int, weights: Array | None) -> Array:
        sizes = self._counts[j] if weights is None else np.bincount(self.factors[j], weights)
        return sizes.astype(float, copy=False)

    @property
    def counted(self) -> int:
        """The number of fixed effects as fixest counts them, which ignores nesting."""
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
        """The rank of the dummies, which is exact for up to two factors.

        Each further factor is assumed to be redundant only with the one that it overlaps most.
        """
        rank = self.levels[self._needed[0]]
        for position, j in enumerate(self._needed[1:], 1):
            pairs = ([self.factors[i], self.factors[j]] for i in self._needed[:position])
            rank += self.levels[j] - max(_count_components(*pair) for pair in pairs)
        return rank

    def nested_in(self, clusters: Sequence[Labels]) -> int:
        return sum(
            count - 1
            for count, codes in zip(self.levels, self.factors, strict=True)
            if any(is_nested(codes, labels) for labels in clusters)
        )

    def demean(self, values: Array, weights: Array | None) -> None:
        self.solve(values, weights)

    def solve(self, values: Array, weights: Array | None) -> list[Array]:
        """Demean `values` in place, and return each factor's coefficients, one row per level."""
        largest, *others = self._needed
        codes, sizes = self.factors[largest], self._sizes(largest, weights)
        found: list[Array] = [np.zeros((count, len(values))) for count in self.levels]

        def weighted(row: Array) -> Array:
            return row if weights is None else row * weights

        def sums(by: int, chosen: Array) -> Array:
            totals = np.empty((self.levels[by], len(chosen)))
            for column, row in zip(totals.T, chosen, strict=True):
                column[:] = np.bincount(self.factors[by], weighted(row))
            return totals

        means = sums(largest, values)
        means /= sizes[:, None]
        if not others:
            _subtract(values, [(codes, means)])
            found[largest] = means
            return found
        between = np.einsum("l,lv,lv->v", sizes, means, means)
        squares = np.array([row @ weighted(row) for row in values]) - between
        # Rounding errors in the group means make the equations inconsistent, unless they are small
        # relative to the within variation. Where they are not, subtract the means first.
        for j in np.flatnonzero(between > 10 * squares).tolist():
            variable = slice(j, j + 1)
            _subtract(values[variable], [(codes, means[:, variable])])
            found[largest][:, j], squares[j] = means[:, j], values[j] @ weighted(values[j])
            means[:, variable] = sums(largest, values[variable]) / sizes[:, None]
        system = OtherFactors.of(
            (codes, sizes), [(self.factors[j], self._sizes(j, weights)) for j in others], weights
        )
        targets = np.vstack([sums(j, values) for j in others])
        solved = system.solve(targets - system.links.T @ means, squares)
        explained = system.links @ solved
        explained /= sizes[:, None]
        means -= explained
        ends = np.cumsum([self.levels[j] for j in others])
        moves = {largest: means, **dict(zip(others, np.split(solved, ends[:-1]), strict=True))}
        _subtract(values, [(self.factors[j], move) for j, move in moves.items()])
        for j, move in moves.items():
            found[j] = np.add(move, found[j], out=move)
        return found

    def leverage(self, weights: Array | None) -> tuple[PerRowValues, PerRowValues]:
        codes, *others = (self.factors[j] for j in self._needed)
        if others and self.rough_leverage:
            return leverage.rough(
                codes, np.ones(len(codes)) if weights is None else weights, self.rank
            )
        if others:
            return self._leverage_of_several(codes, others, weights)
        if weights is not None:
            return leverage.of_one_factor(codes, weights)
        leverages = 1 / self._sizes(self._needed[0], None)
        return _ByLevel(leverages, codes), _ByLevel(1 - leverages, codes)

    def _leverage_of_several(
        self, codes: Indices, others: list[Indices], weights: Array | None
    ) -> tuple[PerRowValues, PerRowValues]:
        def demeaner(rows: Indices) -> Callable[[Array, Array], None]:
            return FixedEffects(tuple(each[rows] for each in (codes, *others))).demean

        def solver(row_weights: Array) -> leverage.Exact | leverage.Probed:
            if sum(self.levels[j] for j in self._needed[1:]) <= leverage.MAX_EXACT_LEVELS:
                return leverage.Exact(codes, others, row_weights)
            return leverage.Probed(codes, (self.cell_keys or self._cells)(), demeaner, row_weights)

        def whole() -> Array:
            row_weights = np.ones(len(codes)) if weights is None else weights
            of_largest = leverage.of_one_factor(codes, row_weights)[0]
            total = self.rank - (codes.max() + 1)
            added = solver(row_weights).added_leverage()
            return of_largest + leverage.with_total(added, 1 - of_largest, total)

        def left() -> Array:
            if weights is None:
                return 1 - found[:]
            added = found[:] - leverage.of_one_factor(codes, weights)[0]
            return solver(weights).left_under_weights(added)

        found = _Deferred(whole)
        return found, _Deferred(left)

    def _cells(self) -> Labels:
        keys = np.zeros(len(self.factors[0]), np.uint64)
        for codes in self.factors:
            keys = pd.util.hash_array(keys) ^ codes.astype(np.uint64)
        return keys

    def take(
        self, chosen: Indices, clusters: Indices | None, labels: Labels | None
    ) -> tuple[Indices, "FixedEffects"]:
        factors = []
        for codes in self.factors:
            drawn = codes[chosen]
            if clusters is not None and labels is not None and is_nested(codes, labels):
                drawn = np.unique(clusters * (codes.max() + 1) + drawn, return_inverse=True)[1]
            factors.append(drawn)
        keep = without_singletons(factors)
        staying = np.arange(len(chosen)) if keep is None else np.flatnonzero(keep)
        if not len(staying):
            raise EIVError("Every row of the draw is alone in a level of an absorbed factor.")
        return staying, FixedEffects(tuple(renumber(codes[staying]) for codes in factors))
