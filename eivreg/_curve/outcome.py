"""The columns that a curve reads, and whether it can be evaluated on them."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from eivreg._curve.formula import CurveFunction
from eivreg._data.table.dtypes import as_levels, as_numbers, refuse_dates, refuse_numeric_text
from eivreg._data.table.table import Table
from eivreg._exceptions import EIVError, SpecificationError
from eivreg._types import Mask

AT_START = "the curve at the start"


def column_key(name: str) -> str:
    return f"the column {name}"


def columns_of(table: Table, names: Iterable[str]) -> dict[str, Any]:
    """As numpy arrays: numbers as floats, and flags and labels as they are."""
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


def read_curve(function: CurveFunction, table: Table, keep: Mask | None) -> dict[str, Any]:
    """Check the kept rows, and give the columns of all rows."""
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
    return {AT_START: at_start, **{column_key(name): each for name, each in columns.items()}}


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
    """A row alone must have the value that it has among the others."""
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
                "array of yours. It is evaluated at each row's true x, so write such a figure as a "
                "number, and put such an array in the data."
            )
