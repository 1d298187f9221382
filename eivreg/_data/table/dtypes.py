"""Converting columns of any dtype to float64 or to categorical levels."""

import datetime
import re
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from eivreg._exceptions import EIVError
from eivreg._types import Array, Indices, Mask

_MISSING_VALUE_TEXT = {".", "..", "...", "-", "--", "?", "na", "n/a", "n.a.", "#n/a", "nan", "null"}
_NUMBER_LIKE = re.compile(
    r"[(<>~]?\s*[-+\u2212]?\s*[$\u20ac\u00a3\u00a5]?\s*(\d[\d\s,.']*|[.,]\d+)([eE][-+]?\d+)?"
    r"\s*[%$\u20ac\u00a3)]?"
)
_WITH_UNIT = re.compile(r"[-+]?\d+[.,]\d+\s*[^\W\d]{1,4}(/\w+)?")
_DATE_LIKE = re.compile(r"(\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4})([T ][\d:.+Z-]+)?")
_TIME_TYPES = (
    datetime.date | datetime.time | datetime.timedelta | pd.Period | np.datetime64 | np.timedelta64
)
_MAX_INSPECTED_LEVELS = 2000  # levels examined for numbers or dates stored as text
_CHUNK_ROWS = 16_384  # integers factorized at a time


@dataclass(frozen=True)
class Levels:
    """A categorical variable. A code of -1 is a missing value."""

    codes: Indices
    levels: pd.Index
    in_order: bool
    contrast: Any = None

    def present(self, keep: Mask | None) -> pd.Index:
        codes = self.codes if keep is None else self.codes[keep]
        return self.levels[np.bincount(codes + 1, minlength=len(self.levels) + 1)[1:] > 0]


def _is_blank(value: object) -> bool:
    # Stata files hold missing text as "", and missing numbers as their own class.
    if isinstance(value, str):
        return not value.strip()
    return type(value).__name__ == "StataMissingValue"


def _is_number(value: object) -> bool:
    return isinstance(value, Real | Decimal | np.bool_) and not isinstance(value, np.timedelta64)


def as_numbers(values: Any, name: str) -> Array | None:
    """The values as float64 with NaN where missing, or None if they are not numbers."""
    dtype = values.dtype
    if dtype.kind == "c":
        raise EIVError(f"{name!r} holds complex numbers. Use their real part or their modulus.")
    if isinstance(dtype, np.dtype) and dtype.kind in "fiub":
        # numpy takes far longer to ask a Series for its array than the Series takes to give it.
        return np.asarray(values.values if isinstance(values, pd.Series) else values, np.float64)
    if isinstance(dtype, pd.CategoricalDtype) or dtype.kind in "mM" or values.ndim != 1:
        return None
    series = pd.Series(values, copy=False)
    if dtype.kind in "fiub":
        return series.to_numpy(dtype=np.float64, na_value=np.nan)
    if isinstance(dtype, pd.StringDtype) and series.notna().any():
        return None
    objects = series.to_numpy(dtype=object)
    known = np.flatnonzero(~pd.isna(objects))
    if not all(_is_number(value) or _is_blank(value) for value in objects[known]):
        return None
    numbers = np.full(len(objects), np.nan)
    numbers[known] = [np.nan if _is_blank(value) else float(value) for value in objects[known]]
    return numbers


def require_numbers(values: Any, name: str) -> Array:
    numbers = as_numbers(values, name)
    if numbers is not None:
        return numbers
    levels = as_levels(values, name)
    refuse_numeric_text(levels, name)
    example = levels.levels[:1].tolist()
    raise EIVError(
        f"{name!r} must hold numbers, but it holds values such as {example}. Convert it first."
    )


def as_flags(values: Any, name: str) -> Array:
    """True and False as 1 and 0, with NaN where missing."""
    numbers = as_numbers(values, name)
    if numbers is None:
        others = as_levels(values, name).levels.tolist()
    else:
        others = numbers[(numbers != 0) & (numbers != 1) & ~np.isnan(numbers)][:1].tolist()
    if numbers is None or others:
        raise EIVError(
            f"{name} must be boolean, or 0 and 1, but it holds {others[0]!r}. Give a comparison, "
            "such as data.flag == 'yes'. The limits themselves stand in the variable's column."
        )
    return numbers


def _factorize(series: pd.Series) -> tuple[Indices, pd.Index]:
    """Like `pd.factorize`, but without its slow hash table for many integers in a narrow range."""
    if (
        len(series) <= _CHUNK_ROWS
        or not isinstance(series.dtype, np.dtype)
        or series.dtype.kind != "i"
    ):
        return pd.factorize(series)
    values = series.to_numpy()
    low, high = int(values.min()), int(values.max())
    if high - low > len(values):
        return pd.factorize(series)
    table, codes = np.full(high - low + 1, -1, np.intp), np.empty(len(values), np.intp)
    levels, count = [], 0
    for start in range(0, len(values), _CHUNK_ROWS):
        offsets = np.subtract(values[start : start + _CHUNK_ROWS], low, dtype=np.int64)
        found = table.take(offsets)
        if len(new := np.flatnonzero(found < 0)):
            new_codes, distinct = pd.factorize(offsets[new])
            found[new], table[distinct] = new_codes + count, np.arange(count, count + len(distinct))
            levels.append(distinct + low)
            count += len(distinct)
        codes[start : start + _CHUNK_ROWS] = found
    return codes, pd.Index(np.concatenate(levels).astype(values.dtype))


