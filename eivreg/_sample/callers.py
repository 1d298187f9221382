"""The least of the caller's variables and functions that a stored model needs.

Parts of a term that read no column are replaced by their values. Any frame that is left loses each
column without which the terms come out the same on the model's own rows.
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
from eivreg._exceptions import EIVError, warn
from eivreg._formula.constants import folded, identifiers, text_of
from eivreg._formula.factor import Factor
from eivreg._formula.row_wise import are_same, per_row
from eivreg._formula.scope import BUILTINS, Portable, Scope
from eivreg._formula.validated import Validated
from eivreg._sample.screening import Recipe, screen
from eivreg._table.pickles import Apart, Missing, columns_of, is_table, left_out, take_apart
from eivreg._table.table import Table

# A field of the scope, and a name in it.
Place = tuple[str, str]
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
    """Tells whether another scope gives the terms the values that they have."""

    recipe: Recipe
    some_rows: Callable[[], Table | None]

    @cached_property
    def table(self) -> Table | None:
        with suppress(EIVError, OSError):
            return self.some_rows()
        return None

    def _values(self, scope: Scope) -> list[Any] | None:
        if self.table is None:
            return None
        try:
            screened = screen(self.table, replace(self.recipe, scope=scope))
        except EIVError:
            return None
        values = [*screened.values.values(), *screened.groups.values()]
        values += [each.truth for each in values if isinstance(each, Validated)]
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
        if isinstance(value, Missing) or type(value).__module__.startswith("patsy."):
            continue
        try:
            apart = take_apart(value)
        except Exception as error:
            unstorable[place] = left_out(repr(place[1]), error)
            continue
        if any(map(columns_of, apart.tables)):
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
    """The largest parts that make data of the caller's objects, with their values."""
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
    if isinstance(node, ast.Name) or all(map(pd.api.types.is_scalar, own)):
        return
    if isinstance(node, ast.expr) and read <= namespace.keys():
        with suppress(Exception):
            tree, constants = folded(node, factor, scope.constants)
            value = eval(compile(tree, "<formula>", "eval"), namespace | constants)
            if is_table(value) and all(getattr(each, "ndim", 0) == 1 for each in own):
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


def _smaller(table: Any, name: Any) -> Iterator[Any]:
    """Without a column; or with it blank, for code that counts the columns."""
    yield _select(table, [each for each in columns_of(table) if each != name])
    if isinstance(table, pd.DataFrame):
        blank = table.copy()
        blank[name] = np.nan
        yield blank


def _with_fewer_columns(
    scope: Scope, place: Place, apart: Apart, words: set[str], trial: Trial
) -> Scope:
    held = list(apart.held)

    def current() -> Scope:
        return with_object(scope, place, apart._replace(held=held).together())

    def adopt(position: int, table: Any) -> bool:
        before, held[position] = held[position], table
        with suppress(Exception):
            if trial.passes(current()):
                return True
        held[position] = before
        return False

    if not trial.passes(scope):
        warn(
            f"The file holds {place[1]!r} with all of the columns "
            f"{quoted(name for each in apart.tables for name in columns_of(each))}, since the "
            "terms could not be computed again to see which they need. Make those terms columns."
        )
        return scope
    for position, table in enumerate(apart.held):
        if is_table(table) and (names := columns_of(table)):
            adopt(position, _select(table, [name for name in names if name in words]))
            for name in columns_of(held[position]):
                any(adopt(position, each) for each in _smaller(held[position], name))
    return current()
