"""A factor: one Python expression of a formula, with what it reads and calls."""

import ast
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from types import CodeType
from typing import Any

import numpy as np

from eivreg._data.formula.integers import guarded
from eivreg._data.table.names import STRING


@dataclass(frozen=True)
class Factor:
    """One Python expression of a formula.

    Its code refers to generated identifiers, so that a column called C or I and the function of
    that name can appear side by side.
    """

    name: str
    column: str | None = None
    code: CodeType | None = field(default=None, compare=False)
    tree: Any = field(default=None, compare=False)
    # These map identifiers to names: of data, of the first argument of C(), and of functions.
    variables: Mapping[str, str] = field(default_factory=dict, compare=False)
    labels: Mapping[str, str] = field(default_factory=dict, compare=False)
    functions: Mapping[str, str] = field(default_factory=dict, compare=False)
    # The identifiers whose values are combined elementwise into the result.
    operands: frozenset[str] = field(default=frozenset(), compare=False)
    # The expression and all its subexpressions, in a canonical form that ignores spelling.
    whole: str = field(default="", compare=False)
    parts: frozenset[str] = field(default=frozenset(), compare=False)
    replicates: tuple["Factor", ...] = field(default=(), compare=False)
    # Each replicates() inside the expression, under the identifier that stands for it.
    inner: Mapping[str, "Factor"] = field(default_factory=dict, compare=False)
    # If the factor contains validated(): the expression for the proxies, and for the true values.
    versions: tuple["Factor", ...] = field(default=(), compare=False)
    # The model parameter behind each identifier that is neither data nor a function.
    parameters: Mapping[str, str] = field(default_factory=dict, compare=False)

    @classmethod
    def of_column(cls, name: str) -> "Factor":
        whole = ast.dump(ast.Name(name, ast.Load()))
        return cls(
            name,
            name,
            variables={name: name},
            operands=frozenset([name]),
            whole=whole,
            parts=frozenset([whole]),
        )

    @property
    def uses(self) -> dict[str, str]:
        """The column, or variable of the caller, behind each identifier that is read."""
        return {**self.variables, **self.labels}

    @property
    def expressions(self) -> tuple["Factor", ...]:
        """The factors that are evaluated to get this one."""
        if self.column is not None:
            return (self,)
        within = self.replicates or self.versions or self.inner.values()
        found = tuple(each for factor in within for each in factor.expressions)
        return found if self.replicates or self.versions else (self, *found)


def split(text: str, separator: str) -> list[str]:
    """Split where the separator stands outside all brackets and strings."""
    pieces, start, depth = [], 0, 0
    for match in re.finditer(rf"{STRING}|.", text):
        token = match[0]
        depth += (token in "([{") - (token in ")]}")
        if token in "`'\"":
            raise SyntaxError(f"a {token} is never closed")
        if token == "#":
            raise SyntaxError("a # would hide the rest of it")
        if depth < 0:
            break
        if token == separator and depth == 0:
            pieces.append(text[start : match.start()].strip())
            start = match.end()
    if depth:
        raise SyntaxError("its brackets do not match")
    return [*pieces, text[start:].strip()]


@lru_cache(maxsize=4096)
def parse_factor(code: str) -> Factor:
    tree = _Unquote().visit(ast.parse(code, mode="eval"))
    body = tree.body
    if isinstance(body, ast.Name):
        return Factor.of_column(body.id)
    whole = ast.dump(body)
    parts = frozenset(ast.dump(node) for node in ast.walk(body) if isinstance(node, ast.expr))
    if any(_calls(node, "validated") for node in ast.walk(body)):
        versions = tuple(_version(code, side) for side in (0, 1))
        return Factor(code, whole=whole, parts=parts, versions=versions)
    replicates: tuple[Factor, ...] = ()
    inner: dict[str, Factor] = {}
    if not _calls(body, "replicates"):
        tree = _Unquote().visit(
            ast.Expression(_lift_replicates(ast.parse(code, mode="eval").body, inner))
        )
        body = tree.body
    if isinstance(body, ast.Call) and _calls(body, "replicates"):
        written = split(code[code.index("(") + 1 : -1], ",")
        if not body.keywords:
            replicates = tuple(parse_factor(argument) for argument in written if argument)
        if len(set(replicates)) < max(len(replicates), 2):
            raise SyntaxError("replicates() needs two or more different measurements")
    operands = list(_operands(body))
    renamer = _Rename(tree, set(inner))
    renamer.visit(tree)
    called = list(renamer.functions.values())
    if {"exog", "iv", "absorb"} & set(called):
        raise SyntaxError("exog(), iv() and absorb() belong right after the bar, joined by '+'")
    if "lewbel" in called:
        raise SyntaxError("lewbel() must be a term of its own inside iv()")
    if called.count("replicates") > bool(replicates):
        raise SyntaxError(
            "replicates() must be outermost, except for arithmetic: replicates(np.log(a), "
            "np.log(b))"
        )
    return Factor(
        code,
        code=compile(guarded(tree), "<formula>", "eval"),
        tree=tree.body,
        variables=renamer.variables,
        labels=renamer.labels,
        functions={} if replicates else renamer.functions,
        operands=frozenset(node.id for node in operands),
        whole=whole,
        parts=parts,
        replicates=replicates,
        inner=inner,
    )


