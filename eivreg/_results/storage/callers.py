"""Reducing the caller's variables and functions to what a stored model needs of them.

A part of a term that reads no column is replaced by its value. Any frame that is left loses the
columns that no code names, provided that the terms then come out the same on the model's own rows.
"""

import ast
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from eivreg._arguments import quoted
from eivreg._data.formula.factor import Factor
from eivreg._data.formula.outcome import EVALUATED
from eivreg._data.formula.readings import Validated
from eivreg._data.formula.row_wise import are_same, per_row
from eivreg._data.formula.scope import BUILTINS, Portable, Scope, folded, identifiers, text_of
from eivreg._data.sample.screening import Recipe, screen
from eivreg._data.table.pickles import (
    Missing,
    SplitPickle,
    columns_of,
    is_of_patsy,
    is_table,
    left_out,
    split_pickle,
)
from eivreg._data.table.table import Table
from eivreg._exceptions import EIVError, warn
from eivreg._progress import with_progress
from eivreg._results.storage.repeated_values import (
    MIN_REPEATED,
    DataColumns,
    unnamed_in,
    vectors_in,
)

# Where an object is held: a field of the `Scope`, and its name there.
Place = tuple[str, str]
# Trying whether a column can go takes one evaluation of the terms.
_MAX_COLUMNS_TRIED = 30
# A pickle with no more strings than this is taken to hold only a function's code.
_MAX_WORDS_OF_CODE = 60
_UNUSED = Missing("no term needed it")


def objects_of(scope: Scope) -> dict[Place, Any]:
    found = {("constants", text): value for text, value in scope.constants.items()}
    for kind in "variables", "functions":
        for name, each in getattr(scope, kind).items():
            if kind == "variables" or each.value is not BUILTINS.get(name):
                found[kind, name] = each.value
    return found


def with_object(scope: Scope, place: Place, value: Any) -> Scope:
    kind, name = place
    held = value if kind == "constants" else Portable(value)
    changes: Any = {kind: {**getattr(scope, kind), name: held}}
    return replace(scope, **changes)


def expressions_of(recipe: Recipe) -> list[Factor]:
    return [each for factor in recipe.formula.evaluated for each in factor.expressions]


@dataclass
class Trial:
    """Tests whether the terms keep their values under a reduced scope."""

    recipe: Recipe
    some_rows: Callable[[], Table | None]
    is_without_rows: bool

    @cached_property
    def table(self) -> Table | None:
        with suppress(EIVError, OSError):
            return self.some_rows()
        return None

    @cached_property
    def data(self) -> DataColumns | None:
        return None if self.table is None else DataColumns(self.table)

    def _values(self, scope: Scope) -> list[Any] | None:
        if self.table is None:
            return None
        try:
            screened = screen(self.table, replace(self.recipe, scope=scope))
        except EIVError:
            return None
        values = [*screened.values.values(), *screened.groups.values()]
        values += [each.truth for each in values if isinstance(each, Validated)]
        values += [screened.inputs[EVALUATED]] if EVALUATED in screened.inputs else []
        return list(map(per_row, values))

    @cached_property
    def _expected(self) -> list[Any] | None:
        return self._values(self.recipe.scope)

    def passes(self, scope: Scope) -> bool:
        found, expected = self._values(scope), self._expected
        return found is not None and expected is not None and all(map(are_same, found, expected))


def least_scope(trial: Trial) -> Scope:
    scope = trial.recipe.scope
    if (smaller := _with_constants(trial.recipe)) is not scope and trial.passes(smaller):
        scope = smaller
    words = {w for f in expressions_of(trial.recipe) for w in re.findall(r"\w+", f.name)}
    unstorable = {}
    for place, value in objects_of(scope).items():
        if isinstance(value, Missing) or is_of_patsy(value):
            continue
        try:
            apart = split_pickle(value)
        except Exception as error:
            unstorable[place] = left_out(repr(place[1]), error)
            continue
        if apart.foreign:
            warn(
                f"{place[1]!r} holds an object of the class {quoted(sorted(apart.foreign)[:3])}. "
                "The file keeps it whole, with any data in it, and other versions of its library "
                "may not read it. Give the term a plain table instead."
            )
        elif (
            apart.tables
            or len(apart.numbers) >= MIN_REPEATED
            or len(apart.words) > _MAX_WORDS_OF_CODE
        ):
            scope = _with_fewer_columns(scope, place, apart, words | apart.words, trial)
    for place, missing in unstorable.items():
        scope = with_object(scope, place, missing)
    return scope


def _with_constants(recipe: Recipe) -> Scope:
    scope, constants = recipe.scope, dict(recipe.scope.constants)
    factors = expressions_of(recipe)
    for factor in (each for each in factors if each.column is None and not each.replicates):
        constants |= dict(_constants_in(factor.tree, factor, scope))
    if constants.keys() == scope.constants.keys():
        return scope
    read = set()
    for factor in factors:
        is_bare = factor.column is not None
        left = factor.uses if is_bare else identifiers(folded(factor.tree, factor, constants)[0])
        read |= {name for each, name in {**factor.uses, **factor.functions}.items() if each in left}
    scope = replace(scope, constants=constants)
    for kind, name in objects_of(scope):
        if kind != "constants" and name not in read:
            scope = with_object(scope, (kind, name), _UNUSED)
    return scope


