"""Rows, read a few thousand at a time.

An estimator writes a sum over rows as a function of one `Block`, and `Rows.sum` adds the results
up. The same function then serves data in memory and the partitions of a Dask DataFrame.
"""

import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any, Protocol, TypeAlias, TypeVar

import numpy as np

from eivreg._data.rows.layout import ONES
from eivreg._data.table.snapshot import Guard
from eivreg._progress import with_progress
from eivreg._types import Array, Indices, Labels

T = TypeVar("T")

VALIDATED = "has the true values"
# The subject of the error message when the rows are not in memory.
_EACH_ROW = "A value for each row"
_PILOT_ROWS = 2048  # rows sampled to find a rough centre and scale
# The number of values in a block: enough to make numpy's cost per call negligible, and few enough
# to stay in cache. BLAS also does such small products in one thread, which a busy machine cannot
# hold up.
_BLOCK_VALUES = 115_000
_MAX_BLOCK_ROWS = 5120
# Cross-products take a faster route for blocks with few variables and many rows.
_FEW_VARIABLES = 16
_MANY_ROWS = 1000


@dataclass(frozen=True)
class Origin:
    """A rough centre and scale for each variable. The scale of a constant is 0."""

    center: Array
    scale: Array

    @classmethod
    def none(cls, width: int) -> "Origin":
        return cls(np.zeros(width), np.ones(width))


@dataclass(frozen=True)
class Extent:
    """The count, sum and range of each variable."""

    count: int
    total: Array
    low: Array
    high: Array

    @classmethod
    def of(cls, block: "Block") -> "Extent":
        values = block.values()
        return cls(block.size, values.sum(axis=1), values.min(axis=1), values.max(axis=1))

    def __add__(self, other: "Extent") -> "Extent":
        low, high = np.minimum(self.low, other.low), np.maximum(self.high, other.high)
        return Extent(self.count + other.count, self.total + other.total, low, high)

    def origin(self) -> Origin:
        center, scale = self.total / self.count, (self.high - self.low) / 4
        constant = scale <= sys.float_info.epsilon * np.abs(self.high)
        center[constant], scale[constant] = self.high[constant], 0
        center[ONES], scale[ONES] = 0, 1
        return Origin(center, scale)


@dataclass(frozen=True)
class Columns:
    """The columns of one term: a product of numbers and of dummies, expanded on demand.

    Each part is either (numbers, None) or (level codes, the contrast values of each level).
    """

    parts: tuple[tuple[Any, Array | None], ...]
    width: int

    @classmethod
    def of(cls, values: Array) -> "Columns":
        """Wrap numeric columns, with one row of `values` for each column."""
        return cls(((values[0] if len(values) == 1 else values.T, None),), len(values))

    def read(self, where: slice | Indices) -> Array:
        product = None
        for values, contrast in self.parts:
            part = values[where].T if contrast is None else contrast.take(values[where], axis=1)
            if product is not None:
                # The leftmost factor varies fastest, as in patsy.
                part = (np.atleast_2d(part)[:, None] * product).reshape(-1, part.shape[-1])
            product = part
        assert product is not None
        return product


