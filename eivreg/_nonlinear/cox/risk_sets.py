"""Sums over the rows at risk at each time of an event, and over the times at which a row is.

Each stratum has a run of slots: one for the time before its first event, then one for each time.
Strata of like lengths are padded to one width, so that each is cumulated by itself, and none takes
rounding errors from another.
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
    # The sample's rows by stratum and time, which is the order of all that follows.
    order: Indices
    # A row is at risk in the slots after its entry, up to its exit.
    entries: Indices | None
    exits: Indices
    # The rows that have an event, and their slots.
    events: Indices
    slots: Indices
    # The start, the number and the width of each set of strata.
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
        """From values of the rows: for each event, their sum over the rows then at risk."""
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
        """From values of the events: for each, their sum over the events at its time."""
        return self._binned(self.slots, values)[self.slots] if self.has_ties else values

    def so_far(self, values: Array) -> Array:
        """From values of the events: for each row, their sum over those of its time at risk."""
        sums = self._cumulated(self._binned(self.slots, values), 1)
        return sums[self.exits] if self.entries is None else sums[self.exits] - sums[self.entries]

    def places(self) -> tuple[Array, Array]:
        """For each event, how many are tied with it, and how many of those come before it."""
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
