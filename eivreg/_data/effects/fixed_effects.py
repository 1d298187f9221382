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

_RUN = 8192
_FEW = 500
_ROUNDS = 20


def renumber(codes: Indices) -> Indices:
    """The same grouping, numbered from 0 without gaps."""
    is_used = np.bincount(codes) > 0
    return codes if is_used.all() else (is_used.cumsum() - 1)[codes]


def is_nested(inner: Indices, outer: Labels) -> bool:
    """Whether each level of `inner` lies within one of `outer`."""
    if inner.ctypes.data == outer.ctypes.data and inner.strides == outer.strides:
        return True
    # The first rows usually show that it does not.
    for rows in (slice(4 * _RUN), slice(None)):
        holder = np.zeros(inner[rows].max() + 1, outer.dtype)
        holder[inner[rows]] = outer[rows]
        if (holder[inner[rows]] != outer[rows]).any():
            return False
    return True


def _subtract(values: Array, moves: Sequence[tuple[Indices, Array]]) -> None:
    """Take off each row's coefficients, which lie side by side so that one look-up finds all."""
    # `take` would copy any other layout in each run.
    moves = [(codes, np.ascontiguousarray(by_level)) for codes, by_level in moves]
    for start in range(0, values.shape[1], _RUN):
        run = slice(start, start + _RUN)
        for codes, by_level in moves:
            values[:, run] -= by_level.take(codes[run], axis=0).T


def _count_components(larger: Indices, smaller: Indices) -> int:
    count = int(smaller.max()) + 1
    # If the rows of a few levels connect all levels of the other factor, so do all rows.
    if count <= _FEW and larger.max() >= _FEW:
        few = np.flatnonzero(larger < _FEW)
        if not connected_levels(larger[few], smaller[few], count).any():
            return 1
    return int(connected_levels(larger, smaller, count).max()) + 1


def without_singletons(factors: Sequence[Indices]) -> Mask | None:
    """The rows that remain when those alone in a level are dropped, again and again."""
    keep, left = None, list(factors)
    for turn in itertools.count():
        counts = [np.bincount(codes) for codes in left]
        flags = [
            (count == 1)[codes] for count, codes in zip(counts, left, strict=True) if 1 in count
        ]
        if not flags:
            break
        stays = ~np.logical_or.reduce(flags) if turn < _ROUNDS else _unravelled(left, counts)
        keep = np.ones(len(stays), bool) if keep is None else keep
        keep[keep] = stays
        left = [codes[stays] for codes in left]
    return keep


def _unravelled(factors: Sequence[Indices], counts: Sequence[Indices]) -> Mask:
    """The same row by row, for a chain that would lose only its ends in each round.

    The sum of the row numbers in a level that has one row left is that row.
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
    """For the levels of each factor in turn, the set of levels that the rows connect it with."""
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
    """Stands for an array with each row's level's value, of which only parts are ever read."""

    values: Array
    codes: Indices

    def __getitem__(self, rows: slice | Indices) -> Array:
        return self.values.take(self.codes[rows])


@dataclass(frozen=True, eq=False)
class _Deferred:
    """Stands for an array that is costly, and that many fits never read."""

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
    # Gives a key for each row's combination of levels that depends on their labels alone.
    cell_keys: Callable[[], Labels] | None = None
    # For results stored in formats 1 and 2.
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

    def nested_in(self, clusters: Sequence[Labels]) -> int:
        return sum(
            count - 1
            for count, codes in zip(self.levels, self.factors, strict=True)
            if any(is_nested(codes, labels) for labels in clusters)
        )

    def demean(self, values: Array, weights: Array | None) -> None:
        self.solve(values, weights)

    def solve(self, values: Array, weights: Array | None) -> list[Array]:
        """Sweep `values` in place, and give each factor's coefficients, one row for each level."""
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
        # The means' rounding errors make the equations inconsistent, unless they are small beside
        # what is left of the variable. Where they are not, the means come off first.
        for j in np.flatnonzero(between > 10 * squares).tolist():
            own = slice(j, j + 1)
            _subtract(values[own], [(codes, means[:, own])])
            found[largest][:, j], squares[j] = means[:, j], values[j] @ weighted(values[j])
            means[:, own] = sums(largest, values[own]) / sizes[:, None]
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
        own = 1 / self._sizes(self._needed[0], None)
        return _ByLevel(own, codes), _ByLevel(1 - own, codes)

    def _leverage_of_several(
        self, codes: Indices, others: list[Indices], weights: Array | None
    ) -> tuple[PerRowValues, PerRowValues]:
        def demeaner(rows: Indices) -> Callable[[Array, Array], None]:
            return FixedEffects(tuple(each[rows] for each in (codes, *others))).demean

        def solver(mass: Array) -> leverage.Exact | leverage.Probed:
            if sum(self.levels[j] for j in self._needed[1:]) <= leverage.MOST_EXACT:
                return leverage.Exact(codes, others, mass)
            return leverage.Probed(codes, (self.cell_keys or self._cells)(), demeaner, mass)

        def whole() -> Array:
            mass = np.ones(len(codes)) if weights is None else weights
            own, total = leverage.of_one_factor(codes, mass)[0], self.rank - (codes.max() + 1)
            return own + leverage.with_total(solver(mass).added_leverage(), 1 - own, total)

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