@dataclass(frozen=True)
class Block:
    """A run of consecutive rows."""

    rows: "MemoryRows"
    span: slice
    size: int
    # A cache of values computed for these rows, shared by all the sums of one pass.
    shared: dict[Any, Any] = field(default_factory=dict)
    # State that the first block of a pass leaves for the later blocks.
    notes: dict[Any, Any] = field(default_factory=dict)

    def values(self, spare: int = 0) -> Array:
        """Return the centred and scaled variables, one per row, then `spare` unset rows."""
        rows = self.rows
        center, width = rows.origin.center, len(rows.origin.center)
        where = self.span if rows.positions is None else rows.positions[self.span]
        values = np.empty((width + spare, self.size))
        values[ONES] = 1
        start = 1
        for columns in rows.columns:
            stop = start + columns.width
            if columns.width == 1:
                np.subtract(columns.read(where), center[start], out=values[start:stop])
            else:
                np.subtract(columns.read(where), center[start:stop, None], out=values[start:stop])
            start = stop
        values[1:width] *= rows.inverse_scale
        return values

    def response(self) -> Array:
        """Return y as it is in the data, before any demeaning. Do not write to it."""
        rows = self.rows.before or self.rows
        where = self.span if rows.positions is None else rows.positions[self.span]
        return np.atleast_2d(rows.columns[0].read(where))[0]

    @property
    def weights(self) -> Array | None:
        """The row weights, which average 1 over all rows."""
        weights = self.rows.weights
        return None if weights is None else weights[self.span] / self.rows.mean_weight

    def weighted(self, values: Array) -> Array:
        weights = self.weights
        return values if weights is None else values * weights

    def extra(self, key: str) -> Any:
        return self.rows.extras[key][self.span]

    def before_demeaning(self) -> "Block":
        before = self.rows.before
        return self if before is None else Block(before, self.span, self.size)


# Maps a block to one column of scores for each of its rows, before weighting.
Scorer: TypeAlias = Callable[[Block], Array]


def shared(scorer: Scorer) -> Scorer:
    """Cache a scorer, so that all the sums of a pass share its result. Do not write to that."""

    def once(block: Block) -> Array:
        if id(scorer) not in block.shared:
            block.shared[id(scorer)] = scorer(block)
        return block.shared[id(scorer)]

    return once


def all_at_once(function: Callable[["MemoryRows"], T]) -> Callable[[Block], T | None]:
    """Make a term of a sum that calls `function` once on all the rows, at the first block."""
    return lambda block: None if block.span.start else function(block.rows)


def cross_products(values: Array) -> Array:
    """values @ values.T, by `dot`: `@` keeps other threads waiting when its result is small."""
    if not (1 < len(values) <= _FEW_VARIABLES and values.shape[1] > _MANY_ROWS):
        return np.dot(values, values.T)
    # For a few long rows BLAS's symmetric routine is three times slower than its general one, which
    # numpy uses only if the two arrays differ.
    found = np.empty((len(values),) * 2)
    found[1:] = np.dot(values[1:], values.T)
    found[0, 1:], found[0, 0] = found[1:, 0], np.dot(values[0], values[0])
    return found


def mapped(matrix: Array, values: Array) -> Array:
    """matrix @ values. BLAS is quicker on each quarter of a long block than on the whole."""
    if values.shape[1] <= 2 * _MAX_BLOCK_ROWS or values.shape[1] % 4:
        return matrix @ values
    found = np.empty((len(matrix), values.shape[1]))
    np.matmul(matrix, _quarters(values), out=_quarters(found))
    return found


