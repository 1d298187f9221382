"""The array constructor's inputs, as a table and a formula of plain columns."""

from collections.abc import Iterator
from itertools import count
from typing import Any

import numpy as np
import pandas as pd

from eivreg._data.formula.factor import Factor
from eivreg._data.formula.parser import Formula, Term, check_roles
from eivreg._data.table.dtypes import as_numbers
from eivreg._data.table.frames import foreign_column, foreign_columns, is_dask
from eivreg._data.table.table import Table, index_of
from eivreg._exceptions import SpecificationError


def _columns(values: Any, role: str) -> list[tuple[str | None, Any]]:
    """Each column of an input, with its name if it has one."""
    if values is None:
        return []
    if is_dask(values):
        raise SpecificationError("Dask data need a formula: use EIV.from_formula.")
    if (columns := foreign_columns(values)) is not None:
        return list(columns)
    if (single := foreign_column(values)) is not None:
        return [(None, single.array)]
    if isinstance(values, pd.Series):
        return [(None if values.name is None else str(values.name), values)]
    if isinstance(values, pd.DataFrame):
        unnamed = isinstance(values.columns, pd.RangeIndex)
        return [(None if unnamed else str(name), column) for name, column in values.items()]
    try:
        array = np.asanyarray(values)
    except ValueError:
        raise SpecificationError(f"The rows of {role} differ in length.") from None
    if array.ndim not in (1, 2):
        raise SpecificationError(f"{role} must have one or two dimensions, not {array.ndim}.")
    return [(None, column) for column in (array.T if array.ndim == 2 else [array])]


def _is_ones(column: Any, name: str) -> bool:
    numbers = as_numbers(column, name)
    return numbers is not None and bool((numbers == 1).all())


def from_arrays(endog: Any, mismeasured: Any, exog: Any, iv: Any) -> tuple[Formula, Table]:
    given = {"endog": endog, "mismeasured": mismeasured, "exog": exog, "iv": iv}
    inputs = {role: _columns(values, role) for role, values in given.items()}
    if len(inputs["endog"]) != 1:
        raise SpecificationError("endog must be one column.")
    table = Table(index_of(column for columns in inputs.values() for _, column in columns))
    taken = {name for columns in inputs.values() for name, _ in columns}

    def fresh(stem: str) -> Iterator[str]:
        return (name for i in count(1) if (name := f"{stem}{i}") not in taken)

    regressors = fresh("x")
    defaults = {"mismeasured": regressors, "exog": regressors, "iv": fresh("iv")}
    defaults["endog"] = fresh("y") if "y" in taken else iter(["y"])
    columns: dict[str, Any] = {}
    terms: dict[str, list[Term]] = {role: [] for role in inputs}
    intercept = None
    for role, pairs in inputs.items():
        for name, values in pairs:
            column = table.align(values, role)
            if role == "exog" and intercept is None and _is_ones(column, role):
                intercept = name or "const"
                continue
            name = name or next(defaults[role])
            if name in columns:
                raise SpecificationError(
                    f"{name!r} is given twice, the second time in {role}. Give each variable "
                    "one role and a name of its own."
                )
            columns[name] = column
            terms[role].append((Factor.of_column(name),))
    formula = Formula(
        terms["endog"][0][0],
        intercept,
        tuple(terms["mismeasured"]),
        tuple(terms["exog"]),
        tuple(terms["iv"]),
    )
    check_roles(formula)
    return formula, table.with_columns(columns)
