"""Finding values that recur within a panel's units, which is how shared errors show."""

from collections.abc import Iterator

import numpy as np

from eivreg._data.effects.demeaning import before_demeaning
from eivreg._data.effects.fixed_effects import FixedEffects
from eivreg._engine.solution import Solution
from eivreg._types import Array, Indices, Mask

# Knuth's multiplier, which spreads the bits of a value over the top of the product.
_SPREAD = np.uint64(0x9E3779B97F4A7C15)


def numeric_columns(solution: Solution) -> dict[int, Array]:
    """Each variable that is one column of numbers, exactly as the data have it."""
    rows = before_demeaning(solution.problem.rows.in_memory("Comparing rows with each other"))
    found, variable = {}, 1
    for columns in rows.columns:
        if columns.width == 1 and all(contrast is None for _, contrast in columns.parts):
            values = columns.read(slice(None) if rows.positions is None else rows.positions)
            found[variable] = np.ascontiguousarray(values, float).ravel()
        variable += columns.width
    return found


def is_stated_exact(solution: Solution, variable: int) -> bool:
    """Whether the user gave this mismeasured regressor an error of 0."""
    estimate, layout = solution.estimate, solution.problem.layout
    described = estimate.linear or estimate.described
    if not (described and described.errors):
        return False
    names, name = described.errors.description.names, layout.names[variable]
    return name in names and not described.errors.mean.diagonal()[names.index(name)]


def groupings(solution: Solution) -> Iterator[Indices]:
    """The levels of each absorbed factor, and of each factor with many dummies."""
    rows = solution.problem.rows.in_memory("Comparing rows with each other")
    if isinstance(rows.effects, FixedEffects):
        yield from rows.effects.factors
    before = before_demeaning(rows)
    for columns in before.columns:
        (codes, contrast), *rest = columns.parts
        if contrast is not None and not rest and (2 * columns.width) ** 2 > rows.nobs:
            yield (codes if before.positions is None else codes[before.positions]).astype(np.intp)


class Slots:
    """A table of hashes, in which equal values meet. So it never misses one that recurs."""

    def __init__(self, values: Array) -> None:
        self._bits = len(values).bit_length() + 3
        self._is_taken = np.zeros(2**self._bits, bool)
        self._is_taken[self._of(values)] = True

    def _of(self, values: Array) -> Indices:
        bits = values.view(np.uint64)
        return ((bits ^ bits >> np.uint64(32)) * _SPREAD >> np.uint64(64 - self._bits)).view(
            np.intp
        )

    @property
    def count(self) -> int:
        """At most the number of distinct values."""
        return int(np.count_nonzero(self._is_taken))

    def may_hold(self, values: Array) -> Mask:
        return self._is_taken[self._of(values)]