def _quarters(values: Array) -> Array:
    return values.reshape(len(values), 4, values.shape[1] // 4).swapaxes(0, 1)


def weighted_products(left: Array, weights: Array, right: Array) -> Array:
    """(left * weights) @ right.T, computed in chunks that stay in the cache."""
    if len(weights) <= 2 * _MAX_BLOCK_ROWS:
        return np.dot(left * weights, right.T)
    runs = (
        slice(start, start + _MAX_BLOCK_ROWS) for start in range(0, len(weights), _MAX_BLOCK_ROWS)
    )
    return reduce(np.add, (np.dot(left[:, run] * weights[run], right[:, run].T) for run in runs))


def add(first: Any, second: Any) -> Any:
    """Add two partial results: arrays, tuples of them, or anything else with `+`."""
    if first is None or second is None:
        return second if first is None else first
    if isinstance(first, tuple):
        return tuple(map(add, first, second))
    return first + second


@dataclass(frozen=True)
class PrecomputedSums:
    """Sums about the origin that were taken when the rows were first read."""

    # `sums` holds the cross-products of the variables and of these products of variables.
    products: tuple[tuple[int, int], ...]
    sums: Array
    # The number of distinct values of some variables, capped at three.
    distinct: Mapping[int, int]


class Rows(ABC):
    """The rows of a sample: in memory, on Dask, or known only through a covariance table."""

    origin: Origin
    nobs: int
    # The fingerprints of the columns that are shared with the caller, who might edit them.
    guard: Guard = Guard()
    # For a covariance table, `root.T @ root` is the mean cross-products about the origin.
    root: Array | None = None
    known: PrecomputedSums | None = None

    @property
    def has_rows(self) -> bool:
        return self.root is None

    @property
    def is_in_memory(self) -> bool:
        return isinstance(self, MemoryRows)

    def require_rows(self, purpose: str) -> None:
        if not self.has_rows:
            self.in_memory(purpose)

    @property
    @abstractmethod
    def is_weighted(self) -> bool: ...

    @abstractmethod
    def sum(self, function: Callable[[Block], T]) -> T:
        """Sum `function` over the blocks, in one pass over the data."""

    @property
    def origin_before_demeaning(self) -> Origin:
        return self.origin

    def with_columns(self, scorer: Scorer, keys: Sequence[str]) -> "Rows":
        """Add columns to the rows as extras, demeaned by any fixed effects."""
        return self.in_memory("A generated instrument").with_columns(scorer, keys)

    def nested_in(self, keys: Sequence[str]) -> int:
        """Count the fixed effects nested in these clusters, which cost no degrees of freedom."""
        return 0

    @abstractmethod
    def in_memory(self, purpose: str) -> "MemoryRows":
        """Return these rows in memory, or raise an error that says why `purpose` is unavailable."""

    # `MemoryRows` defines the members below. Rows on Dask, or behind a covariance table, raise.

    @cached_property
    def extras(self) -> Mapping[str, Any]:
        """Further per-row values by key, such as cluster labels or error bars."""
        return self.in_memory(_EACH_ROW).extras

    def whole(self) -> Block:
        return self.in_memory(_EACH_ROW).whole()

    def collect(self, function: Callable[[Block], Array]) -> Array:
        return self.in_memory(_EACH_ROW).collect(function)

    def take(self, chosen: Indices) -> "MemoryRows":
        return self.in_memory(_EACH_ROW).take(chosen)

    def part(self, chosen: Indices) -> "MemoryRows":
        return self.in_memory(_EACH_ROW).part(chosen)

    def with_extras(self, extras: Mapping[str, Any]) -> "MemoryRows":
        return self.in_memory(_EACH_ROW).with_extras(extras)


class PerRowValues(Protocol):
    """An array with one value per row, or an object that computes the requested parts of one."""

    def __getitem__(self, rows: slice | Indices, /) -> Array: ...


class AbsorbedEffects(Protocol):
    """Error-free columns that are too many to write out, such as one dummy for each firm."""

    @property
    def rank(self) -> int: ...

    @property
    def counted(self) -> int:
        """The degrees of freedom that the fixed effects cost."""

    def nested_in(self, clusters: Sequence[Labels]) -> int:
        """Count the degrees of freedom that are not charged, being nested in these clusters."""

    def demean(self, values: Array, weights: Array | None) -> None:
        """Replace each row of `values` by its residual from the fixed effects."""

    def leverage(self, weights: Array | None) -> tuple[PerRowValues, PerRowValues]:
        """Each row's leverage, and the share of the error variance that is left after demeaning.

        Without weights the two add up to 1.
        """

    def take(
        self, chosen: Indices, clusters: Indices | None, labels: Labels | None
    ) -> tuple[Indices, "AbsorbedEffects"]:
        """Return the positions in a resample that are kept, and their fixed effects.

        `clusters` numbers the copies of the drawn clusters, and each copy gets its own fixed
        effects. `labels` gives the cluster of each row of the sample.
        """


@dataclass(eq=False)
class MemoryRows(Rows):
    """Rows picked by `positions` from whole columns. Weights and extras are already picked."""

    columns: tuple[Columns, ...]
    origin: Origin
    nobs: int
    positions: Indices | None = None
    weights: Array | None = None
    mean_weight: float = 1.0
    extras: Mapping[str, Any] = field(default_factory=dict)
    guard: Guard = field(default_factory=Guard)
    # If the rows are demeaned: the rows before demeaning, and the fixed effects.
    before: "MemoryRows | None" = None
    effects: "AbsorbedEffects | None" = None
    # The same columns computed from the true values, which exist in the rows flagged VALIDATED.
    truth: tuple[Columns, ...] = ()
    # Whether other threads run beside these rows' sums, as for a partition on Dask.
    is_threaded: bool = False

    def __post_init__(self) -> None:
        scale = self.origin.scale[1:, None]
        self.inverse_scale = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)

    @property
    def is_weighted(self) -> bool:
        return self.weights is not None

    def blocks(self) -> Iterator[Block]:
        self.guard.verify()
        # Threads compete for the GIL between numpy calls, so with threads longer blocks are faster.
        size = min(max(_BLOCK_VALUES // len(self.origin.center), 1024), _MAX_BLOCK_ROWS)
        size *= 4 if self.is_threaded else 1
        # Variables that lie a power of two apart would compete for the same lines of the cache.
        size += 8 - size % 16
        notes: dict[Any, Any] = {}
        for start in with_progress(range(0, self.nobs, size), "blocks of rows"):
            stop = min(start + size, self.nobs)
            yield Block(self, slice(start, stop), stop - start, notes=notes)

    def whole(self) -> Block:
        """All rows as one block, for when they are few."""
        return Block(self, slice(0, self.nobs), self.nobs)

    def sum(self, function: Callable[[Block], T]) -> T:
        return reduce(add, map(function, self.blocks()))

    def collect(self, function: Callable[[Block], Array]) -> Array:
        """One value, or one column of values, for each row."""
        return np.concatenate([function(block) for block in self.blocks()], axis=-1)

    def in_memory(self, purpose: str) -> "MemoryRows":
        return self

    def take(self, chosen: Indices) -> "MemoryRows":
        """A resample or subsample. The columns themselves are not copied."""
        weights = None if self.weights is None else self.weights[chosen]
        return MemoryRows(
            self.columns,
            self.origin,
            len(chosen),
            chosen if self.positions is None else self.positions[chosen],
            weights,
            1.0 if weights is None else float(weights.mean()),
            {key: values[chosen] for key, values in self.extras.items()},
            self.guard,
            self.before and self.before.take(chosen),
            truth=self.truth,
        )

    def part(self, chosen: Indices) -> "MemoryRows":
        """Return a subset of the rows, with weights still normalised over the whole sample."""
        return replace(self.take(chosen), mean_weight=self.mean_weight)

    def thinned(self, size: int) -> "MemoryRows":
        """Return at most `size` evenly spaced rows."""
        if self.nobs <= size:
            return self
        return self.take(np.linspace(0, self.nobs - 1, size).astype(np.intp))

    @property
    def origin_before_demeaning(self) -> Origin:
        return (self.before or self).origin

    def nested_in(self, keys: Sequence[str]) -> int:
        return self.effects.nested_in([self.extras[key] for key in keys]) if self.effects else 0

    def with_columns(self, scorer: Scorer, keys: Sequence[str]) -> "MemoryRows":
        values = self.collect(scorer)
        if self.effects is not None:
            self.effects.demean(values, self.weights)
        return self.with_extras(dict(zip(keys, values, strict=True)))

    def with_extras(self, extras: Mapping[str, Any]) -> "MemoryRows":
        return replace(self, extras={**self.extras, **extras})

    def raw(self) -> "MemoryRows":
        """The same rows in the user's units."""
        return replace(self, origin=Origin.none(len(self.origin.center)))

    def extent(self) -> Extent:
        """Find the extent for an origin. That only has to be rough, so a subsample usually does."""
        extent = self.thinned(_PILOT_ROWS).sum(Extent.of)
        is_enough = self.nobs <= _PILOT_ROWS or extent.origin().scale.all()
        return extent if is_enough else self.sum(Extent.of)

    def centred(self) -> "MemoryRows":
        return replace(self, origin=self.extent().origin())
