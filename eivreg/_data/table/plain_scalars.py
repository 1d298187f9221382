"""Times, intervals and time zones as plain data. Their pickles name private classes."""

import datetime
from collections.abc import Mapping
from typing import Any

import pandas as pd

KINDS = ("NaT", "NA", "moment", "duration", "period", "interval", "offset", "zone", "categories")


def to_record(value: Any) -> dict[str, Any] | None:
    """With parts that may need the same again, or None if it is none of these."""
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


def from_record(record: Mapping[str, Any]) -> Any:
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
            # As this pandas reads the name, so that the dtype equals that of the user's own data.
            return pd.DatetimeTZDtype(tz=record["name"]).tz
    return getattr(pd, record["type"])
