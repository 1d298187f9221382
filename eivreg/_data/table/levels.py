"""Keys for levels. Two labels are the same level if Python finds them equal.

So 7 and 7.0 are one level, and "7" is another. A level has the same key wherever its label occurs:
in the sample, in new data, or in one partition of a Dask frame.
"""

import datetime
from collections.abc import Sequence
from decimal import Decimal
from fractions import Fraction
from numbers import Real

import numpy as np
import pandas as pd

from eivreg._data.table.dtypes import Levels
from eivreg._types import Labels


def _identity(label: object) -> str:
    """Text that is equal for equal labels, and only for them."""
    match label:
        case str():
            return f"'{label}"
        case int():
            return str(int(label))
        case datetime.datetime() | np.datetime64():
            moment = pd.Timestamp(label)
            return f"at {moment.tz_convert('UTC') if moment.tz else moment}"
        case datetime.timedelta() | np.timedelta64():
            return f"for {pd.Timedelta(label)}"
        case np.generic():
            return _identity(label.item())
        case Real() | Decimal() if abs(label) < np.inf:  # type: ignore[operator]
            return str(Fraction(label))  # type: ignore[arg-type]
        case tuple():
            return repr(tuple(map(_identity, label)))
        case pd.Interval():
            return f"{label.closed} {_identity((label.left, label.right))}"
    return f"{type(label).__name__} {label!r}"


def _as_printed(label: object) -> str:
    return str(int(label)) if isinstance(label, float) and label.is_integer() else str(label)


def keys(labels: Sequence[Levels], as_printed: bool = False) -> Labels:
    """A 64-bit key for each row's combination of labels.

    Files of format 2 hold keys that were made from the labels `as_printed`.
    """
    found = np.zeros(1, np.uint64)
    for each in labels:
        spell = str if each.levels.dtype.kind in "iu" else _as_printed if as_printed else _identity
        text = [*map(spell, each.levels.tolist()), ""]
        of_levels = pd.util.hash_array(np.array(text, dtype=object), categorize=False)
        found = pd.util.hash_array(found) ^ of_levels[each.codes]
    return found
