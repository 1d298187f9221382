"""Sums over rows that have not been taken yet, so that several can share one pass."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, TypeVar

from eivreg._data.rows.blocks import Block, Rows

T = TypeVar("T", covariant=True)
U = TypeVar("U")


@dataclass(frozen=True)
class Tally(Generic[T]):
    """A deferred sum: `term` is each block's contribution, and `finish` processes the total."""

    rows: Rows | None
    term: Callable[[Block], Any] | None
    finish: Callable[[Any], T]

    @staticmethod
    def without_pass(compute: Callable[[], U]) -> "Tally[U]":
        return Tally(None, None, lambda _: compute())

    @staticmethod
    def of_all(tallies: Sequence["Tally[U]"]) -> "Tally[list[U]]":
        """Combine several tallies, which must be over the same rows or need no pass."""
        summed = [each for each in tallies if each.term is not None]

        def finish(totals: Any) -> list[U]:
            left = iter(totals or ())
            return [each.finish(None if each.term is None else next(left)) for each in tallies]

        if not summed:
            return Tally(None, None, finish)
        return Tally(summed[0].rows, partial(_terms, [each.term for each in summed]), finish)

    def then(self, step: Callable[[T], U]) -> "Tally[U]":
        return Tally(self.rows, self.term, lambda total: step(self.finish(total)))

    def beside(self, other: "Tally[U]") -> "Tally[tuple[T, U]]":
        both: list[Tally[Any]] = [self, other]
        return Tally.of_all(both).then(lambda found: (found[0], found[1]))

    def take(self) -> T:
        return together([self])[0]()


def _terms(terms: Sequence[Any], block: Block) -> tuple[Any, ...]:
    return tuple(term(block) for term in terms)


def together(tallies: Sequence[Tally[Any]]) -> list[Callable[[], Any]]:
    """Take the sums, in one pass for each set of rows. Return a function to finish each tally."""
    totals: dict[int, Any] = {}
    for rows in dict.fromkeys(tally.rows for tally in tallies if tally.rows is not None):
        chosen = [i for i, tally in enumerate(tallies) if tally.rows is rows]
        sums = rows.sum(partial(_terms, [tallies[i].term for i in chosen]))
        totals.update(zip(chosen, sums, strict=True))
    return [partial(tally.finish, totals.get(i)) for i, tally in enumerate(tallies)]
