"""Evaluating the Python expressions of a formula on a table."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from eivreg._data.formula.factor import Factor
from eivreg._data.formula.integers import HELPERS, guarded
from eivreg._data.formula.readings import Replicated, Validated, has_value
from eivreg._data.formula.scope import (
    Declared,
    Portable,
    Scope,
    folded,
    has_value_per_row,
    identifiers,
)
from eivreg._data.table.dtypes import (
    Levels,
    as_integers,
    as_levels,
    as_numbers,
    is_missing,
    refuse_dates,
    refuse_numeric_text,
    require_numbers,
)
from eivreg._data.table.pickles import Missing
from eivreg._data.table.table import Table
from eivreg._exceptions import EIVError, SpecificationError
from eivreg._types import Array, Mask

Value: TypeAlias = Array | Levels | Replicated | Validated


class Evaluator:
    """Evaluates factors on all rows, so that a lag still refers to the row before.

    With `learn`, transforms such as center() are fitted, on the rows in `keep` alone.
    """

    def __init__(
        self, table: Table, scope: Scope, keep: Mask | None, learn: bool, as_labels: bool = False
    ) -> None:
        self._as_labels = as_labels
        self._table, self._scope, self._keep, self._learn = table, scope, keep, learn
        self.transforms = dict(scope.transforms)

    def __call__(self, factor: Factor) -> Value:
        if factor.replicates:
            return self._replicated(factor)
        if factor.versions:
            return self._validated(factor)
        if factor.column is not None:
            name = factor.column
            if self._scope.is_column(factor, name):
                return _plain(self._table.column(name), name)
            return self._classify(factor, self._scope.variables[name].value)
        if self._keep is not None and not self._keep.any():
            return np.full(len(self._table), np.nan)
        try:
            return self._classify(factor, self.run(factor, integers=not self._scope.format_1))
        except Exception as error:
            failure = error
        # Fall back on floats: pandas' nullable integers fail in much of numpy, as do negative
        # powers of integers. Then try the kept rows alone: a function may be unable to skip missing
        # values, and ~ and & need real booleans.
        with suppress(Exception):
            return self._classify(factor, self.run(factor))
        with suppress(Exception):
            return self._on_kept_rows(factor)
        if isinstance(failure, EIVError):
            raise failure
        for name in self._scope.columns(factor):
            if name not in factor.labels.values():
                _plain(self._table.column(name), name)
        hint = " Write a power as I(x**2)." if "^" in factor.name else ""
        raise SpecificationError(
            f"{factor.name!r} could not be evaluated: {type(failure).__name__}: {failure}.{hint}"
        ) from failure

    def labels(self, factor: Factor) -> Levels:
        """Evaluate the factor as group labels, whatever the type of its values."""
        if factor.column is not None and self._scope.is_column(factor, factor.column):
            return as_levels(self._table.column(factor.column), factor.name)
        value = Evaluator(self._table, self._scope, self._keep, self._learn, as_labels=True)(factor)
        return value if isinstance(value, Levels) else as_levels(value, factor.name)

    def run(self, factor: Factor, integers: bool = False, booleans: bool = False) -> Any:
        """Return the expression's raw result, before it is converted to numbers or levels."""
        namespace: dict[str, Any] = dict(HELPERS)
        for identifier, inner in factor.inner.items():
            namespace[identifier] = pd.Series(self._replicated(inner).mean, self._table.index)
        for identifier, name in factor.uses.items():
            if not self._scope.is_column(factor, identifier):
                namespace[identifier] = self._scope.variables[name].value
                continue
            values = self._table.column(name)
            if identifier in factor.variables:
                values = _operand(values, name, integers, booleans)
            values = values.array if isinstance(values, pd.Series) else values
            namespace[identifier] = pd.Series(values, self._table.index, copy=True)
        for identifier, name in factor.functions.items():
            function = self._scope.functions[name].value
            if hasattr(function, "__patsy_stateful_transform__"):
                function = self._stateful(function, (factor.name, identifier))
            namespace[identifier] = function
        code, read = factor.code, factor.tree
        if self._scope.constants:
            read, constants = folded(factor.tree, factor, self._scope.constants)
            code, namespace = compile(guarded(read), "<formula>", "eval"), namespace | constants
        for identifier, value in namespace.items():
            if isinstance(value, Missing) and identifier in identifiers(read):
                value()
        assert code is not None
        with np.errstate(all="ignore"):
            result = eval(code, namespace)
        is_all_missing = isinstance(result, np.ndarray | pd.Series) and np.all(pd.isna(result))
        if is_all_missing and self._learn and self._keep is not None:
            raise ArithmeticError("it is missing in every row")
        return result

    def _on_kept_rows(self, factor: Factor) -> Value:
        table, scope = self._table, self._scope
        keep = np.ones(len(table), bool) if self._keep is None else self._keep
        cut = {
            name: Portable(table.align(variable.value, name)[keep])
            for name, variable in scope.variables.items()
            if self._learn and has_value_per_row(variable.value, table)
        }
        kept = table.take(np.flatnonzero(keep), scope.columns(factor))
        scope = replace(scope, variables={**scope.variables, **cut})
        inner = Evaluator(kept, scope, None, self._learn)
        inner.transforms = self.transforms
        has_bitwise = any(sign in factor.name for sign in "~&|") and not scope.format_1
        value = inner._classify(factor, inner.run(factor, integers=has_bitwise, booleans=True))
        if isinstance(value, Levels):
            codes = np.full(len(keep), -1)
            codes[keep] = value.codes
            return replace(value, codes=codes)
        return _fill_rows(value, keep)

    def _stateful(self, function: Any, key: tuple[str, str]) -> Any:
        nrows = len(self._table)

        def call(*arguments: Any, **options: Any) -> Any:
            per_row = {
                position: require_numbers(argument, key[0])
                for position, argument in enumerate(arguments)
                if np.shape(argument)[:1] == (nrows,)
            }
            stacked = np.column_stack(list(per_row.values()))
            usable = np.asarray(np.isfinite(stacked).all(axis=1))
            usable &= True if self._keep is None else self._keep
            subset = [per_row[i][usable] if i in per_row else a for i, a in enumerate(arguments)]
            if self._learn:
                transform = function.__patsy_stateful_transform__()
                transform.memorize_chunk(*subset, **options)
                transform.memorize_finish()
                values = transform.transform(*subset, **options)
                self.transforms[key] = Portable(transform), np.shape(values)[1:]
            elif usable.any():
                values = self.transforms[key][0].value.transform(*subset, **options)
            else:
                # A spline fails on no rows at all, which new data may well have.
                values = np.empty((0, *self.transforms[key][1]))
            result = _fill_rows(values, usable)
            result[np.isinf(stacked).any(axis=1)] = np.inf
            return pd.Series(result, self._table.index) if result.ndim == 1 else result

        return call

    def _classify(self, factor: Factor, result: Any) -> Array | Levels:
        name, declared = factor.name, result if isinstance(result, Declared) else None
        declared = declared or (Declared(result) if self._as_labels else None)
        data = declared.data if declared else result
        if isinstance(data, pd.Series | pd.DataFrame):
            data = self._table.reindex(data, repr(name))
        elif not isinstance(data, pd.api.extensions.ExtensionArray):
            data = _as_array(data)
        if data.shape[:1] != (len(self._table),) or data.ndim > 2:
            raise SpecificationError(
                f"{name!r} must give one value for each of the {len(self._table)} rows, but its "
                f"shape is {data.shape}. Put it in the data as a column."
            )
        if declared:
            if data.dtype.kind == "f" and self._reads_integers(factor):
                data = _whole_labels(data)
            return _declared_levels(data, declared, name)
        if data.ndim == 2:
            frame = pd.DataFrame(data)
            columns = [require_numbers(frame.iloc[:, j], name) for j in range(data.shape[1])]
            return columns[0] if len(columns) == 1 else np.column_stack(columns)
        return as_levels(data, name) if data.dtype.kind == "b" else _plain(data, name)

    def _reads_integers(self, factor: Factor) -> bool:
        columns = self._scope.columns(factor)
        return bool(columns) and all(self._table.column(n).dtype.kind in "iu" for n in columns)

    def _validated(self, factor: Factor) -> Validated:
        if self._scope.is_stateful(factor):
            raise SpecificationError(
                f"{factor.name!r} would be fitted differently to the proxy and to the true values. "
                "Transform both in the same way, as columns."
            )
        known = np.ones(len(self._table), bool) if self._keep is None else self._keep.copy()
        for name in self._scope.columns(factor.versions[1]):
            known &= ~is_missing(self._table.column(name), name)
        proxy: Any = self(factor.versions[0])
        truth: Any = Evaluator(self._table, self._scope, known, self._learn)(factor.versions[1])
        return Validated(proxy, truth, known & has_value(truth))

    def _replicated(self, factor: Factor) -> Replicated:
        columns = []
        for each in factor.replicates:
            value = self(each)
            if not isinstance(value, np.ndarray) or value.ndim > 1:
                raise EIVError(f"{each.name!r} in {factor.name} must be one column of numbers.")
            columns.append(value)
        return Replicated((np.stack(columns) - self._scope.offsets(factor)[:, None]).T)


