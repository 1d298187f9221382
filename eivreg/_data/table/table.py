"""The user's data: columns by name, and per-row inputs aligned with them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from eivreg._arguments import quoted, suggestion
from eivreg._data.table import snapshot
from eivreg._data.table.frames import (
    Frame,
    as_frame,
    foreign_column,
    foreign_columns,
    is_dask,
    plain_dtype,
)
from eivreg._data.table.snapshot import Guard
from eivreg._exceptions import SpecificationError


def unknown_column(name: str, known: Iterable[str], wanted_by: str) -> SpecificationError:
    known = list(known)
    hint = suggestion(name, known) or f" The columns are {quoted(known)}."
    return SpecificationError(f"{wanted_by} names {name!r}, which is not in the data.{hint}")


@dataclass(frozen=True, eq=False)
class Table:
    """The columns that have been read (`held`), backed by the frame for all others."""

    index: pd.Index
    held: Mapping[str, Any] = field(default_factory=dict)
    frame: Frame | None = None
    # The held columns that are shared with the caller.
    guard: Guard = field(default_factory=Guard)

    @classmethod
    def of(cls, data: Any, first: Iterable[str] = ()) -> "Table":
        """View the data for immediate use. A lazy frame collects the `first` columns at once."""
        frame = source_of(data)
        if isinstance(frame, Table):
            return frame
        index, held = frame.read([name for name in dict.fromkeys(first) if name in frame.names])
        return cls(index, held, frame)

    @classmethod
    def kept(cls, data: Any, used: Iterable[str]) -> "Table":
        """Take a snapshot of the data, which later edits by the caller cannot silently change."""
        source = source_of(data)
        if isinstance(source, Table):
            return source
        frame = source.keep()
        table = cls.of(frame, used)
        # Without copy-on-write an ordinary edit would reach a shared column and spoil the model.
        is_large = len(table) >= snapshot.SHARE_FROM and snapshot.copies_on_write()
        shared = [
            name
            for name, (values, _) in frame.guard.only(table.held).shared.items()
            if np.may_share_memory(values, table.held[name].to_numpy())
        ]
        if is_large:
            return replace(table, guard=frame.guard.only(shared))
        return table.with_columns({name: table.held[name].copy() for name in shared})

    @classmethod
    def of_mapping(cls, data: Mapping[Any, Any]) -> "Table":
        table = cls(index_of(data.values()))
        return table.with_columns({str(k): table.align(v, repr(k)) for k, v in data.items()})

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: object) -> bool:
        return name in self.held or (self.frame is not None and name in self.frame.names)

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys([*(() if self.frame is None else self.frame.names), *self.held]))

    def column(self, name: str, wanted_by: str = "The formula") -> Any:
        if name in self.held:
            return self.held[name]
        if self.frame is None or name not in self.frame.names:
            raise unknown_column(name, self.names, wanted_by)
        self.frame.guard.only([name]).verify()
        return self.frame.read([name])[1][name]

    def per_row(self, value: Any, label: str) -> Any:
        """A private copy of a column name, Series or array, in the order of the rows."""
        if isinstance(value, str):
            return self.column(value, label).copy()
        return self.align(value, label)

    def align(self, values: Any, label: str) -> Any:
        """A private copy of a Series (matched by label) or an array (by position)."""
        if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
            values = values.iloc[:, 0]
        if isinstance(values, pd.Series):
            return plain_dtype(self.reindex(values, label))
        is_frame = isinstance(values, pd.DataFrame) or is_dask(values)
        columns = None if is_frame else foreign_columns(values)
        if is_frame or (columns is not None and len(columns) != 1):
            raise SpecificationError(f"{label} must be one column, held in memory.")
        values = columns[0][1] if columns else _as_array(values)
        if isinstance(values, pd.api.extensions.ExtensionArray):
            array = plain_dtype(pd.Series(values, copy=True))
        else:
            array = np.array(values)
            array = array[:, 0] if array.ndim == 2 and array.shape[1] == 1 else array
        if array.shape != (len(self),):
            raise SpecificationError(
                f"{label} must have one value for each of the {len(self)} rows of the data "
                f"(before any are dropped), but its shape is {array.shape}."
            )
        return array.set_axis(self.index) if isinstance(array, pd.Series) else array

    def reindex(self, values: Any, label: str) -> Any:
        if values.index.equals(self.index):
            return values.copy()
        if not values.index.is_unique:
            raise SpecificationError(
                f"{label} cannot be aligned with the data: its index differs and repeats "
                "labels. Put it in the data as a column, or pass an array in the rows' order."
            )
        comparable = values.index.nlevels == self.index.nlevels
        positions = values.index.get_indexer(self.index) if comparable else np.full(len(self), -1)
        if (positions < 0).any():
            raise SpecificationError(
                f"{label} cannot be aligned with the data: its index lacks the row labels "
                f"{quoted(self.index[positions < 0][:3].tolist())}. Give it the data's index, "
                "or pass an array in the rows' order."
            )
        return values.iloc[positions].set_axis(self.index)

    def with_columns(self, columns: Mapping[str, Any]) -> "Table":
        return replace(self, held={**self.held, **columns})

    def take(self, rows: Any, names: Iterable[str]) -> "Table":
        """Some rows, by position, of some columns."""
        return Table(self.index[rows], {name: self.column(name).take(rows) for name in names})


def source_of(data: Any) -> Frame | Table:
    """Wrap the caller's data without reading more than the column names."""
    if isinstance(data, Frame | Table):
        return data
    if isinstance(data, Mapping):
        return Table.of_mapping(data)
    if (frame := as_frame(data)) is None:
        raise SpecificationError(
            "The data must be a pandas, polars or Dask frame, an Arrow table or a dict of "
            f"columns, not {type(data).__name__}."
        )
    return frame


def _as_array(values: Any) -> Any:
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), None, values.data)  # type: ignore[call-overload]
    if (column := foreign_column(values)) is not None:
        return column.array
    if hasattr(values, "to_pandas"):
        return values.to_pandas().array
    if not isinstance(values, list | tuple | range | pd.Index):
        return values
    # pandas would turn whole numbers beside a None into floats, which have too few digits.
    is_whole = isinstance(values, list | tuple) and pd.api.types.infer_dtype(values) == "integer"
    return pd.Series(values, dtype=object if is_whole and None in values else None).array


def index_of(inputs: Iterable[Any]) -> pd.Index:
    """The index of the first pandas input, or else positions."""
    inputs = list(inputs)
    for values in inputs:
        if isinstance(values, pd.Series | pd.DataFrame):
            return values.index
    if not inputs or isinstance(inputs[0], str) or not hasattr(inputs[0], "__len__"):
        raise SpecificationError("The data need at least one column, given as a list or an array.")
    return pd.RangeIndex(len(inputs[0]))


def as_columns(given: Any, most: int) -> list[Any]:
    """The per-row inputs in an option that takes one of them or a list of up to `most`."""
    if isinstance(given, pd.DataFrame):
        return [column for _, column in given.items()]
    if not is_dask(given) and (columns := foreign_columns(given)):
        return [column for _, column in columns]
    if isinstance(given, np.ndarray) and given.ndim == 2:
        return list(given.T)
    # A longer list of text is one label for each row, not a list of column names.
    is_short = isinstance(given, list | tuple) and 0 < len(given) <= most
    return list(given) if is_short and all(hasattr(each, "__len__") for each in given) else [given]
