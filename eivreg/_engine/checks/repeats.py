"""Finding values that recur within a panel's units, which is how shared errors show."""

import itertools
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from eivreg._data.effects.demeaning import before_demeaning
from eivreg._data.effects.fixed_effects import FixedEffects
from eivreg._engine.solution import Solution
from eivreg._types import Array, Indices, Mask

_SCREENED_ROWS, _SCREENED_UNITS = 20_000, 4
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
    rows = solution.problem.rows.in_memory("")
    if isinstance(rows.effects, FixedEffects):
        yield from rows.effects.factors
    before = before_demeaning(rows)
    for columns in before.columns:
        (codes, contrast), *rest = columns.parts
        if contrast is not None and not rest and (2 * columns.width) ** 2 > rows.nobs:
            yield (codes if before.positions is None else codes[before.positions]).astype(np.intp)


def rounded(values: Array) -> Array:
    """To single precision, which one of two columns may have had, and which sums keep."""
    with np.errstate(over="ignore"):
        return values.astype(np.float32).astype(float) + 0.0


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


def is_lag(first: Array, second: Array, units: Indices) -> bool:
    """Whether one column holds the other's values from other rows of the same unit."""
    codes, distinct = pd.factorize(np.concatenate([first, second]))
    sides, sizes = np.split(codes, 2), np.bincount(units)
    (ours, counts), (theirs, others) = (
        np.unique(units * len(distinct) + each, return_counts=True) for each in sides
    )
    both, at, there = np.intersect1d(ours, theirs, assume_unique=True, return_indices=True)
    matched = np.bincount(both // len(distinct), np.minimum(counts[at], others[there]), len(sizes))
    differing = np.bincount(units, first != second, len(sizes))
    # Values that seldom coincide by chance are evidence wherever they do.
    same = 1 - differing.sum() / len(first)
    at_random = np.dot(*(np.bincount(each, minlength=len(distinct)) / len(first) for each in sides))
    by_chance = sizes @ (1 - (1 - max(same, at_random)) ** sizes) / len(first)
    if matched.sum() / len(first) > by_chance + 0.25 and matched.sum() >= 20:
        return True
    # Of few values, a lag leaves at most one unmatched in every unit, and chance in 3 of 4.
    unmatched = (sizes - matched)[differing > 1]
    if len(unmatched) < 50:
        return False
    return bool(np.mean(unmatched <= 1) > 0.93 and np.mean(unmatched == 1) > 0.05)


def lags_of(
    solution: Solution, source: int, candidates: list[int], or_change: bool = False
) -> Iterator[tuple[int, Indices]]:
    """The candidates that are a lag or a lead of a variable, each with the units.

    With `or_change`, also those of which the variable is the change to the next period.
    """
    columns = numeric_columns(solution)
    candidates = [each for each in candidates if each != source and each in columns]
    if source not in columns or not candidates:
        return
    for units in groupings(solution):
        some = _some_units(units)
        for variable, is_change in itertools.product(candidates, (False, True)[: 1 + or_change]):
            pair = partial(_pair, columns[variable], columns[source], is_change)
            values, other = pair(some)
            if Slots(other).may_hold(values).mean() > 0.2 and is_lag(*pair(slice(None)), units):
                yield variable, units


def _pair(
    values: Array, source: Array, is_change: bool, rows: Indices | slice
) -> tuple[Array, Array]:
    own, other = values[rows], source[rows]
    return rounded(own), rounded(own + other if is_change else other)


def _some_units(units: Indices) -> Indices | slice:
    """The rows of units at even steps. A lag shows in most rows of every unit, so also in these."""
    count = int(units.max()) + 1
    step = min(len(units) // _SCREENED_ROWS, count // _SCREENED_UNITS)
    return np.flatnonzero((np.arange(count) % step == 0)[units]) if step > 1 else slice(None)


def without_copies(solution: Solution, readings: Array) -> Array:
    """Replicates that a cluster's rows share, as a person's periods at risk do, count once."""
    if (key := solution.choice.cluster) is None:
        return readings
    clusters = solution.problem.rows.in_memory("").extras[key]
    return readings[~pd.DataFrame(readings).assign(cluster=clusters).duplicated().to_numpy()]
