"""Frames of any library, read as pandas columns and only as far as they are needed."""

import copy
import importlib
import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from eivreg._data.table import snapshot
from eivreg._data.table.snapshot import Guard
from eivreg._exceptions import EIVError, SpecificationError


def is_dask(data: object) -> bool:
    return hasattr(type(data), "__dask_graph__") and hasattr(data, "npartitions")


class Frame(ABC):
    """The caller's frame."""

    names: dict[str, None]
    # The columns that `keep` left shared with the caller.
    guard = Guard()

    @abstractmethod
    def read(self, names: Sequence[str]) -> tuple[pd.Index, dict[str, Any]]:
        """The row labels and these columns."""

    @abstractmethod
    def keep(self) -> "Frame":
        """A frame in which every column is either private or guarded."""


class _PandasFrame(Frame):
    def __init__(self, data: pd.DataFrame) -> None:
        self._data, labels = data, data.columns.tolist()
        if not all(isinstance(label, str) for label in labels):
            self._data = data.copy(deep=False)
            self._data.columns = labels = [str(label) for label in labels]
        self.names = dict.fromkeys(labels)

    def read(self, names: Sequence[str]) -> tuple[pd.Index, dict[str, Any]]:
        columns = {name: self._data[name] for name in names}
        for name, column in columns.items():
            if column.ndim > 1:
                raise EIVError(
                    f"The data have {column.shape[1]} columns called {name!r}. Rename or drop "
                    "the duplicates."
                )
        return self._data.index, {name: plain_dtype(column) for name, column in columns.items()}

    def keep(self) -> Frame:
        kept, is_small = copy.copy(self), math.prod(self._data.shape) < snapshot.SHARE_FROM
        kept._data = self._data.copy(deep=is_small)
        if is_small:
            return kept
        columns = [column for _, column in kept._data.items()]
        for position, column in enumerate(columns):
            if not snapshot.can_share(column):
                kept._data.isetitem(position, column.copy())
        kept.guard = Guard.of({c.name: c.to_numpy() for c in columns if snapshot.can_share(c)})
        return kept


class _OtherFrame(Frame):
    """A polars or Arrow frame, eager or lazy."""

    def __init__(self, frame: Any) -> None:
        self._frame = frame
        self._first: Any = None
        self._is_lazy = hasattr(frame, "collect")
        self.names = dict.fromkeys(frame.collect_schema().names())

    def read(self, names: Sequence[str]) -> tuple[pd.Index, dict[str, Any]]:
        frame = self._collect(names) if self._is_lazy else self._frame
        index = _row_labels(frame)
        return index, {name: _column(frame[name]).set_axis(index) for name in names}

    def _collect(self, names: Sequence[str]) -> Any:
        """Run the query. Its rows may differ each time, so recheck the columns first read."""
        first = [] if self._first is None else self._first.columns
        wanted = list(dict.fromkeys([*first, *names])) or list(self.names)[:1]
        frame = self._frame.select(wanted).collect()
        for name in first:
            if not _column(frame[name]).equals(_column(self._first[name])):
                raise EIVError(
                    f"The lazy frame gave other values of {name!r} than when the model was "
                    "built. Call .collect() on it, and build the model from the result."
                )
        self._first = frame if self._first is None else self._first
        return frame

    def keep(self) -> Frame:
        if self._is_lazy:
            return self
        kept = _OtherFrame(self._frame.clone())
        # These libraries may share the memory of the numpy arrays that they were made from.
        columns = [kept._frame[name] for name in self.names]
        kept.guard = Guard.of(
            {
                column.name: values
                for column in columns
                if (column.dtype.is_float() or _has_numpy_integers(column))
                and not column.null_count()
                and not (values := column.to_numpy()).flags.owndata
            }
        )
        return kept


def _row_labels(frame: Any) -> pd.Index:
    """An Arrow table that was made from pandas remembers its index."""
    table = frame.to_native()
    about = table.schema.pandas_metadata if frame.implementation.is_pyarrow() else None
    stored = [name for name in (about or {}).get("index_columns", []) if isinstance(name, str)]
    if about and set(stored) <= set(frame.columns):
        index = table.select(stored).to_pandas().index
        if len(index) == len(frame):
            return index
    return pd.RangeIndex(len(frame))


def _has_numpy_integers(series: Any) -> bool:
    return bool(series.dtype.is_integer()) and "128" not in str(series.dtype)


