"""The algebra of terms, such as (a + b)**2 - a:b, on patsy's parse tree.

patsy's own evaluation recurses once for each term and expands a product whatever its size.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias

import patsy
from patsy.parse_formula import parse_formula

from eivreg import _limits
from eivreg._exceptions import SpecificationError

# The most pairs of terms that one interaction may examine. Many of them may be duplicates.
_MAX_PAIRS = 1_000_000

# Each term is the code of its factors in the order written, keyed by the set of those factors.
_Terms: TypeAlias = dict[frozenset[str], tuple[str, ...]]


@dataclass
class Side:
    """Terms, and whether the intercept was added (True), removed (False) or not mentioned."""

    terms: _Terms
    intercept: bool | None = None


def expand(text: str) -> tuple[Side, Side]:
    """The left and the right side of a formula."""
    tree = parse_formula(text)
    sides = [_evaluate(side) for side in tree.args]
    return (sides[0] if len(sides) == 2 else Side({})), sides[-1]


def _evaluate(tree: Any) -> Side:
    order, pending = [], [tree]
    while pending:
        order.append(node := pending.pop())
        pending += node.args[:1] if node.type == "**" else node.args
    values: dict[int, Side] = {}
    for node in reversed(order):
        operands = [values.pop(id(each)) for each in node.args if id(each) in values]
        side = values[id(node)] = _apply(node, operands) if node.args else _leaf(node)
        if len(side.terms) > _limits.TERMS:
            raise _too_many()
    return values[id(tree)]


def _leaf(node: Any) -> Side:
    code = node.token.extra
    if node.type in ("ZERO", "ONE"):
        return Side({}, node.type == "ONE")
    # patsy takes names such as inf and nan for numbers.
    if node.type == "NUMBER" and not code.isidentifier():
        raise SyntaxError(f"the number {code} is no term; write arithmetic inside I()")
    code = patsy.EvalFactor(code).code
    return Side({frozenset([code]): (code,)})


def _apply(node: Any, operands: list[Side]) -> Side:
    operator, left, right, last = node.type, operands[0], operands[-1], node.args[-1].type
    if operator == "~":
        raise SyntaxError("it has a '~' inside brackets")
    if len(node.args) == 1:
        if operator == "-" and last not in ("ZERO", "ONE"):
            raise SyntaxError("only 0 and 1 can follow a leading minus")
        return left if operator == "+" else Side({}, last == "ZERO")
    if operator == "+":
        _extend(left.terms, right.terms.values())
        return Side(left.terms, False if last == "ZERO" else right.intercept or left.intercept)
    if operator == "-":
        for key in right.terms:
            left.terms.pop(key, None)
        return Side(left.terms, last == "ZERO" or (False if right.intercept else left.intercept))
    if left.intercept or right.intercept:
        raise SyntaxError("the intercept cannot be part of an interaction")
    if operator == "**":
        return Side(_power(left.terms, node.args[1]))
    if operator == ":":
        return Side(_interact(left.terms.values(), right.terms))
    if operator == "/":
        whole = tuple(dict.fromkeys(code for term in left.terms.values() for code in term))
        return Side(_extend(left.terms, _interact([whole], right.terms).values()))
    products = _interact(left.terms.values(), right.terms)
    return Side(_extend(_extend(left.terms, right.terms.values()), products.values()))


def _extend(terms: _Terms, more: Iterable[tuple[str, ...]]) -> _Terms:
    for term in more:
        terms.setdefault(frozenset(term), term)
        if len(terms) > _limits.TERMS:
            raise _too_many()
    return terms


def _interact(left: Any, right: _Terms) -> _Terms:
    if len(left) * len(right) > _MAX_PAIRS:
        raise _too_many()
    return _extend({}, (tuple(dict.fromkeys(a + b)) for a in left for b in right.values()))


def _power(terms: _Terms, exponent: Any) -> _Terms:
    text = exponent.token.extra if exponent.type in ("ONE", "NUMBER") else ""
    if not text.isdigit() or not int(text):
        raise SyntaxError("'**' needs a whole number, 1 or more; write a power as I(x**2)")
    result, newest = dict(terms), list(terms.values())
    for _ in range(int(text) - 1):
        newest = [term for key, term in _interact(newest, terms).items() if key not in result]
        if not newest:
            break
        _extend(result, newest)
    return result


def _too_many() -> SpecificationError:
    return SpecificationError(
        f"The formula expands to more than {_limits.TERMS:,} terms, which is the limit. Lower the "
        "order of its interactions, or name the terms that you need."
    )
