"""Error covariances of the columns built from a misclassified variable, computed on demand.

Each column is a multiplier s for each row, times a value d for each true class. With R the
misclassification matrix and a = R^-1 d, the column's unbiased surrogate in a row recorded as c is s
a[c]. The error covariance of two such columns is estimated by s s' (a a' - R^-1 (d d'))[c].
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from eivreg._data.rows.blocks import Block
from eivreg._types import Array, Indices


@dataclass(frozen=True)
class Group:
    """The columns that share one multiplier s."""

    positions: Indices
    # s: a number, or the name of an extra of the rows.
    multiplier: float | str
    # The values d, with one row for each true class.
    true: Array


@dataclass(frozen=True)
class ClassErrors:
    """The error covariances due to one misclassified variable. `inverse` is R^-1."""

    recorded: str
    inverse: Array
    groups: Sequence[Group]

    @cached_property
    def surrogates(self) -> list[Array]:
        return [self.inverse @ group.true for group in self.groups]

    def in_units(self, units: Array) -> "ClassErrors":
        groups = [replace(g, true=g.true / units[g.positions]) for g in self.groups]
        return replace(self, groups=groups)

    def _multipliers(self, block: Block) -> list[Array | float]:
        named = (group.multiplier for group in self.groups)
        return [block.extra(each) if isinstance(each, str) else each for each in named]

    def add_times(self, product: Array, vector: Array, block: Block) -> None:
        """Add each row's error covariance matrix times `vector` to `product`."""
        classes = block.extra(self.recorded)
        parts = list(zip(self.groups, self.surrogates, self._multipliers(block), strict=True))
        for other, theirs, second in parts:
            part = vector[other.positions]
            for group, ours, first in parts:
                table = ours * (theirs @ part)[:, None]
                table -= self.inverse @ (group.true * (other.true @ part)[:, None])
                product[group.positions] += table.T[:, classes] * (first * second)

    def add_total(self, total: Array, weights: Array, block: Block) -> None:
        """Add the weighted sum of the rows' error covariance matrices to `total`."""
        classes = block.extra(self.recorded)
        parts = list(zip(self.groups, self.surrogates, self._multipliers(block), strict=True))
        for other, theirs, second in parts:
            for group, ours, first in parts:
                by_class = np.bincount(classes, weights * first * second, len(self.inverse))
                total[np.ix_(group.positions, other.positions)] += (ours.T * by_class) @ theirs - (
                    group.true.T * (by_class @ self.inverse)
                ) @ other.true