def _as_array(values: Any) -> Any:
    try:
        return np.array(values)
    except (TypeError, ValueError):
        return np.array(None)


def _fill_rows(values: Any, where: Mask) -> Array:
    full = np.full((len(where), *np.shape(values)[1:]), np.nan)
    full[where] = values
    return full


def _operand(values: Any, name: str, integers: bool, booleans: bool) -> Any:
    """Prepare a column for arithmetic, by widening its numbers to 64 bits."""
    if integers and (whole := as_integers(values)) is not None:
        return whole
    if booleans and pd.api.types.infer_dtype(values) == "boolean":
        return np.asarray(values, dtype=bool)
    numbers = as_numbers(values, name)
    if numbers is not None:
        return numbers
    if values.dtype.kind in "mM" or isinstance(values.dtype, pd.CategoricalDtype | pd.PeriodDtype):
        return values
    return pd.Series(values).to_numpy(dtype=object, na_value=None)


def _whole_labels(values: Any) -> Any:
    """Convert floats that were computed from integers back to integers, if they are whole."""
    try:
        return pd.Series(values).astype("Int64")
    except (TypeError, ValueError, OverflowError):
        return values


def _plain(values: Any, name: str) -> Array | Levels:
    """Read a variable that the user did not wrap in C(), as numbers or else as levels."""
    numbers = as_numbers(values, name)
    if numbers is not None:
        return numbers
    levels = as_levels(values, name)
    refuse_dates(levels, name)
    refuse_numeric_text(levels, name)
    return levels


def _declared_levels(data: Any, declared: Declared, name: str) -> Levels:
    variable = replace(as_levels(data, name), contrast=Portable(declared.contrast))
    if declared.levels is None:
        return variable
    levels = pd.Index(list(declared.levels))
    if not levels.is_unique:
        raise SpecificationError(f"{name} lists a level twice. List each once.")
    lookup = np.append(levels.get_indexer(variable.levels), -1)
    codes = lookup[variable.codes]
    unlisted = variable.codes[(codes < 0) & (variable.codes >= 0)]
    if len(unlisted):
        value = variable.levels.tolist()[unlisted[0]]
        raise EIVError(f"{name} meets the value {value!r}. Add it to levels=.")
    return replace(variable, codes=codes, levels=levels, in_order=True)
