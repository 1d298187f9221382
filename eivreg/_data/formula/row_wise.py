"""Which expressions work row by row.

The others cannot be evaluated partition by partition, and mean something else on new data.
"""

import ast
import functools
from collections.abc import Callable
from contextlib import suppress
from enum import IntEnum
from typing import Any

import numpy as np
import pandas as pd

from eivreg._data.formula.expressions import Evaluator, Value
from eivreg._data.formula.factor import Factor
from eivreg._data.formula.readings import Replicated, Validated
from eivreg._data.formula.scope import BUILTINS, Declared, Scope, folded
from eivreg._data.table.dtypes import Levels, as_numbers
from eivreg._data.table.table import Table
from eivreg._exceptions import EIVError, SpecificationError
from eivreg._types import Array

_ROW_WISE_MARKER = "_eivreg_row_wise"  # the attribute that `row_wise` sets on a function
_COMPARED_ROWS = 2000  # rows used to test whether a function reads other rows


def _named(module: Any, names: str) -> list[Any]:
    return [getattr(module, name) for name in names.split()]


# Row-wise functions besides numpy's ufuncs. The first list takes data in any argument, and the
# second only at the given position.
_ROW_WISE_IN_ANY_ARGUMENT = [
    abs,
    pow,
    round,
    BUILTINS["I"],
    *_named(np, "clip column_stack nan_to_num select sinc isclose round around fix real"),
    *_named(np, "array asarray float64 float32 int64 int32 ones_like zeros_like full_like"),
    *_named(pd, "isna notna to_numeric to_datetime to_timedelta Categorical"),
]
_ROW_WISE_IN_ONE_ARGUMENT = [
    *((function, 0) for function in (BUILTINS["C"], np.isin, np.interp, np.digitize, np.piecewise)),
    (np.polyval, 1),
    (np.searchsorted, 1),
]
_ARITHMETIC = "add sub mul div truediv floordiv mod pow"
# Row-wise methods of a Series whose arguments may be data.
_ELEMENTWISE_METHODS = {
    *f"{_ARITHMETIC} subtract multiply divide eq ne lt le gt ge".split(),
    *(f"r{name}" for name in _ARITHMETIC.split()),
    *("abs", "between", "clip", "combine_first", "fillna", "mask", "where"),
    *("isna", "isnull", "notna", "notnull"),
}
# Methods that are row-wise only if their arguments are not data.
_LOOKUP_METHODS = {"apply", "astype", "copy", "isin", "map", "replace", "round", "to_numpy"}


class Verdict(IntEnum):
    """How sure it is that an expression works row by row, from best to worst."""

    CONSTANT = 0
    ROW_WISE = 1
    # The expression calls a user's function that is not marked with `row_wise`.
    UNMARKED = 2
    UNKNOWN = 3


def row_wise(function: Callable[..., Any]) -> Callable[..., Any]:
    """Declare that a function used in a formula computes each row from that row alone.

    Only such functions can be evaluated on the partitions of a Dask DataFrame one by one.

    Parameters
    ----------
    function : callable
        It takes columns and returns one. It is not changed.

    Returns
    -------
    callable
        The same function, marked as row-wise. `row_wise` also serves as a decorator.
    """
    if not callable(function):
        raise SpecificationError(f"row_wise takes a function, not {type(function).__name__}.")

    @functools.wraps(function)
    def vouched(*arguments: Any, **options: Any) -> Any:
        return function(*arguments, **options)

    setattr(vouched, _ROW_WISE_MARKER, True)
    return vouched


row_wise.__module__ = "eivreg"


def judge(factor: Factor, scope: Scope) -> Verdict:
    """Judge a factor by what it calls, without running it on any rows."""
    verdicts = []
    for each in factor.expressions:
        if each.column is not None:
            is_column = scope.is_column(each, each.column)
            verdicts.append(Verdict.ROW_WISE if is_column else Verdict.UNKNOWN)
        else:
            # A term that reads no column gets its rows from elsewhere.
            verdicts.append(_Judge(each, scope)(each.tree) or Verdict.UNKNOWN)
    return max(verdicts)


