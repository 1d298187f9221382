"""Counting a variable's distinct values, up to three."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from eivreg._data.rows.blocks import Block, MemoryRows, Rows, all_at_once
from eivreg._data.rows.tally import Tally

_FIRST_ROWS = 16  # rows to try first, which usually show three values already


@dataclass(frozen=True)
class Seen:
    values: frozenset[float]

    @property
    def count(self) -> int:
        return min(len(self.values), 3)

    def __add__(self, other: "Seen") -> "Seen":
        return self if len(self.values) > 2 else Seen(self.values | other.values)


def _distinct(variables: list[int], block: Block) -> tuple[Seen, ...]:
    return tuple(Seen(frozenset(np.unique(row)[:3].tolist())) for row in block.values()[variables])


def seen_in(variables: list[int], rows: MemoryRows) -> tuple[Seen, ...]:
    rows, count = rows.before or rows, min(rows.nobs, _FIRST_ROWS)
    first = Block(rows, slice(0, count), count).values()[variables]
    seen = tuple(Seen(frozenset(row)) for row in first.tolist())
    is_enough = all(each.count == 3 for each in seen)
    return seen if is_enough else rows.sum(partial(_distinct, variables))


def count_distinct(rows: Rows, variables: Sequence[int]) -> Tally[list[int]]:
    known = rows.known.distinct if rows.known else {}
    if set(variables) <= set(known):
        return Tally.without_pass(lambda: [known[variable] for variable in variables])
    term = all_at_once(partial(seen_in, list(variables)))
    return Tally(rows, term, lambda seen: [each.count for each in seen])
