"""Which of the caller's objects are rows of the data, for `save(remove_data=True)`.

A table is rows if a term pairs it with the sample row by row, or if it repeats the values of one of
the data's columns. Its length alone says nothing: a lookup table may have any.
"""

from dataclasses import replace
from typing import Any

from eivreg._data.formula.row_wise import needs_the_old_rows
from eivreg._data.formula.scope import Scope, folded, has_value_per_row
from eivreg._data.table.pickles import (
    Missing,
    SplitPickle,
    columns_of,
    is_of_patsy,
    is_table,
    size_of,
    split_pickle,
)
from eivreg._exceptions import warn
from eivreg._results.storage.callers import Place, Trial, expressions_of, objects_of, with_object
from eivreg._results.storage.repeated_values import MIN_REPEATED, unnamed_in, vectors_in


def scope_without_rows(scope: Scope, trial: Trial) -> Scope:
    for place, value in objects_of(scope).items():
        if isinstance(value, Missing) or is_of_patsy(value):
            continue
        (kind, name), apart = place, split_pickle(value)
        size = max([len(apart.numbers), *map(size_of, apart.tables)])
        if not apart.tables and size < MIN_REPEATED:
            continue
        is_paired = trial.table is not None and _is_paired(place, value, scope, trial)
        if is_paired and kind == "variables" and not columns_of(value):
            # New data must then have it as a column.
            scope = replace(
                scope, variables={k: v for k, v in scope.variables.items() if k != name}
            )
        elif is_paired or _repeats_the_data(apart, size, trial):
            warn(
                f"{name!r} holds rows of the data, so remove_data=True leaves it out, and the file "
                "cannot predict. To keep that, compute what the term needs of them beforehand."
            )
            scope = with_object(scope, place, Missing(f"remove_data=True left out {name!r}"))
        elif size >= MIN_REPEATED and not (is_table(value) or type(value) is dict):
            warn(
                f"{name!r} holds a table of {size:,} rows, which predictions "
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


def _repeats_the_data(apart: SplitPickle, size: int, trial: Trial) -> bool:
    """Whether an object repeats a column. With no rows to compare with, any large table might."""
    if trial.data is None:
        return size >= MIN_REPEATED
    values = [each for table in apart.tables for each in vectors_in(table)]
    numbers, *labels = unnamed_in(apart)
    # The keys of a lookup table are values of the column that looks them up.
    by_labels = trial.data.repeated_by(labels) - set(trial.recipe.columns)
    return bool(by_labels or trial.data.repeated_by([*values, numbers]))
