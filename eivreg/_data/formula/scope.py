"""What a formula takes from its caller's namespace."""

import ast
import builtins
import copy
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from eivreg._data.formula.factor import Factor
from eivreg._data.formula.parser import Formula
from eivreg._data.table.frames import foreign_column
from eivreg._data.table.names import comparable
from eivreg._data.table.pickles import is_of_patsy
from eivreg._data.table.table import Table, unknown_column
from eivreg._exceptions import SpecificationError
from eivreg._types import Array

_ARRAYS = list | np.ndarray | pd.Series | pd.Index | pd.api.extensions.ExtensionArray


class Portable:
    """Carries an object through pickling, even one of patsy's, which refuse to be pickled."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __reduce__(self) -> tuple[Any, ...]:
        kind = type(self.value)
        if is_of_patsy(self.value):
            return _restore, (kind, vars(self.value))
        return Portable, (self.value,)


def _restore(kind: type, state: dict[str, Any]) -> Portable:
    value: object = object.__new__(kind)
    vars(value).update(state)
    return Portable(value)


@dataclass(frozen=True)
class Declared:
    """What C() returns."""

    data: Any
    contrast: Any = None
    levels: Any = None


BUILTINS: dict[str, Any] = {
    **{name: value for name, value in vars(builtins).items() if name not in ("exit", "quit")},
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
    "C": Declared,
    "np": np,
}


@dataclass(frozen=True)
class Scope:
    """What the formula uses of its caller's namespace, and the transforms fitted so far."""

    variables: Mapping[str, Portable] = field(default_factory=dict)
    functions: Mapping[str, Portable] = field(default_factory=dict)
    # Each fitted transform, with the shape of one row of its output.
    transforms: Mapping[tuple[str, str], tuple[Portable, Any]] = field(default_factory=dict)
    # The caller's variables that are also columns, because some expression uses them elementwise.
    joined: frozenset[str] = frozenset()
    # Results stored in format 1 keep its rules: expressions see only floats, and replicates have no
    # offsets and no errors correlated across variables.
    format_1: bool = False
    # Results stored in formats 1 and 2 keep their approximate leverages, which spread the part due
    # to further factors evenly, and are ignored in the share of error left and the adjusted scores.
    rough_leverage: bool = False
    # In a stored model, the values of subexpressions that read no column, keyed by their text.
    constants: Mapping[str, Any] = field(default_factory=dict)

    def is_column(self, factor: Factor, identifier: str) -> bool:
        name = factor.uses[identifier]
        return name not in self.variables or (name in self.joined and identifier in factor.operands)

    def columns(self, factor: Factor) -> list[str]:
        return [
            name
            for each in factor.expressions
            for identifier, name in each.uses.items()
            if self.is_column(each, identifier)
        ]

    def offsets(self, factor: Factor) -> Array:
        """The systematic shift of each column of `replicates()` relative to the others."""
        learnt = self.transforms.get((comparable(factor.name), "offsets"))
        return np.zeros(len(factor.replicates)) if learnt is None else learnt[0].value

    def with_offsets(self, factor: Factor, more: Array) -> "Scope":
        learnt = Portable(self.offsets(factor) + more), ()
        return replace(
            self, transforms={**self.transforms, (comparable(factor.name), "offsets"): learnt}
        )

    def is_stateful(self, factor: Factor) -> bool:
        """Whether the factor learns from the data, as center() and bs() do."""
        return any(
            hasattr(self.functions[name].value, "__patsy_stateful_transform__")
            for each in factor.expressions
            for name in each.functions.values()
        )


def capture(formula: Formula, table: Table, namespace: Mapping[str, Any]) -> tuple[Scope, Table]:
    """Keep the caller's names that the formula uses.

    A variable keeps its own length. Where it is combined with the data row by row, it is a column.
    """
    variables, functions = {}, {}
    # True values may be wholly in another frame, which a fit is given later.
    proxies = {name for f in formula.factors if f.versions for name in f.versions[0].uses.values()}
    truths = {name for f in formula.factors if f.versions for name in f.versions[1].uses.values()}
    absent = [
        name
        for name in truths - proxies
        if name not in table and name not in namespace and name not in BUILTINS
    ]
    table, columns = table.with_columns({name: np.full(len(table), np.nan) for name in absent}), {}
    for factor in [each for whole in formula.evaluated for each in whole.expressions]:
        for name in factor.functions.values():
            functions[name] = Portable(_function(name, namespace))
        for identifier, name in factor.uses.items():
            if name in table:
                continue
            value = namespace.get(name, BUILTINS.get(name))
            if (converted := foreign_column(value)) is not None:
                value = converted.array
            stands_alone = factor.column is not None or identifier in factor.labels
            if value is None or (stands_alone and not hasattr(value, "__len__")):
                raise unknown_column(name, table.names, "The formula")
            is_column = stands_alone and _is_vector(value)
            if is_column or (identifier in factor.operands and has_value_per_row(value, table)):
                columns[name] = table.align(value, repr(name))
            else:
                variables[name] = Portable(_private(value, table))
    joined = frozenset(columns) & frozenset(variables)
    return Scope(variables, functions, joined=joined), table.with_columns(columns)


def _function(name: str, namespace: Mapping[str, Any]) -> Any:
    value = namespace.get(name)
    if callable(value) and value is not patsy.builtins.C and name != "np":
        return value
    if name not in BUILTINS:
        hint = f" Did you mean np.{name}()?" if name in vars(np) else " Define or import it."
        raise SpecificationError(f"The formula calls {name}(), which is not defined.{hint}")
    return BUILTINS[name]


def _is_vector(value: Any) -> bool:
    return isinstance(value, _ARRAYS) and getattr(value, "ndim", 1) == 1


def has_value_per_row(value: Any, table: Table) -> bool:
    if isinstance(value, pd.Series) and table.index.isin(value.index).all():
        return True
    return _is_vector(value) and len(value) == len(table)


def _private(value: Any, table: Table) -> Any:
    """Copy a value against later edits. One with the data's row labels is put in their order."""
    if not isinstance(value, pd.Series | pd.DataFrame):
        return copy.deepcopy(value) if isinstance(value, _ARRAYS | dict | set) else value
    is_same = len(value) == len(table) and value.index.is_unique and table.index.is_unique
    if is_same and table.index.isin(value.index).all():
        return table.reindex(value, "A variable")
    return value.copy()


def text_of(node: ast.expr, factor: Factor) -> str:
    """Return the source text of a node, with the names that the user wrote."""
    spelt, names = copy.deepcopy(node), {**factor.uses, **factor.functions}
    for each in ast.walk(spelt):
        if isinstance(each, ast.Name):
            each.id = names.get(each.id, each.id)
    return ast.unparse(spelt)


def identifiers(node: ast.AST) -> set[str]:
    return {each.id for each in ast.walk(node) if isinstance(each, ast.Name)}


def folded(
    node: ast.expr, factor: Factor, constants: Mapping[str, Any]
) -> tuple[ast.Expression, dict[str, Any]]:
    """Replace stored constant subexpressions by identifiers. Return the tree and their values."""
    values: dict[str, Any] = {}
    if not constants:
        return ast.Expression(node), values

    class Fold(ast.NodeTransformer):
        def visit(self, each: Any) -> Any:
            if not isinstance(each, ast.expr) or (text := text_of(each, factor)) not in constants:
                return self.generic_visit(each)
            values[identifier := f"_constant{len(values)}"] = constants[text]
            return ast.Name(identifier, ast.Load())

    return ast.fix_missing_locations(ast.Expression(Fold().visit(copy.deepcopy(node)))), values