class _Judge:
    def __init__(self, factor: Factor, scope: Scope) -> None:
        self._factor, self._constants = factor, scope.constants
        self._columns = {
            *factor.inner,
            *(each for each in factor.uses if scope.is_column(factor, each)),
        }
        self._namespace = {
            **{each: scope.functions[name].value for each, name in factor.functions.items()},
            **{
                each: scope.variables[name].value
                for each, name in factor.uses.items()
                if each not in self._columns
            },
        }

    def _value(self, node: ast.expr) -> Any:
        """The value of an expression that reads no column."""
        with suppress(Exception):
            tree, constants = folded(node, self._factor, self._constants)
            return eval(compile(tree, "<formula>", "eval"), self._namespace | constants)
        return None

    def _together(self, nodes: list[ast.expr]) -> Verdict:
        """Judge values combined elementwise. An array from the caller makes the result unknown."""
        verdicts = [self(node) for node in nodes]
        for node, verdict in zip(nodes, verdicts, strict=True):
            if not verdict and isinstance(self._value(node), pd.Series | pd.DataFrame | np.ndarray):
                return Verdict.UNKNOWN
        return max(verdicts)

    def __call__(self, node: ast.expr) -> Verdict:
        if not any(getattr(each, "id", None) in self._columns for each in ast.walk(node)):
            return Verdict.CONSTANT
        match node:
            case ast.Name():
                return Verdict.ROW_WISE
            case ast.BinOp(left, op, right) if not isinstance(op, ast.MatMult):
                return self._together([left, right])
            case ast.UnaryOp(_, operand):
                return self(operand)
            case ast.Compare(left, _, others):
                return self._together([left, *others])
            case ast.List(items) | ast.Tuple(items):
                return self._together(items)
            case ast.Attribute(ast.Attribute(owner, "dt"), _) | ast.Attribute(owner, "values"):
                return self(owner)
            case ast.Subscript(ast.Attribute(owner, "str"), key) if not self(key):
                return self(owner)
            case ast.Subscript(table, key) if not self(table):
                is_lookup = (
                    isinstance(self._value(table), np.ndarray) or self._value(table) is np.c_
                )
                return self(key) if is_lookup else Verdict.UNKNOWN
            case ast.Call(callee, arguments, keywords):
                given = [*arguments, *(keyword.value for keyword in keywords)]
                if not self(callee):
                    return self._function(self._value(callee), node, given)
                if not {"method", "limit", "by_row"} & {keyword.arg for keyword in keywords}:
                    return self._method(callee, given)
        return Verdict.UNKNOWN

    def _method(self, callee: ast.expr, given: list[ast.expr]) -> Verdict:
        match callee:
            case ast.Attribute(ast.Attribute(owner, "str" | "dt"), name):
                is_known = name not in ("cat", "get_dummies")
            case ast.Attribute(owner, name) if name in _ELEMENTWISE_METHODS:
                return self._together([owner, *given])
            case ast.Attribute(owner, name):
                is_known = name in _LOOKUP_METHODS
            case _:
                return Verdict.UNKNOWN
        # A name such as "cumsum" makes apply() work on the whole column.
        is_named = name == "apply" and any(isinstance(each, ast.Constant) for each in given)
        return (
            self(owner)
            if is_known and not is_named and not any(map(self, given))
            else Verdict.UNKNOWN
        )

    def _function(self, function: Any, call: ast.Call, given: list[ast.expr]) -> Verdict:
        is_ufunc = isinstance(function, np.ufunc) and function.signature is None
        is_choice = function is np.where and len(given) == 3
        if is_ufunc or is_choice or any(function is each for each in _ROW_WISE_IN_ANY_ARGUMENT):
            return self._together(given)
        positions = [position for each, position in _ROW_WISE_IN_ONE_ARGUMENT if function is each]
        if function is pd.cut and len(given) > 1:
            # A number of bins would be fitted to the range of each partition.
            bins = next((each.value for each in call.keywords if each.arg == "bins"), given[1])
            positions = [0] if np.iterable(self._value(bins)) else []
        verdicts = [self(each) for each in given]
        if positions and [i for i, verdict in enumerate(verdicts) if verdict] == positions:
            return max(verdicts)
        # Once fitted, stateful transforms such as center() work row by row.
        is_fitted = hasattr(function, "__patsy_stateful_transform__")
        if (
            is_fitted
            or getattr(function, _ROW_WISE_MARKER, False)
            or isinstance(function, np.vectorize)
        ):
            return max(verdicts)
        home = getattr(function, "__module__", None) or "numpy"
        is_library = home.partition(".")[0] in ("numpy", "pandas", "builtins")
        return Verdict.UNKNOWN if is_library else max(*verdicts, Verdict.UNMARKED)


def differs_when_split(factor: Factor, table: Table, scope: Scope) -> bool:
    """Whether evaluating two halves separately changes the result, so that other rows are read."""
    rows = np.arange(min(len(table), _COMPARED_ROWS))
    if len(rows) < 2:
        return False
    try:
        whole, *halves = (
            per_row(Evaluator(table.take(part, scope.columns(factor)), scope, None, False)(factor))
            for part in (rows, *np.array_split(rows, 2))
        )
    except EIVError:
        return False
    return not are_same(whole, np.concatenate(halves))


def are_same(first: Array, second: Array) -> bool:
    if first.dtype == object or second.dtype == object:
        return list(map(str, first)) == list(map(str, second))
    return first.shape == second.shape and np.allclose(first, second, 1e-12, 0, equal_nan=True)


def per_row(value: Value) -> Any:
    value = value.proxy if isinstance(value, Validated) else value
    if not isinstance(value, Levels):
        return value.mean if isinstance(value, Replicated) else value
    numbers = as_numbers(value.levels, "")
    levels = value.levels.to_numpy(dtype=object) if numbers is None else numbers
    return np.append(levels, np.nan)[value.codes]


def needs_the_old_rows(factor: Factor, table: Table, scope: Scope) -> bool:
    """Whether the factor's rows come from an object of the caller's instead of from this table."""
    if not len(table):
        return False
    row = table.take([0], scope.columns(factor))
    # No Series of the caller's can be aligned with this label.
    alone = Table(pd.Index([object()]), row.held)
    for integers in (True, False):
        with suppress(Exception):
            result = Evaluator(alone, scope, None, False).run(factor, integers)
            return len(result.data if isinstance(result, Declared) else result) != 1
    return True
