"""The parts of an expression that read no column, such as `controls.w.mean()`.

A stored model keeps their values, under their text, in place of the objects that they came from.
"""

import ast
import copy
from collections.abc import Mapping
from typing import Any

from eivreg._data.formula.factor import Factor


def text_of(node: ast.expr, factor: Factor) -> str:
    """With the names that the user wrote."""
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
    """With an identifier for each part that is among the constants, and their values."""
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
