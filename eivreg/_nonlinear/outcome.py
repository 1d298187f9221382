"""The outcome of a GLM or of Cox's model, and the per-row inputs that go with it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from eivreg._data.formula.expressions import Value
from eivreg._data.formula.validated import Validated
from eivreg._data.rows.kind import (
    ENTRY,
    OFFSET,
    SMALL_STRATUM,
    STATUS,
    STRATUM,
    STRATUM_KEY,
    TIME,
    Input,
    Kind,
)
from eivreg._data.table import levels
from eivreg._data.table.dtypes import as_levels, require_numbers
from eivreg._data.table.table import Table
from eivreg._exceptions import EIVError
from eivreg._types import Array, Indices, Labels, Mask

_LARGEST_OFFSET = 100


def read_outcome(
    kind: Kind, name: str, response: Value, table: Table, keep: Mask | None
) -> dict[str, Any]:
    """Check the kept rows, and give the inputs of all rows."""
    kept = slice(None) if keep is None else keep
    if kind.is_cox:
        return _survival(kind, name, response, table, kept)
    versions = [response.proxy, response.truth] if isinstance(response, Validated) else [response]
    if len(versions) == 2 and kind.is_binary and isinstance(proxy := versions[0], np.ndarray):
        # The proxy of a validated outcome may be a predicted chance.
        versions[0] = np.where((proxy > 0) & (proxy < 1), 0, proxy)
    for values in versions:
        if isinstance(values, np.ndarray) and values.ndim == 1:
            (_require_binary if kind.is_binary else _require_counts)(values[kept], name)
    found = [offset_from(each, table.column(each.column), kept) for each in kind.inputs]
    return {OFFSET: np.sum(found, axis=0)} if found else {}


def as_extras(inputs: Mapping[str, Any], positions: Indices | None) -> dict[str, Any]:
    extras = {key: each if positions is None else each[positions] for key, each in inputs.items()}
    if STRATUM_KEY in extras:
        strata = pd.factorize(extras[STRATUM_KEY])[0]
        extras[STRATUM], sizes = strata.astype(np.uint64), np.bincount(strata)
        if len(sizes) ** 2 > len(strata):
            is_small = sizes[strata] ** 2 < 4 * len(strata)
            own = np.where(is_small, strata, len(sizes) + np.arange(len(strata)))
            extras[SMALL_STRATUM] = pd.factorize(own)[0].astype(np.uint64)
    return extras


def _require_binary(values: Array, name: str) -> None:
    # A true value may be missing.
    others = values[(values != 0) & (values != 1)]
    if len(others := others[~np.isnan(others)]):
        cure = "If that marks a missing value, set it to NaN. For counts use family='poisson'."
        if ((others > 0) & (others < 1)).all():
            cure = (
                "For shares of trials, give each trial a row, or give the events and the others a "
                "row each with their numbers as weights and their group as cluster."
            )
        elif len(distinct := np.unique(values[~np.isnan(values)])) == 2:
            cure = f"Say which value is the event, as in I(y == {distinct[1]:g})."
        raise EIVError(f"The outcome must be 0 or 1, but {name!r} holds {others[0]:g}. {cure}")


def _require_counts(values: Array, name: str) -> None:
    if (values < 0).any():
        raise EIVError(
            f"A count cannot be negative, but {name!r} holds {np.nanmin(values):g}. If that marks "
            "a missing value, set it to NaN."
        )


def _numbers(given: Input, column: Any, kept: slice | Mask) -> Array:
    values = require_numbers(column, given.column)
    if np.isinf(values[kept]).any():
        raise EIVError(
            f"The {given.role} ({given.called!r}) is infinite in a row, perhaps from the log of 0. "
            "Correct it, or set it to NaN to drop the row."
        )
    return values


def offset_from(given: Input, column: Any, kept: slice | Mask = slice(None)) -> Array:
    """What an offset or an exposure adds to the linear predictor."""
    values = _numbers(given, column, kept)
    if given.role == "offset":
        if (np.abs(values[kept]) > _LARGEST_OFFSET).any():
            raise EIVError(
                f"The offset ({given.called!r}) reaches {np.nanmax(np.abs(values[kept])):g}, but "
                "it is on the scale of a logarithm. Give a time or a population as exposure=."
            )
        return values
    if count := np.count_nonzero(values[kept] <= 0):
        raise EIVError(
            f"The exposure must be positive, but {given.called!r} is 0 or less in {count:,} "
            "row(s). Drop those rows. If it is already a logarithm, give it as offset=."
        )
    return np.log(np.where(values > 0, values, np.nan))


def stratum_keys(columns: Mapping[str, Any]) -> Labels:
    return levels.keys([as_levels(values, name) for name, values in columns.items()])


def _survival(
    kind: Kind, name: str, times: Value, table: Table, kept: slice | Mask
) -> dict[str, Any]:
    if not isinstance(times, np.ndarray) or times.ndim != 1:
        raise EIVError(
            f"Left of '~' stands the time to the event, and {name!r} is not a column of numbers. "
            "For dates, give the days between them."
        )
    if (times[kept] < 0).any():
        raise EIVError(
            f"A time cannot be negative, but {name!r} holds {times[kept].min():g}. If that marks a "
            "missing value, set it to NaN."
        )
    if not kind.of_role("status") and set(np.unique(times[kept][:1000])) == {0, 1}:
        raise EIVError(
            f"Left of '~' stands the time to the event, and {name!r} looks like a status. Whether "
            "the event was seen goes in status=."
        )
    found: dict[str, Any] = {TIME: times, STATUS: np.ones(len(times), bool)}
    for given in kind.of_role("status"):
        column = table.column(given.column)
        is_category = isinstance(column.dtype, pd.CategoricalDtype)
        status = _numbers(given, column.astype(object) if is_category else column, kept)
        _require_status(status[kept], given.called)
        found[STATUS] = status == 1
    for given in kind.of_role("entry"):
        found[ENTRY] = _numbers(given, table.column(given.column), kept)
        if count := np.count_nonzero(found[ENTRY][kept] >= times[kept]):
            raise EIVError(
                f"The entry ({given.called!r}) is at or after the time ({name!r}) in {count:,} "
                "row(s), which are then never at risk. Drop them, and check that both are on one "
                "scale."
            )
    if strata := kind.of_role("strata"):
        found[STRATUM_KEY] = stratum_keys(
            {each.column: table.column(each.column) for each in strata}
        )
    return found


def _require_status(status: Array, name: str) -> None:
    others = np.unique(status[(status != 0) & (status != 1)])
    if others.tolist() == [2] and status.all():
        raise EIVError(
            f"The status {name!r} holds 1 and 2, which in R mean censored and dead. Here the event "
            f"is 1 and censoring 0: give status=data[{name!r}] == 2."
        )
    if len(others):
        raise EIVError(
            f"The status must be 1 for an event and 0 for censoring, but {name!r} holds "
            f"{others[0]:g}. Recode it; for one of several causes, the others count as censored."
        )
    if len(status) and not status.any():
        raise EIVError(
            f"There are no events: the status {name!r} is 0 in every row used. It must be 1 where "
            "the event was seen."
        )