def _calls(node: ast.AST, name: str) -> bool:
    return isinstance(node, ast.Call) and getattr(node.func, "id", "") == name


def _version(code: str, side: int) -> Factor:
    """The factor with each validated(proxy, truth) replaced by one of the two."""

    class Choose(ast.NodeTransformer):
        def visit_Call(self, node: ast.Call) -> ast.AST:
            if _calls(node, "replicates"):
                raise SyntaxError("validated() and replicates() cannot be part of one expression")
            if not _calls(node, "validated"):
                return self.generic_visit(node)
            if (
                node.keywords
                or len({ast.dump(each) for each in node.args}) != 2
                or len(node.args) != 2
            ):
                raise SyntaxError(
                    "validated() needs a proxy and its true values: validated(x, x_true)"
                )
            return self.visit(node.args[side])

    return parse_factor(ast.unparse(Choose().visit(ast.parse(code, mode="eval"))))


def _lift_replicates(node: ast.expr, found: dict[str, Factor]) -> ast.expr:
    """Replace each replicates() that only arithmetic encloses by an identifier."""
    if _calls(node, "replicates"):
        found[identifier := f"_replicates{len(found)}"] = parse_factor(ast.unparse(node))
        return ast.Name(identifier, ast.Load())
    if isinstance(node, ast.BinOp):
        node.left, node.right = (_lift_replicates(each, found) for each in (node.left, node.right))
    elif isinstance(node, ast.UnaryOp):
        node.operand = _lift_replicates(node.operand, found)
    elif isinstance(node, ast.Call) and _calls(node, "I"):
        node.args = [_lift_replicates(each, found) for each in node.args]
    return node


def _operands(node: ast.AST) -> Iterator[ast.Name]:
    """The names that reach the result through operators, I(), C() and numpy's ufuncs alone."""
    inner: list[ast.expr] = []
    if isinstance(node, ast.Name):
        yield node
    elif isinstance(node, ast.BinOp) and not isinstance(node.op, ast.MatMult):
        inner = [node.left, node.right]
    elif isinstance(node, ast.UnaryOp):
        inner = [node.operand]
    elif isinstance(node, ast.Compare):
        inner = [node.left, *node.comparators]
    elif isinstance(node, ast.Call):
        module, _, name = ast.unparse(node.func).rpartition(".")
        if not module and name in ("I", "C"):
            inner = node.args[:1]
        elif module == "np" and (name == "where" or isinstance(vars(np).get(name), np.ufunc)):
            inner = node.args
    for each in inner:
        yield from _operands(each)


class _Unquote(ast.NodeTransformer):
    def visit_Call(self, node: ast.Call) -> ast.AST:
        if getattr(node.func, "id", "") == "Q" and len(node.args) == 1:
            argument = node.args[0]
            if isinstance(argument, ast.Constant):
                return ast.Name(str(argument.value), ast.Load())
        return self.generic_visit(node)


class _Rename(ast.NodeTransformer):
    """Give each use of a name an identifier that says whether it is data or a function."""

    def __init__(self, tree: ast.AST, reserved: set[str]) -> None:
        self.variables: dict[str, str] = {}
        self.labels: dict[str, str] = {}
        self.functions: dict[str, str] = {}
        self._local = (
            reserved
            | {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)}
            | {
                node.id
                for node in ast.walk(tree)
                if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
            }
        )

    def _rename(self, node: ast.Name, uses: dict[str, str]) -> ast.Name:
        if node.id in self._local:
            return node
        identifier = f"_use{len(self.variables) + len(self.labels) + len(self.functions)}"
        uses[identifier] = node.id
        self._local.add(identifier)
        node.id = identifier
        return node

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return self._rename(node, self.variables)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if isinstance(node.value, ast.Name) and node.value.id == "np":
            node.value = self._rename(node.value, self.functions)
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if isinstance(node.func, ast.Name):
            if node.func.id == "C" and node.args and isinstance(node.args[0], ast.Name):
                node.args[0] = self._rename(node.args[0], self.labels)
            node.func = self._rename(node.func, self.functions)
        return self.generic_visit(node)


def centred_degree(factor: Factor) -> int:
    """How many centred variables the factor multiplies, or 0 if it has any other part."""

    def degree(node: ast.expr) -> int:
        match node:
            case ast.Call(ast.Name(name), [inner], []) if factor.functions.get(name) == "I":
                return degree(inner)
            case ast.Call(ast.Name(name)):
                return int(factor.functions.get(name) in ("center", "standardize", "scale"))
            case ast.BinOp(_, ast.Sub(), ast.Call(ast.Attribute(_, "mean"))):
                return 1
            case ast.BinOp(left, ast.Mult(), right) if degree(left) and degree(right):
                return degree(left) + degree(right)
            case ast.BinOp(left, ast.Pow(), ast.Constant(int(power))):
                return degree(left) * power
        return 0

    return degree(factor.tree)


def has_caret(factor: Factor) -> bool:
    """Whether it applies ^ to anything but comparisons, for which exclusive or makes sense."""
    if factor.column is not None or "^" not in factor.name:
        return False
    return any(
        isinstance(node, ast.BinOp)
        and isinstance(node.op, ast.BitXor)
        and not (isinstance(node.left, ast.Compare) or isinstance(node.right, ast.Compare))
        for node in ast.walk(ast.parse(factor.name, mode="eval"))
    )
