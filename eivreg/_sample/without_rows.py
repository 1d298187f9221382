"""Which of the caller's objects are rows of the data, for `save(remove_data=True)`.

A table is rows if a term pairs it with the sample row by row, or if it repeats the values of one of
the data's columns. Its length alone says nothing: a lookup table may have any.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from eivreg._exceptions import EIVError, warn
from eivreg._formula.constants import folded
from eivreg._formula.row_wise import needs_the_old_rows
from eivreg._formula.scope import Scope, has_value_per_row
from eivreg._sample.callers import Place, Trial, expressions_of, objects_of, with_object
from eivreg._table.dtypes import as_numbers
from eivreg._table.frames import foreign_column, foreign_columns
from eivreg._table.pickles import Missing, columns_of, size_of, take_apart
from eivreg._table.table import Table

# Fewer values than this are settings, such as knots, or agree by chance.
_FEWEST = 10


def scope_without_rows(scope: Scope, trial: Trial) -> Scope:
    for place, value in objects_of(scope).items():
        if isinstance(value, Missing) or type(value).__module__.startswith("patsy."):
            continue
        (kind, name), apart = place, take_apart(value)
        if not (tables := [each for each in apart.tables if size_of(each) >= _FEWEST]):
            continue
        is_paired = trial.table is not None and _is_paired(place, value, scope, trial)
        if is_paired and kind == "variables" and not columns_of(value):
            # New data must then have it as a column.
            scope = replace(
                scope, variables={k: v for k, v in scope.variables.items() if k != name}
            )
        elif is_paired or any(_repeats_a_column(each, apart.words, trial) for each in tables):
            warn(
                f"{name!r} holds rows of the data, so remove_data=True leaves it out, and the file "
                "cannot predict. To keep that, compute what the term needs of them beforehand."
            )
            scope = with_object(scope, place, Missing(f"remove_data=True left out {name!r}"))
        elif not any(value is each for each in apart.held) and type(value) is not dict:
            warn(
                f"{name!r} holds a table of {max(map(size_of, tables)):,} rows, which predictions "
                "need, so the file has it in spite of remove_data=True. If those are rows of your "
                "data, make the term a column."
            )
    return scope


def _is_paired(place: Place, value: Any, scope: Scope, trial: Trial) -> bool:
    (kind, name), table = place, trial.table
    assert table is not None
    is_long = hasattr(value, "__len__") and len(value) == len(table)
    if kind == "functions" or not (is_long or has_value_per_row(value, table)):
        return False
    for factor in expressions_of(trial.recipe):
        if factor.column is not None:
            if factor.column == name and not scope.is_column(factor, name):
                return True
            continue
        is_read = name in factor.uses.values() or folded(factor.tree, factor, {name: None})[1]
        if is_read and needs_the_old_rows(factor, table, trial.recipe.scope):
            return True
    return False


def _columns(table: Any) -> Iterator[pd.Series]:
    if names := columns_of(table):
        named = dict(foreign_columns(table) or ()) or table
        for name in names:
            yield from _columns(named[name]) if np.ndim(named[name]) == 1 else ()
    elif (column := foreign_column(table)) is not None:
        yield column
    elif np.ndim(table) == 1:
        yield pd.Series(list(table) if isinstance(table, tuple | pd.MultiIndex) else table)
        if isinstance(table, pd.Series) and table.index.dtype.kind == "f":
            yield pd.Series(table.index)
    elif isinstance(table, np.ndarray):
        yield pd.Series(table.ravel())


def _repeats_a_column(held: Any, words: frozenset[str], trial: Trial) -> bool:
    """One that the model uses, or that the object names. Without the rows, any table may."""
    table: Table | None = trial.table
    if table is None:
        return True
    named = {*trial.recipe.columns, *words, *columns_of(held), getattr(held, "name", None)}
    for name in (each for each in table.names if each in named):
        with suppress(EIVError, TypeError):
            column = pd.Series(table.column(name))
            if any(_are_its_values(each, column) for each in _columns(held)):
                return True
    return False


def _are_its_values(values: pd.Series, column: pd.Series) -> bool:
    """Half of them are among its measurements; or, for codes and text, they are all of it."""
    ours, theirs = (as_numbers(each.dropna(), "") for each in (values, column))
    if ours is not None and theirs is not None and (theirs % 1).any():
        distinct = np.unique(theirs)
        if len(distinct) > len(theirs) / 2:
            shared = len(np.intersect1d(ours, distinct))
            return shared >= max(_FEWEST, min(len(ours), len(distinct)) / 2)
    return (
        len(values) == len(column)
        and values.value_counts().to_dict() == column.value_counts().to_dict()
    )
