"""Sums of rows by group, that can be added over blocks and partitions."""

import numpy as np
import pandas as pd

from eivreg._types import Array, Labels


class KeyedSums:
    """For groups with any 64-bit keys. Parts are merged only when they have doubled in size."""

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


class NumberedSums:
    """For groups in memory that are numbered from 0. Each block is added in place."""

    def __init__(self, codes: Labels) -> None:
        self._is_used = np.bincount(codes.view(np.int64)) > 0
        self._sums: Array = np.zeros((0, 0))
        self._waiting: list[tuple[Labels, Array]] = []

    def add(self, codes: Labels, values: Array) -> None:
        codes = codes.view(np.int64)
        if not len(self._sums):
            self._sums = np.zeros((len(values), len(self._is_used)))
        steps = np.diff(codes, prepend=-1)
        if steps.min() >= 0:
            starts = np.flatnonzero(steps)
            where = (
                codes[starts] if steps[1:].max(initial=0) > 1 else slice(codes[0], codes[-1] + 1)
            )
            self._sums[:, where] += np.add.reduceat(values, starts, axis=1)
            return
        # With as many rows as groups at hand, one row of sums at a time stays in the cache.
        self._waiting.append((codes, values.copy()))
        if len(self._waiting) * len(codes) >= len(self._is_used):
            self._catch_up()

    def _catch_up(self) -> None:
        for row, total in enumerate(self._sums):
            for codes, values in self._waiting:
                np.add.at(total, codes, values[row])
        self._waiting.clear()

    def result(self) -> Array:
        self._catch_up()
        return self._sums if self._is_used.all() else self._sums[:, self._is_used]
