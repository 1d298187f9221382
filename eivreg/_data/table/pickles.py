"""Pickling the caller's objects, with any tables inside them stored separately."""

import datetime
import io
import pickle
import zoneinfo
from collections.abc import Sequence
from inspect import isroutine
from typing import IO, Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from eivreg._data.table.frames import foreign_names, is_foreign
from eivreg._exceptions import EIVError, warn

_ARRAY_TYPES = pd.DataFrame | pd.Series | pd.Index | pd.api.extensions.ExtensionArray
_LIBRARIES = ("pandas", "polars", "pyarrow", "dask")
_SCALAR_TYPES = (
    pd.Timestamp
    | pd.Timedelta
    | pd.Period
    | pd.Interval
    | type(pd.NaT)
    | type(pd.NA)
    | pd.offsets.BaseOffset
    | pd.CategoricalDtype
    | datetime.tzinfo
)
# A list of numbers shorter than this is taken to be settings, and not a column of data.
_MIN_COLUMN_LENGTH = 10


class Missing:
    """A placeholder for a caller's object that could not be restored. It raises when used."""

    def __init__(self, reason: str, stored: Any = None) -> None:
        """`stored` keeps the stored form, which another Python or library may yet restore."""
        self.reason, self.stored = reason, stored

    def __call__(self, *arguments: Any, **options: Any) -> NoReturn:
        elsewhere = "" if self.stored is None else ", or load the file where it was written"
        raise EIVError(
            f"This needs an object of yours that cannot be restored here ({self.reason}). Fit the "
            f"model again{elsewhere}."
        )


def left_out(name: str, error: Exception) -> Missing:
    warn(
        f"{name} cannot be stored ({type(error).__name__}: {error}). The file keeps the estimates "
        "and the summary, but cannot give what needs it."
    )
    return Missing(f"{name} could not be stored")


def is_of_patsy(value: object) -> bool:
    """Whether it is one of patsy's objects, which refuse to be pickled."""
    return type(value).__module__.startswith("patsy.")


def _is_vector(value: object) -> bool:
    if type(value) is np.ndarray:
        return value.ndim == 1 or (value.ndim > 1 and value.dtype != object)
    if type(value) in (list, tuple):
        assert isinstance(value, list | tuple)
        return len(value) >= _MIN_COLUMN_LENGTH and all(
            isinstance(each, int | float) for each in value
        )
    return isinstance(value, _ARRAY_TYPES) or is_foreign(value)


def is_table(value: object) -> bool:
    """A frame, an array, a long list of numbers, or a dict of such columns."""
    if type(value) is dict:
        is_named = bool(value) and all(isinstance(key, str) for key in value)
        return is_named and all(map(_is_column, value.values()))
    return _is_vector(value)


def _is_column(value: object) -> bool:
    if type(value) is list:
        return len(value) >= _MIN_COLUMN_LENGTH and all(map(pd.api.types.is_scalar, value))
    return _is_vector(value) and getattr(value, "ndim", 1) == 1 and not columns_of(value)


def columns_of(table: Any) -> list[Any]:
    if isinstance(table, pd.DataFrame | dict):
        return list(table)
    return list(table.dtype.names or ()) if isinstance(table, np.ndarray) else foreign_names(table)


def size_of(table: Any) -> int:
    """The number of rows of a table. A lazy frame counts as arbitrarily large."""
    if isinstance(table, dict):
        return max(map(len, table.values()), default=0)
    return len(table) if hasattr(table, "__len__") else 2**62


class SplitPickle(NamedTuple):
    """A pickle whose tables and pandas values have been taken out, to be stored as plain data."""

    payload: bytes
    # What the payload refers to by position: tables, and values of pandas' own types.
    held: Sequence[Any]
    # All the strings in the payload. They include the names of any columns that its code reads.
    words: frozenset[str] = frozenset()
    # The individual floats in the payload, and the class names of its objects from frame libraries.
    numbers: Sequence[float] = ()
    foreign: frozenset[str] = frozenset()

    @property
    def tables(self) -> list[Any]:
        return list(filter(is_table, self.held))

    def together(self) -> Any:
        return Reader(io.BytesIO(self.payload), self.held).load()


def split_pickle(value: object) -> SplitPickle:
    import cloudpickle

    held: dict[int, tuple[int, Any]] = {}
    words: set[str] = set()
    numbers: list[float] = []
    foreign: set[str] = set()

    class Writer(cloudpickle.Pickler):
        def persistent_id(self, each: Any) -> str | None:
            if isinstance(each, str):
                words.add(each)
            elif isinstance(each, float):
                numbers.append(each)
            elif isinstance(each, _SCALAR_TYPES) or is_table(each):
                return str(held.setdefault(id(each), (len(held), each))[0])
            elif type(each).__module__.partition(".")[0] in _LIBRARIES and not isroutine(each):
                foreign.add(type(each).__name__)
            return None

    file = io.BytesIO()
    Writer(file, 4).dump(value)
    parts = [each for _, each in held.values()]
    return SplitPickle(file.getvalue(), parts, frozenset(words), numbers, frozenset(foreign))


class Reader(pickle.Unpickler):
    """Reads the time zones of pytz, which pandas 2 uses and pandas 3 does not install."""

    def __init__(self, file: IO[bytes], held: Sequence[Any] = ()) -> None:
        super().__init__(file)
        self._held = held

    def persistent_load(self, position: Any) -> Any:
        return self._held[int(position)]

    def find_class(self, module: str, name: str) -> Any:
        try:
            return super().find_class(module, name)
        except ImportError:
            if module == "pytz" and name in _PYTZ:
                return _PYTZ[name]
            raise


_PYTZ: dict[str, Any] = {
    "_p": lambda name, *offsets: zoneinfo.ZoneInfo(name),
    "_UTC": lambda: datetime.UTC,
    "FixedOffset": lambda minutes: datetime.timezone(datetime.timedelta(minutes=minutes)),
}
