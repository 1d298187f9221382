"""Values as plain data: Python's own types and numpy arrays, which any library version can read.

Anything else is a dict whose "type" says what it was.
"""

import datetime
import importlib
import sys
from collections.abc import Mapping
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from eivreg._data.table.frames import (
    foreign_column,
    foreign_columns,
    in_library,
    is_dask,
    is_foreign,
)
from eivreg._data.table.pickles import Missing, SplitPickle, is_of_patsy, split_pickle

_PYTHON = "{}.{}".format(*sys.version_info)
_STANDARD_TYPES = (complex, range, Decimal, datetime.date, datetime.datetime, datetime.timedelta)
# Before pandas 3, "str" would turn a missing value into text.
_HAS_STR_DTYPE = int(pd.__version__.partition(".")[0]) >= 3
SCALAR_KINDS = (
    "NaT",
    "NA",
    "moment",
    "duration",
    "period",
    "interval",
    "offset",
    "zone",
    "categories",
)


def to_plain(value: Any) -> Any:
    if value is None or type(value) in (bool, int, float, str, bytes):
        return value
    if isinstance(value, np.generic) or (type(value) is np.ndarray and value.dtype != object):
        return value.copy()
    if type(value) in (list, tuple, set, frozenset):
        items = list(map(to_plain, value))
        is_set = isinstance(value, set | frozenset)
        return {"type": type(value).__name__, "items": items} if is_set else type(value)(items)
    if record := scalar_to_record(value):
        return {key: to_plain(each) for key, each in record.items()}
    if type(value) in _STANDARD_TYPES:
        return value
    if isinstance(value, Missing):
        return value.stored or {"type": "missing", "reason": value.reason}
    if type(value) is dict:
        return {"type": "dict", "items": [(to_plain(k), to_plain(v)) for k, v in value.items()]}
    if isinstance(value, pd.RangeIndex):
        ends = value.start, value.stop, value.step
        return {"type": "range", "ends": ends, "name": to_plain(value.name)}
    if isinstance(value, pd.Index):
        levels = [plain_column(value.get_level_values(i)) for i in range(value.nlevels)]
        names, freq = to_plain([list(value.names), getattr(value, "freq", None)])
        return {"type": "index", "levels": levels, "names": names, "freq": freq}
    if isinstance(value, pd.Series):
        index, name = to_plain(value.index), to_plain(value.name)
        return {"type": "series", "values": plain_column(value), "index": index, "name": name}
    if isinstance(value, pd.DataFrame):
        columns = [plain_column(column) for _, column in value.items()]
        axes = [to_plain(axis) for axis in value.axes]
        return {"type": "frame", "columns": columns, "axes": axes}
    if is_dask(value) or isinstance(value, datetime.tzinfo):
        return as_pickle(value)
    if is_foreign(value):
        column, library = foreign_column(value), type(value).__module__.partition(".")[0]
        as_pandas = pd.DataFrame(dict(foreign_columns(value) or ())) if column is None else column
        is_lazy = hasattr(value, "collect")
        return {
            "type": "foreign",
            "library": library,
            "value": to_plain(as_pandas),
            "is_lazy": is_lazy,
        }
    if isinstance(value, pd.api.extensions.ExtensionArray) or (
        type(value) is np.ndarray and value.ndim == 1
    ):
        return plain_column(value)
    return _object(value)


