"""Integers stay integers until a result would overflow; that step is then done in float64."""

import ast
import copy
import operator
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

_OPERATORS = {
    ast.Add: "add",
    ast.Sub: "sub",
    ast.Mult: "mul",
    ast.Pow: "pow",
    ast.MatMult: "matmul",
}


def _holds_integers(value: Any) -> bool:
    return isinstance(value, pd.Series | np.ndarray | np.generic) and value.dtype.kind in "iu"


def _as_floats(value: Any) -> Any:
    return value.astype(np.float64) if _holds_integers(value) else value


def _is_numeric(value: Any) -> bool:
    is_array = isinstance(value, pd.Series | np.ndarray | np.generic)
    return is_array and value.dtype.kind in "iuf"


def _checked(function: Callable[..., Any], /, *arguments: Any, **options: Any) -> Any:
    """Call a function, and if it was given integers, again on floats to see if it overflowed."""
    if function is operator.pow and all(isinstance(each, int) for each in arguments):
        # Python would spend hours on 9**9**9. This raises at once.
        pow(float(arguments[0]), arguments[1])
    result = function(*arguments, **options)
    owner = getattr(function, "__self__", None)
    if not _is_numeric(result) or not any(map(_holds_integers, (owner, *arguments))):
        return result
    with suppress(Exception):
        if _holds_integers(owner):
            function = getattr(_as_floats(owner), function.__name__)
        in_floats = function(*map(_as_floats, arguments), **options)
        exact, approximate = (np.asarray(each.astype(np.float64)) for each in (result, in_floats))
        if _holds_integers(result):
            # An integer that overflows is off by a multiple of its type's range.
            wrap = 2.0 ** (8 * result.dtype.itemsize - 1)
            overflowed = ((np.abs(approximate - exact) >= wrap) & np.isfinite(approximate)).any()
        else:
            overflowed = not np.allclose(exact, approximate, 1e-6, 0, equal_nan=True) and not any(
                np.abs(_as_floats(each)).max() > 2.0**53
                for each in (owner, *arguments)
                if _holds_integers(each)
            )
        if overflowed:
            return in_floats
    return result


HELPERS: dict[str, Any] = {
    "_checked": _checked,
    **{f"_{name}": getattr(operator, name) for name in _OPERATORS.values()},
}


class _Guard(ast.NodeTransformer):
    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if type(node.op) not in _OPERATORS:
            return node
        function = ast.Name(f"_{_OPERATORS[type(node.op)]}", ast.Load())
        return ast.Call(ast.Name("_checked", ast.Load()), [function, node.left, node.right], [])

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        return ast.Call(ast.Name("_checked", ast.Load()), [node.func, *node.args], node.keywords)


def guarded(tree: ast.Expression) -> ast.Expression:
    """Add an overflow check to each call and operator. The result needs `HELPERS` to run."""
    return ast.fix_missing_locations(_Guard().visit(copy.deepcopy(tree)))
