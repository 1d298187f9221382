"""Sums over the risk set of each event, and over the events at which each row is at risk.

Events at the same time in one stratum are tied, and share a slot. Each stratum has a run of slots:
one for the time before its first event, and then one for each distinct time of an event. Strata of
similar length are padded to one width, so that each is cumulated by itself and takes no rounding
error from another.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from eivreg._data.rows.blocks import Rows
from eivreg._exceptions import EIVError
from eivreg._types import Array, Indices

# The extras that hold each row's time, its status (True for an event) and its time of entry.
TIME = "the time"
STATUS = "the status"
ENTRY = "the entry"
# Those that hold its stratum, numbered from 0, and the key of that stratum's labels.
STRATUM = "the strata"
STRATUM_KEY = "the key of the stratum"


@dataclass(frozen=True)
class RiskSets:
    # The sample's rows, sorted by stratum and time. Everything below is in this order.
    order: Indices
    # A row is at risk in the slots after its entry, up to its exit.
    entries: Indices | None
    exits: Indices
    # The rows that have an event, and their slots.
    events: Indices
    slots: Indices
    # For each group of padded strata: its first slot, its number of strata, and their width.
    runs: tuple[tuple[int, int, int], ...]
    size: int

    @classmethod
    def of(cls, rows: Rows) -> "RiskSets":
        order = np.argsort(rows.extras[TIME])
        strata = np.zeros(rows.nobs, np.intp)
        if STRATUM in rows.extras:
            strata = rows.extras[STRATUM].astype(np.intp)
            order = order[np.argsort(strata[order], kind="stable")]
            strata = strata[order]
        times, events = rows.extras[TIME][order], np.flatnonzero(rows.extras[STATUS][order])
        if not len(events):
            raise EIVError("There are no events in these rows.")
        distinct = _distinct(np.sort(times[events]))

        def keys(values: Array) -> Indices:
            return strata * (len(distinct) + 1) + np.searchsorted(distinct, values, "right")

        own = keys(times)
        known = _distinct(own[events])
        firsts = np.searchsorted(known, np.arange(strata[-1] + 2) * (len(distinct) + 1))
        starts, runs, size = _laid_out(np.diff(firsts) + 1)

        def slots(found: Indices) -> Indices:
            return (starts - firsts[:-1])[strata] + np.searchsorted(known, found, "right")

        entries = slots(keys(rows.extras[ENTRY][order])) if ENTRY in rows.extras else None
        exits = slots(own)
        return cls(order, entries, exits, events, exits[events], runs, size)

    def _binned(self, slots: Indices, values: Array) -> Array:
        return np.asarray(np.bincount(slots, values, self.size), float)

    def _cumulated(self, values: Array, step: int) -> Array:
        for start, count, width in self.runs:
            run = values[start : start + count * width].reshape(count, width)[:, ::step]
            np.cumsum(run, axis=1, out=run)
        return values

    def at_risk(self, values: Array) -> Array:
        """For each event, the sum of the rows' `values` over its risk set."""
        sums = self._binned(self.exits, values)
        if self.entries is not None:
            sums -= self._binned(self.entries, values)
        return self._cumulated(sums, -1)[self.slots]

    @cached_property
    def places_of_rows(self) -> Indices:
        """The inverse of `order`."""
        places = np.empty_like(self.order)
        places[self.order] = np.arange(len(places))
        return places

    @cached_property
    def has_ties(self) -> bool:
        return bool((self.slots[1:] == self.slots[:-1]).any())

    def tied(self, values: Array) -> Array:
        """For each event, the sum of the events' `values` over all events at its time."""
        return self._binned(self.slots, values)[self.slots] if self.has_ties else values

    def so_far(self, values: Array) -> Array:
        """For each row, the sum of the events' `values` over those at which it is at risk."""
        sums = self._cumulated(self._binned(self.slots, values), 1)
        return sums[self.exits] if self.entries is None else sums[self.exits] - sums[self.entries]

    def places(self) -> tuple[Array, Array]:
        """For each event, the size d of its tied set, and its position k in that set, from 0."""
        counts = self.tied(np.ones(len(self.slots)))
        is_first = np.diff(self.slots, prepend=-1) != 0
        positions = np.arange(len(counts), dtype=float)
        return counts, positions - np.maximum.accumulate(positions * is_first)


def _distinct(ordered: Any) -> Any:
    return ordered[np.r_[True, ordered[1:] != ordered[:-1]]]


def _laid_out(lengths: Indices) -> tuple[Indices, tuple[tuple[int, int, int], ...], int]:
    starts, runs, size = np.empty(len(lengths), np.intp), [], 0
    classes = np.log2(lengths).astype(int)
    for each in np.unique(classes):
        chosen = np.flatnonzero(classes == each)
        width = int(lengths[chosen].max())
        starts[chosen] = size + width * np.arange(len(chosen))
        runs.append((size, len(chosen), width))
        size += width * len(chosen)
    return starts, tuple(runs), size