def plain_column(values: Any) -> Any:
    series = pd.Series(values, copy=False)
    dtype = series.dtype
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return series.to_numpy(copy=True)
    if isinstance(dtype, pd.CategoricalDtype):
        codes, levels = series.cat.codes.to_numpy(), to_plain(dtype.categories)
        return {"type": "categorical", "codes": codes, "levels": levels, "ordered": dtype.ordered}
    if isinstance(dtype, pd.DatetimeTZDtype):
        utc = series.dt.tz_convert(None).to_numpy()
        return {"type": "moments", "utc": utc, "zone": to_plain(dtype.tz)}
    if isinstance(dtype, pd.PeriodDtype):
        return {"type": "periods", "ordinals": series.array.asi8.copy(), "dtype": str(dtype)}
    if isinstance(dtype, pd.IntervalDtype):
        ends = [plain_column(each) for each in (series.array.left, series.array.right)]
        return {"type": "intervals", "ends": ends, "closed": series.array.closed}
    # Objects are not factorized, because that would merge 1, 1.0 and True into one value.
    if isinstance(dtype, np.dtype) and pd.api.types.infer_dtype(series) != "string":
        return {"type": "objects", "items": to_plain(series.tolist())}
    codes, distinct = pd.factorize(series)
    listed = to_plain(distinct.tolist())
    name = f"string[{dtype.storage}]" if str(dtype) == "string" else str(dtype)
    return {"type": "column", "codes": codes, "values": listed, "dtype": name}


def _object(value: Any) -> dict[str, Any]:
    """A function or another object of the caller's, which only a pickle can hold."""
    kind = type(value)
    if is_of_patsy(value):
        path = kind.__module__, kind.__qualname__
        return {"type": "patsy", "class": path, "state": to_plain(vars(value))}
    return of_parts(split_pickle(value))


def of_parts(apart: SplitPickle) -> dict[str, Any]:
    held = to_plain(list(apart.held))
    return {"type": "pickle", "bytes": apart.payload, "held": held, "python": _PYTHON}


def as_pickle(value: Any) -> dict[str, Any]:
    """Pickle an object whole, when only the same version of its library could read it anyway."""
    import cloudpickle

    return of_parts(SplitPickle(cloudpickle.dumps(value, 4), []))


def from_plain(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(from_plain, value))
    if not isinstance(value, dict):
        return value
    if value["type"] in SCALAR_KINDS:
        return scalar_from_record({key: from_plain(each) for key, each in value.items()})
    match value["type"]:
        case "set":
            return set(from_plain(value["items"]))
        case "frozenset":
            return frozenset(from_plain(value["items"]))
        case "missing":
            return Missing(value["reason"])
        case "foreign":
            return in_library(value["library"], from_plain(value["value"]), value["is_lazy"])
        case "moments":
            utc = pd.DatetimeIndex(value["utc"]).tz_localize("UTC")
            return utc.tz_convert(from_plain(value["zone"])).array
        case "periods":
            return pd.arrays.PeriodArray(value["ordinals"], pd.PeriodDtype(value["dtype"]))
        case "intervals":
            return pd.arrays.IntervalArray.from_arrays(*from_plain(value["ends"]), value["closed"])
        case "objects":
            return np.fromiter(from_plain(value["items"]), object, len(value["items"]))
        case "dict":
            return {from_plain(key): from_plain(each) for key, each in value["items"]}
        case "range":
            return pd.RangeIndex(*value["ends"], name=from_plain(value["name"]))
        case "index":
            levels, names = from_plain(value["levels"]), from_plain(value["names"])
            if len(levels) > 1:
                return pd.MultiIndex.from_arrays(levels, names=names)
            index = pd.Index(levels[0], levels[0].dtype, name=names[0], tupleize_cols=False)
            if value.get("freq") and isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
                # pandas 2 and 3 disagree on whether a day is 24 hours.
                with suppress(ValueError):
                    index.freq = from_plain(value["freq"])
            return index
        case "series":
            values, index, name = (from_plain(value[key]) for key in ("values", "index", "name"))
            return pd.Series(values, index, values.dtype, name)
        case "frame":
            index, labels = from_plain(value["axes"])
            arrays = enumerate(from_plain(value["columns"]))
            columns = {j: pd.Series(each, dtype=each.dtype) for j, each in arrays}
            return (
                pd.DataFrame(columns, pd.RangeIndex(len(index)))
                .set_axis(index)
                .set_axis(labels, axis=1)
            )
        case "categorical":
            levels = from_plain(value["levels"])
            return pd.Categorical.from_codes(value["codes"], levels, value["ordered"])
        case "column":
            return _restore_column(value)
        case "patsy":
            module, name = value["class"]
            restored: object = object.__new__(getattr(importlib.import_module(module), name))
            vars(restored).update(from_plain(value["state"]))
            return restored
    return _restore_object(value)


