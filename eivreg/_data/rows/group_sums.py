"""Sums of rows by group, that can be added over blocks and partitions."""

import numpy as np
import pandas as pd

from eivreg._types import Array, Indices, Labels


class KeyedSums:
    """Sums by group, for any 64-bit keys. Parts are merged only when they have doubled in size."""

    def __init__(self, parts: list[tuple[Labels, Array]], merged: int) -> None:
        self._parts, self._merged = parts, merged

    @classmethod
    def of(cls, keys: Labels, values: Array) -> "KeyedSums":
        codes, distinct = pd.factorize(keys)
        sums = np.array([np.bincount(codes, row, len(distinct)) for row in values], float)
        return cls([(distinct, sums)], len(distinct))

    def __add__(self, other: "KeyedSums") -> "KeyedSums":
        both = KeyedSums(self._parts + other._parts, max(self._merged, other._merged))
        size = sum(len(keys) for keys, _ in both._parts)
        return both._merge() if size > 2 * both._merged + 10_000 else both

    def _merge(self) -> "KeyedSums":
        keys, sums = zip(*self._parts, strict=True)
        return self.of(np.concatenate(keys), np.concatenate(sums, axis=1))

    def result(self) -> tuple[Labels, Array]:
        """The keys, and one column of sums for each."""
        return (self._merge() if len(self._parts) > 1 else self)._parts[0]


class Groups:
    """Rows in memory, in groups that are numbered from 0. All sums of a pass share one of these."""

    def __init__(self, codes: Labels) -> None:
        self.codes = codes.view(np.int64)
        self.is_used = np.bincount(self.codes) > 0
        self._last: tuple[slice, tuple[Indices, slice | Indices] | None] | None = None

    def runs(self, span: slice) -> tuple[Indices, slice | Indices] | None:
        """If these rows are sorted by group, return where each group starts, and its number."""
        if self._last is None or self._last[0] != span:
            codes, found = self.codes[span], None
            if (codes[1:] >= codes[:-1]).all():
                starts = np.concatenate([[0], np.flatnonzero(codes[1:] != codes[:-1]) + 1])
                has_gaps = codes[-1] - codes[0] >= len(starts)
                found = starts, codes[starts] if has_gaps else slice(codes[0], codes[-1] + 1)
            self._last = span, found
        return self._last[1]


class NumberedSums:
    """Sums by group, for numbered `Groups`. Each block is added in place."""

    def __init__(self, groups: Groups) -> None:
        self._groups = groups
        self._sums: Array = np.zeros((0, 0))
        self._waiting: list[tuple[Indices, Array]] = []

    def add(self, span: slice, values: Array) -> None:
        count = len(self._groups.is_used)
        if not len(self._sums):
            self._sums = np.zeros((len(values), count))
        if runs := self._groups.runs(span):
            self._sums[:, runs[1]] += np.add.reduceat(values, runs[0], axis=1)
            return
        # Wait for as many rows as groups, then add one variable at a time, to stay in the cache.
        self._waiting.append((self._groups.codes[span], values.copy()))
        if len(self._waiting) * values.shape[1] >= count:
            self._catch_up()

    def _catch_up(self) -> None:
        for row, total in enumerate(self._sums):
            for codes, values in self._waiting:
                np.add.at(total, codes, values[row])
        self._waiting.clear()

    def result(self) -> Array:
        self._catch_up()
        is_used = self._groups.is_used
        return self._sums if is_used.all() else self._sums[:, is_used]