def _column(series: Any) -> pd.Series:
    """A narwhals series as a private pandas one, without loss."""
    import narwhals as nw

    dtype = series.dtype
    if (_has_numpy_integers(series) or dtype == nw.Boolean) and series.null_count():
        is_flag = dtype == nw.Boolean
        values = series.fill_null(False if is_flag else 0).to_numpy().copy()
        kind = pd.arrays.BooleanArray if is_flag else pd.arrays.IntegerArray
        return pd.Series(kind(values, series.is_null().to_numpy().copy()))
    if series.implementation.is_pyarrow():
        return series.to_native().to_pandas().reset_index(drop=True).copy()
    if dtype in (nw.Categorical, nw.Enum):
        text = np.array(series.to_list(), dtype=object)
        is_ordered = dtype == nw.Enum
        levels = list(dtype.categories) if is_ordered else pd.Series(text).dropna().unique()
        return pd.Series(pd.Categorical(text, levels, is_ordered))
    if dtype == nw.Datetime and dtype.time_zone:
        moments = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.Series(moments).dt.tz_localize("UTC").dt.tz_convert(dtype.time_zone)
    is_native = dtype in (nw.Boolean, nw.Date, nw.Datetime, nw.Duration)
    if is_native or dtype.is_float() or _has_numpy_integers(series):
        return pd.Series(series.to_numpy().copy())
    return pd.Series(series.to_list(), dtype=object)


def plain_dtype(column: pd.Series) -> pd.Series:
    """Convert Arrow dictionaries to categoricals, and Arrow integers to pandas integers."""
    if not isinstance(column.dtype, pd.ArrowDtype):
        return column
    import pyarrow as pa

    if column.dtype.kind in "iu" or pa.types.is_dictionary(column.dtype.pyarrow_dtype):
        converted = foreign_column(column.array.__arrow_array__())
        assert converted is not None
        return converted.set_axis(column.index).rename(column.name)
    return column


def _through_narwhals(data: Any) -> Any:
    """A narwhals frame or series, or None for what narwhals does not know."""
    if type(data).__module__.partition(".")[0] in ("builtins", "numpy", "pandas") or is_dask(data):
        return None
    import narwhals as nw

    if pa := sys.modules.get("pyarrow"):
        data = pa.table(data) if isinstance(data, pa.RecordBatch) else data
        data = pa.chunked_array([data]) if isinstance(data, pa.Array) else data
    wrapped = nw.from_native(data, pass_through=True, allow_series=True)
    is_known = isinstance(wrapped, nw.DataFrame | nw.LazyFrame | nw.Series)
    return wrapped if is_known and not wrapped.implementation.is_pandas_like() else None


def foreign_column(values: Any) -> pd.Series | None:
    """A polars or Arrow column as a pandas one, or None for anything else."""
    wrapped = _through_narwhals(values)
    return _column(wrapped) if hasattr(wrapped, "dtype") else None


def foreign_columns(values: Any) -> list[tuple[str, Any]] | None:
    """The named arrays of a frame that is not pandas', or None for anything else."""
    if isinstance(values, pd.DataFrame | pd.Series) or (frame := as_frame(values)) is None:
        return None
    return [(name, column.array) for name, column in frame.read(list(frame.names))[1].items()]


def as_frame(data: Any) -> Frame | None:
    if isinstance(data, pd.DataFrame):
        return _PandasFrame(data)
    if is_dask(data):
        raise SpecificationError("This needs data in memory. Call .compute() on it first.")
    if (wrapped := _through_narwhals(data)) is not None:
        return None if hasattr(wrapped, "dtype") else _OtherFrame(wrapped)
    converted = data.to_pandas() if hasattr(data, "to_pandas") else None
    return _PandasFrame(converted) if isinstance(converted, pd.DataFrame) else None


def is_foreign(value: object) -> bool:
    """Whether it is a frame or a column of polars or Arrow."""
    is_theirs = type(value).__module__.partition(".")[0] in ("polars", "pyarrow")
    return is_theirs and _through_narwhals(value) is not None


def foreign_names(value: object) -> list[str]:
    """The column names of a polars or Arrow frame, or an empty list for anything else."""
    wrapped = _through_narwhals(value)
    return wrapped.collect_schema().names() if hasattr(wrapped, "collect_schema") else []


def in_library(library: str, value: pd.Series | pd.DataFrame, is_lazy: bool) -> Any:
    """Convert back to polars or Arrow, or return the value as it is if that library is absent."""
    try:
        module = importlib.import_module(library)
    except ImportError:
        return value

    def column(values: pd.Series) -> Any:
        if library == "pyarrow":
            return module.chunked_array([module.array(values)])
        if isinstance(values.dtype, np.dtype) and values.dtype != object:
            return module.Series(values.to_numpy())
        return module.Series(values.astype(object).where(values.notna(), None).tolist())

    if isinstance(value, pd.Series):
        return column(value)
    columns = {name: column(values) for name, values in value.items()}
    if library == "pyarrow":
        return module.table(columns)
    return (module.LazyFrame if is_lazy else module.DataFrame)(columns)
