"""A factor as a polynomial in the mismeasured variables, about their observed values."""

import ast
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, TypeAlias

from eivreg import _limits
from eivreg._data.formula.factor import Factor, parse_factor
from eivreg._exceptions import SpecificationError

# Maps powers of the variables' deviations to coefficients: a number, or one value per row.
Polynomial: TypeAlias = dict[tuple[int, ...], Any]


def multiply(first: Polynomial, second: Polynomial) -> Polynomial:
    product: Polynomial = {}
    for left, a in first.items():
        for right, b in second.items():
            power = tuple(i + j for i, j in zip(left, right, strict=True))
            product[power] = product[power] + a * b if power in product else a * b
    return product


def _add(first: Polynomial, second: Polynomial, sign: float) -> Polynomial:
    return {p: first.get(p, 0.0) + sign * second.get(p, 0.0) for p in {**first, **second}}


def expand(
    factor: Factor, variables: Sequence[Factor], evaluate: Callable[[Factor], Any]
) -> Polynomial:
    """Expand a factor. `evaluate` gives the values of a variable, or of a part without any."""
    wholes, zero = [variable.whole for variable in variables], (0,) * len(variables)

    def of_part(part: Factor, node: ast.expr | None = None) -> Polynomial:
        if part.whole in wholes:
            j = wholes.index(part.whole)
            return {zero: evaluate(variables[j]), tuple(int(i == j) for i in range(len(zero))): 1.0}
        if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
            return {zero: float(node.value)}
        if not part.parts & set(wholes):
            return {zero: evaluate(part)}
        match node or ast.parse(part.name, mode="eval").body:
            case ast.Call(ast.Name("I"), [inner], []):
                return of(inner)
            case ast.Call(ast.Name("center"), [inner], []):
                return {**of(inner), zero: evaluate(part)}
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, inner):
                return _add({}, of(inner), -1 if isinstance(sign, ast.USub) else 1)
            case ast.BinOp(left, ast.Add() | ast.Sub() as sign, right):
                return _add(of(left), of(right), -1 if isinstance(sign, ast.Sub) else 1)
            case ast.BinOp(left, ast.Mult(), right):
                return multiply(of(left), of(right))
            case ast.BinOp(left, ast.Div(), right) if list(divisor := of(right)) == [zero]:
                return multiply(of(left), {zero: 1 / divisor[zero]})
            case ast.BinOp(left, ast.Pow(), ast.Constant(power)) if power in range(
                1, _limits.DEGREE + 1
            ):
                return reduce(multiply, [of(left)] * int(power))  # type: ignore[arg-type]
        name = next(each.name for each in variables if each.whole in part.parts)
        raise SpecificationError(
            f"{name!r} is mismeasured and also enters {factor.name!r}, which is not a polynomial "
            f"in it of degree {_limits.DEGREE} or less, so a known error size cannot correct it. "
            "Drop that term, or use validated() or external instruments."
        )

    def of(node: ast.expr) -> Polynomial:
        return of_part(parse_factor(ast.unparse(node)), node)

    return of_part(factor)
