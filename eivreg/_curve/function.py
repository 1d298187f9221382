"""A curve's expression as a function of its parameters and of the data's columns."""

import ast
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from eivreg._data.formula.factor import Factor, parse_factor
from eivreg._data.formula.scope import Scope, folded, identifiers
from eivreg._data.table.pickles import Missing
from eivreg._exceptions import SpecificationError
from eivreg._types import Array


@lru_cache(maxsize=256)
def parse_curve(code: str, parameters: tuple[str, ...]) -> Factor:
    factor = parse_factor(code)
    own = {each: name for each, name in factor.variables.items() if name in parameters}
    others = {each: name for each, name in factor.variables.items() if each not in own}
    return replace(factor, variables=others, parameters=own)


@dataclass(frozen=True)
class CurveFunction:
    """A curve's expression, with what it took from its caller."""

    factor: Factor
    names: list[str]
    start: Array
    scope: Scope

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
        # The compiled code cannot be pickled.
        return {each.name: getattr(self, each.name) for each in fields(self)}

    def __call__(self, params: Array, columns: Mapping[str, Any]) -> Array:
        """The curve's values, or NaN outside its domain. Call it with numpy's warnings off."""
        code, fixed, places, read = self._compiled
        namespace = dict(fixed)
        for each, place in places.items():
            namespace[each] = params[place]
        for each, name in read.items():
            # A read-only view, so that a function of the user's cannot change the data.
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
