"""The formula of a curve: ``y ~ one Python expression`` of columns and parameters."""

import ast
import re
from collections.abc import Container, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from eivreg import _arguments, _limits
from eivreg._data.formula.constants import folded, identifiers
from eivreg._data.formula.factor import Factor, has_caret, parse_factor, split
from eivreg._data.formula.parser import Formula
from eivreg._data.formula.scope import Scope
from eivreg._data.rows.kind import Kind
from eivreg._data.table.names import quote_columns
from eivreg._data.table.pickles import Missing
from eivreg._exceptions import EIVError, SpecificationError
from eivreg._types import Array

_SHAPE = "Write it as 'y ~ a * np.exp(-b * x)', with start={'a': 10, 'b': 1}."


def parse(text: str, start: Any, columns: list[str], namespace: Container[str]) -> Formula:
    values = _start(start, columns)
    if not isinstance(text, str):
        raise SpecificationError(f"The formula must be text, not {type(text).__name__}. {_SHAPE}")
    try:
        spelt = quote_columns(re.sub(r"\s*[\n\r\f]\s*", " ", text), {*columns, *values})
        if len(split(spelt, "|")) > 1:
            raise SyntaxError("a curve has no bar, since each column without an error is exact")
        if len(sides := split(spelt, "~")) != 2 or not all(sides):
            raise SyntaxError("it needs one '~', with something on each side")
        kind = Kind("curve", curve=sides[1], start=tuple(values.items()))
        formula = Formula(parse_factor(sides[0]), None, (), (), (), kind=kind)
        assert formula.curve is not None
    except EIVError:
        raise
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        reason = (*error.args, "it is too long")[0]
        raise SpecificationError(
            f"The formula {text[:300]!r} is malformed: {reason}. {_SHAPE}"
        ) from None
    _check_names(formula.response, formula.curve, list(values), columns, namespace)
    return formula


def _start(given: Any, columns: Container[str]) -> dict[str, float]:
    given = given.to_dict() if isinstance(given, pd.Series) else given
    if not (isinstance(given, Mapping) and given and all(isinstance(k, str) for k in given)):
        raise SpecificationError(f"start must give a value to each parameter, by name. {_SHAPE}")
    if len(given) > _limits.PARAMETERS:
        raise SpecificationError(
            f"The curve has {len(given):,} parameters, and the limit is {_limits.PARAMETERS}. Fit "
            "its parts one at a time."
        )
    if twice := [name for name in given if name in columns]:
        raise SpecificationError(
            f"{twice[0]!r} is both a parameter, in start, and a column of the data. Rename one."
        )
    return {name: _arguments.number(f"start[{name!r}]", value) for name, value in given.items()}


def _check_names(
    response: Factor, curve: Factor, names: list[str], columns: list[str], known: Container[str]
) -> None:
    for factor in response, curve:
        if has_caret(factor):
            raise SpecificationError(f"In {factor.name!r}, ^ is not a power. Write x**2 for x^2.")
        if factor.replicates or factor.inner or factor.versions:
            raise SpecificationError(
                "A curve takes no replicates() or validated(). Give the mean of the readings as a "
                "column, and its standard error in error_sd."
            )
    if left := [name for name in response.uses.values() if name in names]:
        raise SpecificationError(
            f"The parameter {left[0]!r} stands left of '~'. Solve the equation for y."
        )
    for name in curve.uses.values():
        if name not in columns and name not in known and name not in ("int", "float"):
            hint = _arguments.suggestion(name, [*columns, *names])
            hint = f" Did you mean np.{name}?" if name in ("pi", "e") else hint
            raise SpecificationError(
                f"The curve names {name!r}, which is neither a column, a parameter nor a variable "
                f"of yours.{hint} If it is a parameter, add it to start."
            )
        if name in response.uses.values() and response.column:
            raise SpecificationError(
                f"{name!r} stands on both sides of '~'. Solve the equation for it: implicit "
                "curves are not fitted."
            )
    if unused := [name for name in names if name not in curve.parameters.values()]:
        raise SpecificationError(
            f"The curve never uses the parameter {_arguments.quoted(unused)}. Drop it from start, "
            "or check its spelling."
        )
    if curve.column is not None:
        raise SpecificationError(f"The curve reads no column of the data. {_SHAPE}")


@dataclass(frozen=True)
class CurveFunction:
    """A curve's expression, with what it took from its caller."""

    formula: Formula
    scope: Scope

    @cached_property
    def factor(self) -> Factor:
        assert self.formula.curve is not None
        return self.formula.curve

    @cached_property
    def names(self) -> list[str]:
        return [name for name, _ in self.formula.kind.start]

    @cached_property
    def start(self) -> Array:
        return np.array([value for _, value in self.formula.kind.start])

    @cached_property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(self.scope.columns(self.factor)))

    @cached_property
    def _compiled(self) -> tuple[Any, dict[str, Any], dict[str, int], dict[str, str]]:
        """The code, what stays fixed, and the identifiers of the parameters and the columns."""
        factor, scope = self.factor, self.scope
        tree, fixed = folded(factor.tree, factor, scope.constants)
        columns = {e: name for e, name in factor.uses.items() if scope.is_column(factor, e)}
        fixed |= {e: scope.variables[n].value for e, n in factor.uses.items() if e not in columns}
        fixed |= {each: scope.functions[name].value for each, name in factor.functions.items()}
        for each, value in fixed.items():
            if isinstance(value, Missing) and each in identifiers(tree):
                value()
        places = {each: self.names.index(name) for each, name in factor.parameters.items()}
        return compile(ast.Expression(tree.body), "<formula>", "eval"), fixed, places, columns

    def __getstate__(self) -> dict[str, Any]:
        return {"formula": self.formula, "scope": self.scope}

    def __call__(self, params: Array, columns: Mapping[str, Any]) -> Array:
        """Call it where numpy's errors are ignored. Outside its domain the curve is NaN."""
        code, fixed, places, read = self._compiled
        namespace = dict(fixed)
        for each, place in places.items():
            namespace[each] = params[place]
        for each, name in read.items():
            # A function of the user's must not write to them.
            namespace[each] = view = columns[name].view()
            view.setflags(write=False)
        try:
            values = np.asarray(eval(code, namespace))
            if values.dtype == float and values.shape == view.shape:
                return values
            return values.astype(float, casting="same_kind", copy=False).reshape(len(view))
        except (OverflowError, ZeroDivisionError):
            return np.full(len(view), np.nan)
        except Exception as error:
            raise SpecificationError(
                f"The curve could not be evaluated at {self.in_words(params)}: "
                f"{type(error).__name__}: {error}. It must turn numpy arrays, which it may not "
                "change, into one real number for each row: write np.exp for math.exp, and "
                "np.where for an if."
            ) from error

    def in_words(self, params: Array) -> str:
        return ", ".join(f"{n} = {value:.6g}" for n, value in zip(self.names, params, strict=True))
