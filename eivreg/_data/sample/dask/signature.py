"""Checksums by which a later pass over a Dask DataFrame recognises the same rows, in any order."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from eivreg._data.formula.readings import Replicated
from eivreg._data.sample.absorbing import kept
from eivreg._data.sample.screening import Recipe, Screened
from eivreg._data.table import levels
from eivreg._data.table.dtypes import Levels, as_levels, as_numbers
from eivreg._data.table.table import Table
from eivreg._types import Array, Labels

# Sums of the same rows may differ by rounding, when Dask changes their order.
_TOLERANCE = 1e-10


@dataclass(frozen=True)
class Signature:
    """For each input, the sums of its values, its squares, and its products with y and with the
    previous input.

    The products detect a column that was shuffled. Labels are hashed to uniform numbers.
    """

    sums: Mapping[str, Array]

    @classmethod
    def of(
        cls, table: Table, recipe: Recipe, screened: Screened, labels: Mapping[str, Labels]
    ) -> "Signature":
        """`labels` are the keys of further labels, in the rows that are kept."""
        sums, response, previous = {}, None, None
        with np.errstate(all="ignore"):
            for name, values in _of_model(screened):
                current = _Column.of(values)
                response = response or current
                sums[name], previous = _sums(current, response, previous or response), current
            assert response is not None
            # These columns depend on the options of a fit, so none serves as a previous input.
            for name in recipe.needed:
                column = table.column(name)
                numbers = as_numbers(column, name)
                values = _as_numbers(as_levels(column, name) if numbers is None else numbers)
                sums[f"column {name}"] = _sums(
                    _Column.of(values[kept(screened)]), response, response
                )
            for name, keys in labels.items():
                sums[f"labels {name}"] = _sums(_Column.of(_uniform(keys)), response, response)
        return cls(sums)

    def __add__(self, other: "Signature") -> "Signature":
        return Signature({name: own + other.sums.get(name, 0) for name, own in self.sums.items()})

    def agrees_with(self, other: "Signature") -> bool:
        """Whether the sums agree, up to rounding, for the inputs that both signatures have."""
        for name in self.sums.keys() & other.sums.keys():
            (ours, squares), (theirs, _) = self.sums[name], other.sums[name]
            with np.errstate(all="ignore"):
                if (np.abs(ours - theirs) > _TOLERANCE * np.sqrt(ours[0]) * np.sqrt(squares)).any():
                    return False
        return True


class _Column(NamedTuple):
    values: Array
    squares: float

    @classmethod
    def of(cls, values: Array) -> "_Column":
        return cls(values, float(np.dot(values, values)))


def _sums(column: _Column, response: _Column, previous: _Column) -> Array:
    """Return the sums of products, and in a second row the squared norms of the other factors."""
    values, others = column.values, (response, previous)
    products = [column.squares, values.sum(), *(np.dot(values, each.values) for each in others)]
    return np.array([products, [column.squares, len(values), *(each.squares for each in others)]])


def _uniform(keys: Labels) -> Array:
    return (keys >> np.uint64(11)) * 2.0**-53


def _as_numbers(value: Array | Levels) -> Array:
    return _uniform(levels.keys([value])) if isinstance(value, Levels) else value


def _of_model(screened: Screened) -> Iterator[tuple[str, Array]]:
    for factor, value in {**screened.values, **screened.groups}.items():
        # The offsets of replicates are known only after the first pass.
        if factor.inner:
            continue
        if isinstance(value, Replicated):
            value = np.nan_to_num(value.readings + screened.scope.offsets(factor))
        assert isinstance(value, np.ndarray | Levels)
        for j, column in enumerate(np.atleast_2d(_as_numbers(value)[kept(screened)].T)):
            yield f"{factor.name} {j}", column
    if screened.weights is not None:
        yield "the weights", screened.weights