def _restore_column(stored: Mapping[str, Any]) -> Any:
    distinct, dtype = (
        pd.Series([*from_plain(stored["values"]), None], dtype=object),
        stored["dtype"],
    )
    if dtype != "object" and (dtype != "str" or _HAS_STR_DTYPE):
        # pandas fails in several ways on a dtype that this installation lacks.
        with suppress(Exception):
            return distinct.astype(dtype).array.take(stored["codes"])
    if dtype.startswith(("timestamp", "duration", "datetime64")):
        return distinct.infer_objects().array.take(stored["codes"])
    return distinct.to_numpy()[stored["codes"]]


def _restore_object(stored: Mapping[str, Any]) -> Any:
    if stored["python"] != _PYTHON and b"CodeType" in stored["bytes"]:
        return Missing(f"it is code for Python {stored['python']}", stored)
    try:
        return SplitPickle(stored["bytes"], from_plain(stored.get("held", []))).together()
    except Exception as error:
        return Missing(f"{type(error).__name__}: {error}", stored)


def scalar_to_record(value: Any) -> dict[str, Any] | None:
    """Describe a pandas or time-zone value as a record, or return None for other types.

    The record's parts may themselves need converting.
    """
    if value is pd.NaT or value is pd.NA:
        return {"type": "NaT" if value is pd.NaT else "NA"}
    match value:
        case pd.Timestamp():
            return {"type": "moment", "utc": value.asm8, "zone": value.tzinfo, "is_pandas": True}
        case datetime.datetime() if value.tzinfo:
            utc = pd.Timestamp(value).asm8
            return {"type": "moment", "utc": utc, "zone": value.tzinfo, "is_pandas": False}
        case pd.Timedelta():
            return {"type": "duration", "value": value.asm8}
        case pd.Period():
            return {"type": "period", "ordinal": value.ordinal, "freq": value.freqstr}
        case pd.Interval():
            return {"type": "interval", "ends": (value.left, value.right), "closed": value.closed}
        case pd.offsets.BaseOffset():
            options = {"n": value.n, "normalize": value.normalize, **value.kwds}
            options.pop("calendar", None)
            return {"type": "offset", "name": type(value).__name__, "options": options}
        case pd.CategoricalDtype():
            return {"type": "categories", "levels": value.categories, "ordered": value.ordered}
        case datetime.tzinfo():
            return _zone(value)
    return None


def _zone(zone: datetime.tzinfo) -> dict[str, Any] | None:
    # The name as zoneinfo, pytz and dateutil keep it.
    path = getattr(zone, "_filename", "").rpartition("zoneinfo/")[2]
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None) or path:
        return {"type": "zone", "name": name} if not name.startswith("/") else None
    offset = zone.utcoffset(None)
    return None if offset is None else {"type": "zone", "seconds": offset.total_seconds()}


def scalar_from_record(record: Mapping[str, Any]) -> Any:
    match record["type"]:
        case "moment":
            moment = pd.Timestamp(record["utc"])
            if record["zone"] is not None:
                moment = moment.tz_localize("UTC").tz_convert(record["zone"])
            return moment if record["is_pandas"] else moment.to_pydatetime()
        case "duration":
            return pd.Timedelta(record["value"])
        case "period":
            return pd.Period(ordinal=record["ordinal"], freq=record["freq"])
        case "interval":
            return pd.Interval(*record["ends"], record["closed"])
        case "categories":
            return pd.CategoricalDtype(record["levels"], record["ordered"])
        case "offset":
            return getattr(pd.offsets, record["name"])(**record["options"])
        case "zone" if "seconds" in record:
            return datetime.timezone(datetime.timedelta(seconds=record["seconds"]))
        case "zone":
            # Let this pandas interpret the name, so that the dtype equals that of the user's data.
            return pd.DatetimeTZDtype(tz=record["name"]).tz
    return getattr(pd, record["type"])