def _constants_in(node: ast.AST, factor: Factor, scope: Scope) -> Iterator[tuple[str, Any]]:
    """The largest sub-expressions that read only the caller's objects, each with its value."""
    namespace = {
        **{each: scope.functions[name].value for each, name in factor.functions.items()},
        **{
            each: scope.variables[name].value
            for each, name in factor.uses.items()
            if not scope.is_column(factor, each)
        },
    }
    read = identifiers(node)
    own = [namespace[each] for each in read & factor.uses.keys() & namespace.keys()]
    calls_own = any(
        namespace[each] is not BUILTINS.get(factor.functions[each])
        for each in read & factor.functions.keys()
    )
    if isinstance(node, ast.Name) or (all(map(pd.api.types.is_scalar, own)) and not calls_own):
        return
    if isinstance(node, ast.expr) and read <= namespace.keys():
        with suppress(Exception):
            tree, constants = folded(node, factor, scope.constants)
            value = eval(compile(tree, "<formula>", "eval"), namespace | constants)
            if is_table(value) and own and all(getattr(each, "ndim", 0) == 1 for each in own):
                # New data may give such vectors anew, as columns.
                return
            if pd.api.types.is_scalar(value) or is_table(value) or type(value) in (list, dict):
                yield text_of(node, factor), value
                return
    for child in ast.iter_child_nodes(node):
        yield from _constants_in(child, factor, scope)


def _select(table: Any, names: list[Any]) -> Any:
    if isinstance(table, dict):
        return {name: table[name] for name in names}
    if isinstance(table, np.ndarray):
        return table[names].astype([(name, table.dtype[name]) for name in names])
    return (
        table.loc[:, table.columns.isin(names)]
        if isinstance(table, pd.DataFrame)
        else table.select(names)
    )


def _blanked(table: pd.DataFrame, names: list[Any]) -> pd.DataFrame:
    """The table with these columns overwritten, for code that finds columns by position.

    They are filled with text, so that arithmetic on one fails loudly.
    """
    blank = table.copy()
    blank[names] = "left out"
    return blank


def _with_fewer_columns(
    scope: Scope, place: Place, apart: SplitPickle, words: set[str], trial: Trial
) -> Scope:
    """Drop the columns of the caller's tables that the terms do not need.

    A column that the code names stays, unless it repeats the data and nothing fails without it. So
    a threshold that no row reaches stays, and so does a lookup table whose columns the data choose.
    """
    held, data, unsure = list(apart.held), trial.data, set()

    def adopt(position: int, table: Any) -> bool:
        before, held[position] = held[position], table
        with suppress(Exception):
            if trial.passes(with_object(scope, place, apart._replace(held=held).together())):
                return True
        held[position] = before
        return False

    def repeating(table: Any, names: list[Any]) -> list[Any]:
        return [n for n in names if data and data.repeated_by(vectors_in(_select(table, [n])))]

    for position, table in with_progress(list(enumerate(apart.held)), "saving"):
        if not is_table(table):
            continue
        if not (names := columns_of(table)):
            if len(held) > 1 and data and data.repeated_by(vectors_in(table)):
                adopt(position, None)
            continue
        is_lookup = data and data.has_levels(names, trial.recipe.columns)
        if is_lookup and not repeating(table, names[:_MAX_COLUMNS_TRIED]):
            continue
        others = [name for name in names if name not in words]
        if others and not adopt(position, _select(table, [n for n in names if n in words])):
            for name in (
                repeating(table, others[:_MAX_COLUMNS_TRIED])
                if isinstance(table, pd.DataFrame)
                else ()
            ):
                if adopt(position, _blanked(held[position], [name])):
                    others.remove(name)
            unsure |= set(others) - set(trial.recipe.columns)
        for name in repeating(table, [n for n in names if n in words][:_MAX_COLUMNS_TRIED]):
            rest = [each for each in columns_of(held[position]) if each != name]
            adopt(position, _select(held[position], rest))
    apart = apart._replace(held=held)
    _name_what_stays(place[1], apart, unsure, trial)
    return with_object(scope, place, apart.together())


def _name_what_stays(name: str, apart: SplitPickle, unsure: set[Any], trial: Trial) -> None:
    """Warn of columns of the data that could not be removed from an object."""
    # Without rows, an object that repeats the data is left out altogether.
    if trial.data and not trial.is_without_rows:
        unsure |= trial.data.repeated_by(unnamed_in(apart)) - set(trial.recipe.columns)
    if unsure:
        warn(
            f"The file holds the columns {quoted(sorted(unsure, key=str))} inside {name!r}, from "
            "which they could not be taken out. If they must not be shared, give it only what it "
            "needs, or make the term a column."
        )
