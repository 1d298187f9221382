"""Reading a curve's formula, ``y ~ one Python expression``, and the columns that it uses."""

import re
from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from eivreg import _arguments, _limits
from eivreg._curve.function import CurveFunction, parse_curve
from eivreg._data.formula.expressions import Value
from eivreg._data.formula.factor import Factor, has_caret, parse_factor, split
from eivreg._data.formula.outcome import EVALUATED, Outcome
from eivreg._data.formula.parser import Formula
from eivreg._data.formula.scope import Scope
from eivreg._data.sample.sample import Sample
from eivreg._data.table.dtypes import as_levels, as_numbers, refuse_dates, refuse_numeric_text
from eivreg._data.table.names import quote_columns
from eivreg._data.table.table import Table
from eivreg._exceptions import EIVError, SpecificationError
from eivreg._types import Mask

_SHAPE = "Write it as 'y ~ a * np.exp(-b * x)', with start={'a': 10, 'b': 1}."


@dataclass(frozen=True)
class CurveOutcome(Outcome):
    """A numeric y, whose mean is one Python expression of columns and parameters."""

    name: str = "curve"
    # The expression, and each of its parameters with a starting value.
    curve: str = ""
    start: tuple[tuple[str, float], ...] = ()

    @property
    def expressions(self) -> tuple[Factor, ...]:
        return (parse_curve(self.curve, tuple(dict(self.start))),)

    def function(self, scope: Scope) -> CurveFunction:
        start = dict(self.start)
        return CurveFunction(self.expressions[0], list(start), np.array([*start.values()]), scope)

    def read(
        self, name: str, response: Value, table: Table, keep: Mask | None, scope: Scope
    ) -> dict[str, Any]:
        return _read_columns(self.function(scope), table, keep)


def function_of(sample: Sample) -> CurveFunction:
    assert isinstance(sample.outcome, CurveOutcome)
    return sample.outcome.function(sample.recipe.scope)


def column_key(name: str) -> str:
    return f"the column {name}"


def columns_of(table: Table, names: Iterable[str]) -> dict[str, Any]:
    """The columns as numpy arrays: numbers as floats, and flags and labels as they are."""
    found: dict[str, Any] = {}
    for name in names:
        values = table.column(name, "The curve")
        if values.dtype == bool:
            found[name] = np.asarray(values)
        elif (numbers := as_numbers(values, name)) is not None:
            found[name] = numbers
        else:
            refuse_dates(levels := as_levels(values, name), name, has_dummies=False)
            refuse_numeric_text(levels, name, has_dummies=False)
            found[name] = pd.Series(values).to_numpy(dtype=object, na_value=None)
    return found


def _read_columns(function: CurveFunction, table: Table, keep: Mask | None) -> dict[str, Any]:
    """Check the curve on the rows that are kept, and return its columns for all rows."""
    if not function.columns:
        raise SpecificationError("The curve reads no column of the data. Write it in terms of x.")
    columns, chosen = columns_of(table, function.columns), slice(None) if keep is None else keep
    kept, at_start = {name: each[chosen] for name, each in columns.items()}, np.zeros(len(table))
    for name, values in kept.items():
        if values.dtype.kind == "f" and np.isinf(values).any():
            raise EIVError(
                f"{name!r} is infinite in a row. Correct it, or set it to NaN to drop it."
            )
    if keep is None or keep.any():
        with np.errstate(all="ignore"):
            at_start[chosen] = values = function(function.start, kept)
            _require_finite(function, kept, values)
            _require_row_wise(function, kept, values)
    return {EVALUATED: at_start, **{column_key(name): each for name, each in columns.items()}}


def _require_finite(function: CurveFunction, columns: dict[str, Any], values: Any) -> None:
    if not len(bad := np.flatnonzero(~np.isfinite(values))):
        return
    start = function.in_words(function.start)
    if len(bad) == len(values):
        raise EIVError(f"The curve is not finite at the start ({start}). Give another start.")
    row = ", ".join(f"{name} = {each[bad[:1]].tolist()[0]!r}" for name, each in columns.items())
    raise EIVError(
        f"At the start ({start}) the curve is not finite in {len(bad):,} row(s), such as {row}. "
        "Either they lie outside the curve's domain, as a negative x does under a logarithm or a "
        "power, or the start is too far off. Give another start, or drop those rows."
    )


def _require_row_wise(function: CurveFunction, columns: dict[str, Any], values: Any) -> None:
    """Refuse a curve whose value in one row depends on the other rows."""
    # At the start, a parameter of 0 may hide a term.
    params = 1.1 * function.start + 0.1 * (function.start == 0)
    if not np.isfinite(whole := function(params, columns)).all():
        params, whole = function.start, values
    for row in {0, len(whole) // 2, len(whole) - 1}:
        try:
            (alone,) = function(params, {name: each[[row]] for name, each in columns.items()})
        except SpecificationError:
            alone = np.nan
        if not abs(alone - whole[row]) <= 1e-9 * np.ptp(whole) + 1e-13 * abs(alone):
            raise SpecificationError(
                "The curve's value in a row depends on the other rows, as with x.mean() or an "
                "array of yours. It is evaluated at each row's true x, so write such a value as a "
                "number, and put such an array in the data."
            )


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
        outcome = CurveOutcome(curve=sides[1], start=tuple(values.items()))
        formula = Formula(parse_factor(sides[0]), None, (), (), (), outcome=outcome)
        (curve,) = outcome.expressions
    except EIVError:
        raise
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        reason = (*error.args, "it is too long")[0]
        raise SpecificationError(
            f"The formula {text[:300]!r} is malformed: {reason}. {_SHAPE}"
        ) from None
    _check_names(formula.response, curve, list(values), columns, namespace)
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
