"""Counting a variable's distinct values, as far as three."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from eivreg._core.blocks import Block, MemoryRows, Rows, all_at_once
from eivreg._core.tally import Tally

_FIRST_ROWS = 16


@dataclass(frozen=True)
class _Seen:
    values: frozenset[float]

    def __add__(self, other: "_Seen") -> "_Seen":
        return self if len(self.values) > 2 else _Seen(self.values | other.values)


def _distinct(variables: list[int], block: Block) -> tuple[_Seen, ...]:
    return tuple(_Seen(frozenset(np.unique(row)[:3].tolist())) for row in block.values()[variables])


def _seen(variables: list[int], rows: MemoryRows) -> tuple[_Seen, ...]:
    rows, count = rows.before or rows, min(rows.nobs, _FIRST_ROWS)
    first = Block(rows, slice(0, count), count).values()[variables]
    seen = tuple(_Seen(frozenset(row)) for row in first.tolist())
    is_enough = min(len(each.values) for each in seen) >= 3
    return seen if is_enough else rows.sum(partial(_distinct, variables))


def count_distinct(rows: Rows, variables: Sequence[int]) -> Tally[list[int]]:
    term = all_at_once(partial(_seen, list(variables)))
    return Tally(rows, term, lambda seen: [min(len(each.values), 3) for each in seen])