def as_levels(values: Any, name: str) -> Levels:
    if np.ndim(values) != 1:
        raise EIVError(f"{name!r} must have one value in each row.")
    series = pd.Series(values, copy=False)
    in_order = isinstance(series.dtype, pd.CategoricalDtype)
    if in_order:
        codes, levels = series.cat.codes.to_numpy(np.intp), series.cat.categories
    else:
        if isinstance(series.dtype, pd.ArrowDtype):
            series = series.astype(object)
        try:
            codes, levels = _factorize(series)
        except TypeError:
            raise EIVError(f"{name!r} holds lists or the like. Give one value a row.") from None
    if levels.dtype.kind in "OU":
        blank = np.flatnonzero([_is_blank(level) for level in levels.tolist()])
        if len(blank):
            codes = np.where(np.isin(codes, blank), -1, codes)
    return Levels(codes, levels, in_order)


def refuse_numeric_text(variable: Levels, name: str, has_dummies: bool = True) -> None:
    """Stop numbers that were read as text from becoming dummies."""
    values = [
        value
        for value in variable.levels[:_MAX_INSPECTED_LEVELS].tolist()
        if not _is_blank(value) and (isinstance(value, str) or _is_number(value))
    ]
    words = [value for value in values if str(value).strip().lower() not in _MISSING_VALUE_TEXT]
    numeric = [v for v in words if _is_number(v) or _NUMBER_LIKE.fullmatch(v.strip())]
    if variable.in_order:
        # A categorical dtype is deliberate, so whole-number codes are accepted as categories.
        numeric = [v for v in numeric if isinstance(v, str) and not v.strip(" -").isdigit()]
    else:
        numeric += [v for v in words if isinstance(v, str) and _WITH_UNIT.fullmatch(v.strip())]
    if not numeric or 2 * len(numeric) < len(words):
        return
    text = [value for value in values if isinstance(value, str)]
    unreadable = [value for value in text if pd.isna(pd.to_numeric(value, errors="coerce"))]
    if limits := [value for value in unreadable if value.strip()[:1] in ("<", ">")]:
        signs = {"<": "upper", ">": "lower"}
        flags = ", ".join(
            f"{side}_limits={{{name!r}: text.str.startswith({sign!r})}}"
            for sign, side in signs.items()
            if any(value.strip()[0] == sign for value in limits)
        )
        raise EIVError(
            f"{name!r} holds numbers as text, such as {limits[0]!r}, which is a limit. To fit it "
            f"as one, take text = data[{name!r}].astype(str).str.strip(), make the column "
            f"pd.to_numeric(text.str.lstrip('<>= ')), and give EIV.fit {flags}."
        )
    raise EIVError(
        f"{name!r} holds numbers as text, such as {(unreadable or text or values)[0]!r}. Convert "
        "it with pd.to_numeric, after removing symbols such as '%', or read the file with "
        "decimal=, thousands= or na_values=."
        + f" If these really are categories, write C({name})."
        * has_dummies
    )


def refuse_dates(variable: Levels, name: str, has_dummies: bool = True) -> None:
    """Refuse dates, because only the user can say whether time is a trend or a set of dummies."""
    if any(
        isinstance(value, _TIME_TYPES) or (isinstance(value, str) and _DATE_LIKE.fullmatch(value))
        for value in variable.levels[:_MAX_INSPECTED_LEVELS].tolist()
    ):
        other = f", or write C({name}) for one dummy per value" * has_dummies
        raise EIVError(
            f"{name!r} holds dates, periods or durations. Convert it to a number{other}."
        )


def as_integers(values: Any) -> Any:
    """Whole numbers as int64, or as Int64 if some are missing; None for anything else."""
    is_boxed = values.dtype == object and pd.api.types.infer_dtype(values) == "integer"
    if values.dtype.kind not in "iu" and not is_boxed:
        return None
    series = pd.Series(values, copy=False)
    if is_boxed and series.dropna().map(abs).max() >= 2**63:
        return None
    is_huge = series.dtype.kind == "u" and bool((series >= 2**63).any())
    if series.hasnans:
        return pd.array(series, dtype="UInt64" if is_huge else "Int64")
    return series.to_numpy(dtype=np.uint64 if is_huge else np.int64)


def is_missing(values: Any, name: str) -> Mask:
    numbers = as_numbers(values, name)
    return as_levels(values, name).codes < 0 if numbers is None else np.isnan(numbers)


def as_ordering(values: Any, name: str) -> Array:
    """Numbers that sort as the values do."""
    series = pd.Series(values, copy=False)
    if isinstance(series.dtype, pd.CategoricalDtype) and series.dtype.ordered:
        return np.where(series.isna(), np.nan, series.cat.codes)
    if series.dtype.kind in "mM" or isinstance(next(iter(series.dropna()), None), _TIME_TYPES):
        return np.where(series.isna(), np.nan, pd.factorize(series, sort=True)[0])
    return require_numbers(values, name)
