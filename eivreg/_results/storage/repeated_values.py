"""Finding the columns of the data whose values an object of the caller's also holds."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from eivreg._data.table.dtypes import as_numbers
from eivreg._data.table.frames import foreign_column, foreign_columns
from eivreg._data.table.pickles import SplitPickle, columns_of
from eivreg._data.table.table import Table
from eivreg._exceptions import EIVError

# Fewer values than this are taken for settings, such as knots, or for a coincidence.
MIN_REPEATED = 12


def vectors_in(table: Any) -> Iterator[pd.Series]:
    if names := columns_of(table):
        named = dict(foreign_columns(table) or ()) or table
        for name in names:
            yield from (each.rename(name) for each in vectors_in(named[name]))
    elif (column := foreign_column(table)) is not None:
        yield column
    elif isinstance(table, pd.MultiIndex):
        yield from (pd.Series(level) for level in table.levels)
    elif np.ndim(table) == 1:
        yield pd.Series(table)
    elif isinstance(table, np.ndarray):
        yield pd.Series(table.ravel())


def unnamed_in(apart: SplitPickle) -> Iterator[pd.Series]:
    """The values outside named columns: loose numbers and text, matrices and row labels."""
    yield pd.Series(apart.numbers, dtype=float)
    yield pd.Series(list(apart.words), dtype=object)
    in_dicts = [each for table in apart.tables if type(table) is dict for each in table.values()]
    for table in (*apart.tables, *in_dicts):
        if isinstance(table, pd.Series | pd.DataFrame):
            yield from vectors_in(table.index) if table.index.dtype.kind not in "iu" else ()
        elif isinstance(table, np.ndarray) and table.ndim > 1:
            yield from vectors_in(table)


class DataColumns:
    def __init__(self, table: Table) -> None:
        self._table = table

    @cached_property
    def _columns(self) -> dict[str, tuple[pd.Series, pd.Index | None]]:
        """Each column, with its distinct values if they could identify rows."""
        found = {}
        for name in self._table.names:
            with suppress(EIVError, TypeError):
                column = pd.Series(self._table.column(name)).dropna()
                numbers = as_numbers(column, name)
                distinct = pd.Index(column if numbers is None else numbers).unique()
                is_telling = len(distinct) > len(column) / 2 and (
                    column.dtype.kind not in "mM" if numbers is None else (numbers % 1).any()
                )
                found[name] = column, distinct if is_telling else None
        return found

    def has_levels(self, labels: Iterable[Any], names: Iterable[str]) -> bool:
        """Whether any of the labels is a value in these columns."""
        wanted = set(labels)
        return any(
            not wanted.isdisjoint(pd.unique(pd.Series(self._table.column(n)))) for n in names
        )

    def repeated_by(self, vectors: Iterable[pd.Series]) -> set[str]:
        found = set()
        for values in (each.dropna() for each in vectors):
            is_named = isinstance(values.name, str) and values.name in self._table
            if len(values) < (3 if is_named else MIN_REPEATED):
                continue
            with suppress(EIVError, TypeError):
                numbers = as_numbers(values, "")
                own = pd.Index(values if numbers is None else numbers)
                found |= {
                    name
                    for name, (column, distinct) in self._columns.items()
                    if _repeats(own, column, distinct, name == values.name)
                }
        return found


def _repeats(
    values: pd.Index, column: pd.Series, distinct: pd.Index | None, is_named: bool
) -> bool:
    """Whether `values` repeat a column: many of its identifying values, or all of its codes."""
    if distinct is None:
        is_whole = len(values) == len(column) and not values.is_unique
        return is_whole and values.value_counts().to_dict() == column.value_counts().to_dict()
    if (values.dtype.kind == "f") != (distinct.dtype.kind == "f"):
        return False
    shared = distinct[distinct.isin(values)]
    # Round numbers may be a grid, unless most agree.
    exact = len(shared) if values.dtype.kind != "f" else (shared != np.round(shared, 5)).sum()
    most = min(len(values), len(distinct)) / 2
    return exact >= MIN_REPEATED or len(shared) >= max(most, 3 if is_named else MIN_REPEATED)
