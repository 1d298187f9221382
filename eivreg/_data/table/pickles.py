"""Objects of the caller's, which only a pickle can hold, with the tables in them set apart."""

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

_ARRAYS = pd.DataFrame | pd.Series | pd.Index | pd.api.extensions.ExtensionArray
_LIBRARIES = ("pandas", "polars", "pyarrow", "dask")
_SCALARS = (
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
# A shorter list of numbers is a few settings.
_LONG = 10


class Missing:
    """Stands for an object of the caller's that a file lacks, and raises when used."""

    def __init__(self, reason: str, stored: Any = None) -> None:
        """With what was `stored`, another Python or library may yet restore it."""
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
        return len(value) >= _LONG and all(isinstance(each, int | float) for each in value)
    return isinstance(value, _ARRAYS) or is_foreign(value)


def is_table(value: object) -> bool:
    """A frame, an array, a long list of numbers, or a dict of such columns."""
    if type(value) is dict:
        is_named = bool(value) and all(isinstance(key, str) for key in value)
        return is_named and all(map(_is_column, value.values()))
    return _is_vector(value)


def _is_column(value: object) -> bool:
    if type(value) is list:
        return len(value) >= _LONG and all(map(pd.api.types.is_scalar, value))
    return _is_vector(value) and getattr(value, "ndim", 1) == 1 and not columns_of(value)


def columns_of(table: Any) -> list[Any]:
    if isinstance(table, pd.DataFrame | dict):
        return list(table)
    return list(table.dtype.names or ()) if isinstance(table, np.ndarray) else foreign_names(table)


def size_of(table: Any) -> int:
    """The number of its rows. A lazy frame may have any."""
    if isinstance(table, dict):
        return max(map(len, table.values()), default=0)
    return len(table) if hasattr(table, "__len__") else 2**62


class Apart(NamedTuple):
    payload: bytes
    # What the payload refers to by position: tables, and values of pandas' own types.
    held: Sequence[Any]
    # All text in the payload, among which are the names of any columns that its code reads.
    words: frozenset[str] = frozenset()
    # The numbers that stand loose in it, and the classes of its objects of the frames' libraries.
    numbers: Sequence[float] = ()
    foreign: frozenset[str] = frozenset()

    @property
    def tables(self) -> list[Any]:
        return list(filter(is_table, self.held))

    def together(self) -> Any:
        return Reader(io.BytesIO(self.payload), self.held).load()


def take_apart(value: object) -> Apart:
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
            elif isinstance(each, _SCALARS) or is_table(each):
                return str(held.setdefault(id(each), (len(held), each))[0])
            elif type(each).__module__.partition(".")[0] in _LIBRARIES and not isroutine(each):
                foreign.add(type(each).__name__)
            return None

    file = io.BytesIO()
    Writer(file, 4).dump(value)
    parts = [each for _, each in held.values()]
    return Apart(file.getvalue(), parts, frozenset(words), numbers, frozenset(foreign))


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
