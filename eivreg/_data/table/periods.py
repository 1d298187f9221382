"""Converting a panel's times to whole period numbers, with any gaps preserved."""

import datetime
import re
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from eivreg._data.table.dtypes import as_levels, as_numbers, as_ordering, require_numbers
from eivreg._exceptions import EIVError
from eivreg._types import Array, Indices, Labels

# Durations in seconds.
_DAY = 86_400
_MONTH = 365.25 / 12 * _DAY
_WEEK = 7 * _DAY


def as_periods(values: Any, name: str, units: Labels) -> Array:
    series = pd.Series(values, copy=False)
    variable = as_levels(series, name)
    levels, known = variable.levels, np.flatnonzero(variable.codes >= 0)
    if isinstance(series.dtype, pd.CategoricalDtype) and series.dtype.ordered:
        levels = _as_times(levels)
        if levels is None or not levels.is_monotonic_increasing:
            return as_ordering(series, name)
    if len(known) and isinstance(levels[0], datetime.timedelta):
        levels = pd.Timestamp(0) + pd.TimedeltaIndex(levels)
    if len(known) and isinstance(levels[0], datetime.date | np.datetime64):
        periods = np.full(len(series), np.nan)
        periods[known] = _of_dates(_dates(levels, name)[variable.codes[known]], units[known], name)
        return periods
    if len(levels) and isinstance(levels[0], pd.Period):
        numbers = pd.PeriodIndex(levels).asi8.astype(np.float64)
    else:
        numbers = _of_numbers(require_numbers(pd.Series(levels), name), name)
    return np.append(numbers, np.nan)[variable.codes]


def _as_times(categories: pd.Index) -> pd.Index | None:
    """Ordered categories as the numbers or dates that they are, or None if they are words."""
    if not len(categories) or isinstance(
        categories[0], datetime.date | datetime.timedelta | pd.Period
    ):
        return categories
    if as_numbers(categories, "") is not None:
        return categories
    text = [str(each).strip() for each in categories]
    if all(each.isdecimal() for each in text):
        return pd.Index(map(int, text))
    if all(re.fullmatch(r"\d{4}(-\d\d-\d\d|-?Q\d)", each) for each in text):
        with suppress(ValueError):
            return pd.DatetimeIndex([pd.Period(each).start_time for each in text])
    # First try years such as FY2000 or 2000/01, and then months such as 2000-01.
    years = pd.Index([int(found[0]) for each in text if (found := re.search(r"\d{4}", each))])
    if len(years) == len(text) and years.is_unique:
        return years
    if all(re.fullmatch(r"\d{4}[-/M](0[1-9]|1[0-2])", each) for each in text):
        return pd.Index([12 * int(each[:4]) + int(each[5:]) for each in text])
    return None


def _dates(levels: pd.Index, name: str) -> pd.DatetimeIndex:
    try:
        return pd.DatetimeIndex(levels)
    except (TypeError, ValueError):
        raise EIVError(
            f"{name} mixes dates with other values or time zones. Convert it with pd.to_datetime."
        ) from None


def _of_numbers(numbers: Array, name: str) -> Array:
    if not np.isfinite(numbers).all() or not (numbers % 1).any():
        return numbers
    # Fractional times, such as 2000.25 for a quarter, are counted in their smallest step.
    steps = (numbers - numbers.min()) / np.diff(np.sort(numbers)).min(initial=1)
    if np.abs(steps - steps.round()).max() > 0.05:
        raise EIVError(f"{name} is not evenly spaced. Number the periods 1, 2, 3 and so on.")
    return steps.round()


def _of_dates(dates: pd.DatetimeIndex, units: Labels, name: str) -> Array:
    """Number the periods from the gaps within units, so that each unit may have its own start."""
    local = dates.tz_localize(None)
    order = np.lexsort((dates.asi8, units))
    is_within = units[order][1:] == units[order][:-1]

    def gaps_of(times: Indices) -> Indices:
        gaps = np.diff(times[order])[is_within]
        return gaps[gaps > 0]

    # Across a daylight-saving change, hours are evenly spaced in UTC and days in local time.
    for each in dates, local:
        ticks = each.asi8 - each.asi8.min()
        gaps = gaps_of(ticks)
        if not len(gaps) or not (gaps % gaps.min()).any():
            return (ticks // (gaps.min() if len(gaps) else 1)).astype(float)
    calendar = (12 * local.year + local.month).to_numpy(np.int64)
    if len(apart := gaps_of(calendar)) == len(gaps) and np.gcd.reduce(apart) >= 3:
        return calendar.astype(float)
    # Months from a unit's first date allow for fiscal years and business days.
    seconds = ((local - local.min()) / pd.Timedelta(seconds=1)).to_numpy()
    steps = np.diff(seconds[order]) * is_within
    months = np.round(steps / _MONTH)
    if ((np.abs(steps - months * _MONTH) <= _WEEK) & ((months > 0) | (steps == 0))).all():
        counted, periods = np.r_[0, months.cumsum()], np.empty(len(order))
        firsts = np.maximum.accumulate(np.r_[0, np.arange(1, len(order)) * ~is_within])
        periods[order] = counted + (np.round(seconds[order] / _MONTH) - counted)[firsts]
        return periods
    raise EIVError(
        f"The dates in {name} are neither evenly spaced nor whole months apart. Number the periods "
        "1, 2, 3 and so on, or convert the dates, as with .dt.to_period('M')."
    )
