"""Samples in a Dask DataFrame. Only sums, ranges and level names leave a partition."""

import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial, reduce
from typing import Any, NoReturn, TypeVar

import numpy as np
import pandas as pd

from eivreg._core.blocks import Block, Extent, MemoryRows, Origin, Rows, Scorer, add, all_at_once
from eivreg._core.group_sums import KeyedSums
from eivreg._core.sweeping import UNIT, origin_after
from eivreg._exceptions import EIVError, NotAvailableError, SpecificationError, warn
from eivreg._formula.design import Categories, Design, Shape, build_design, check_size, shape_of
from eivreg._formula.factor import Factor
from eivreg._formula.parser import parse
from eivreg._formula.row_wise import Verdict, differs_when_split, judge
from eivreg._formula.scope import Scope, capture
from eivreg._sample.absorbing import GroupMeans, LevelTable, group_sums, hashed, kept, keys_of
from eivreg._sample.sample import Request, Sample, read_input, rows_of
from eivreg._sample.screening import (
    SINGLETON,
    Recipe,
    Screened,
    no_rows_left,
    offset_equations,
    screen,
    with_offsets,
    without_rows,
)
from eivreg._table.plain import to_plain
from eivreg._table.table import Table, unknown_column
from eivreg._types import Array

T = TypeVar("T")

_FAN_IN = 8


def _total(*parts: Any) -> Any:
    return reduce(add, parts)


class _Held:
    def __init__(self, function: Callable[[pd.DataFrame], Any]) -> None:
        self._function = function

    def apply(self, partition: pd.DataFrame) -> Any:
        return self._function(partition)


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _over_partitions(frame: Any, function: Callable[[pd.DataFrame], Any]) -> Any:
    """Add up a function of each partition, on whichever scheduler is active."""
    import dask

    # The function may hold a table of groups, so the graph has it once and not in each task.
    held, task = dask.delayed(_Held(function), pure=False), dask.delayed(_Held.apply, pure=False)
    parts = [task(held, partition) for partition in frame.to_delayed()]
    while len(parts) > 1:
        groups = [parts[i : i + _FAN_IN] for i in range(0, len(parts), _FAN_IN)]
        parts = [dask.delayed(_total, pure=False)(*group) for group in groups]
    try:
        # Dask's threads already fill the cores, and BLAS's own would only get in their way.
        with _thread_pools().limit(limits=1, user_api="blas"):
            return parts[0].compute()
    except CancelledError as error:
        raise _client_closed() from error
    except (RuntimeError, ValueError) as error:
        if isinstance(error, EIVError) or not re.search(
            "[Cc]lient|[Ff]uture|Missing dependency|no accessible", str(error)
        ):
            raise
        raise _client_closed() from error


def _client_closed() -> EIVError:
    return EIVError(
        "This needs another pass over the Dask DataFrame, but the client that held or computed it "
        "has closed. Ask for it while the client is open, or build the model again."
    )


@dataclass(frozen=True)
class _Survey:
    """What the first pass learns of some partitions."""

    rows_given: int
    dropped: Counter[str]
    nobs: int = 0
    total_weight: float = 0.0
    shapes: Mapping[Factor, Shape] = field(default_factory=dict)
    # Known at once only when no factor has levels.
    extent: Extent | None = None
    offset_equations: Any = None
    # The number of rows in each level of the absorbed factor.
    counts: KeyedSums | None = None

    def __add__(self, other: "_Survey") -> "_Survey":
        shapes = {**self.shapes, **other.shapes}
        if self.shapes and other.shapes:
            shapes = {f: _merge(f, self.shapes[f], other.shapes[f]) for f in shapes}
            check_size([(factor,) for factor in shapes], shapes)
        return _Survey(
            self.rows_given + other.rows_given,
            self.dropped + other.dropped,
            self.nobs + other.nobs,
            self.total_weight + other.total_weight,
            shapes,
            add(self.extent, other.extent),
            add(self.offset_equations, other.offset_equations),
            add(self.counts, other.counts),
        )


def _merge(factor: Factor, first: Shape, second: Shape) -> Shape:
    if isinstance(first, Categories) and isinstance(second, Categories):
        agreed = first.declared is not None and first.declared.equals(second.declared)
        levels = first.levels.append(second.levels).unique()
        return Categories(levels, first.declared if agreed else None, first.contrast)
    if isinstance(first, Categories) or isinstance(second, Categories) or first != second:
        raise EIVError(
            f"{factor.name!r} holds numbers in some partitions and something else in others. "
            "Give it one dtype."
        )
    return first


def _not_row_wise(factor: Factor, finding: str) -> SpecificationError:
    return SpecificationError(
        f"{factor.name!r} {finding}, so it could differ from partition to partition. Compute it "
        "as a column of the Dask DataFrame first, or, if each row's value comes from that row "
        "alone, put it in a function marked with eivreg.row_wise."
    )


def _require_row_wise(factor: Factor, scope: Scope) -> None:
    if scope.is_stateful(factor):
        raise SpecificationError(
            f"{factor.name!r} learns from all rows, which a formula cannot do on a Dask "
            "DataFrame. Compute it as a column first."
        )
    verdict = judge(factor, scope)
    if verdict == Verdict.UNKNOWN:
        raise _not_row_wise(factor, "is not known to work row by row, or depends on other rows")
    if verdict == Verdict.UNVOUCHED:
        warn(
            f"{factor.name!r} is computed on each partition separately, which is wrong if your "
            "function reads other rows. If it does not, vouch for it with eivreg.row_wise(f)."
        )


def _screen(table: Table, recipe: Recipe, singletons: Any) -> tuple[Screened, Any]:
    """The rows to use, and their keys in the absorbed factor, if there is one."""
    screened = screen(table, recipe)
    if not recipe.formula.absorbed:
        return screened, None
    keys = keys_of(screened, recipe.formula.absorbed[0], kept(screened))
    stays = ~np.isin(keys, singletons)
    return without_rows(screened, stays, SINGLETON), keys[stays]


def _survey(recipe: Recipe, singletons: Any, partition: pd.DataFrame) -> _Survey | None:
    if not len(partition):
        return None
    table = Table.of(partition, partition.columns)
    for factor in recipe.formula.evaluated:
        is_unvouched = judge(factor, recipe.scope) == Verdict.UNVOUCHED
        if is_unvouched and differs_when_split(factor, table, recipe.scope):
            raise _not_row_wise(factor, "depends on other rows than its own")
    screened, keys = _screen(table, recipe, singletons)
    nobs = len(table) if screened.keep is None else int(screened.keep.sum())
    if not nobs:
        return _Survey(len(table), Counter(screened.dropped))
    shapes = {factor: shape_of(value, screened.keep) for factor, value in screened.values.items()}
    check_size([(factor,) for factor in shapes], shapes)
    extent = None
    if not any(isinstance(shape, Categories) for shape in shapes.values()):
        design = build_design(recipe.formula, recipe.scope, shapes)
        extent = rows_of(screened, design, len(table)).extent()
    weight = nobs if screened.weights is None else float(screened.weights.sum())
    return _Survey(
        len(table),
        Counter(screened.dropped),
        nobs,
        weight,
        shapes,
        extent,
        offset_equations(screened),
        None if keys is None else KeyedSums.of(keys, np.ones((1, nobs))),
    )


@dataclass(frozen=True)
class _Reader:
    """Turns one partition into rows, on a worker."""

    recipe: Recipe
    design: Design
    origin: Origin
    mean_weight: float
    singletons: Any = ()
    requests: Mapping[str, Request] = field(default_factory=dict)
    # The means to sweep out of the variables, and the sizes that this leaves them.
    effects: tuple[GroupMeans, Array] | None = None
    # Extras that are computed from the rows, with their own means.
    columns: tuple[tuple[Scorer, Sequence[str], GroupMeans | None], ...] = ()

    def rows(self, partition: pd.DataFrame) -> MemoryRows | None:
        if not len(partition):
            return None
        table = Table.of(partition, partition.columns)
        screened, keys = _screen(table, self.recipe, self.singletons)
        if screened.keep is not None and not screened.keep.any():
            return None
        rows = rows_of(screened, self.design, len(table))
        extras = {} if keys is None else {UNIT: keys}
        for key, request in self.requests.items():
            values = read_input(table.column(request.value), request, key, rows)
            extras[key] = hashed(values) if request.kind == "label" else values
        rows = replace(rows.with_extras(extras), origin=self.origin, mean_weight=self.mean_weight)
        if self.effects:
            rows = self.effects[0].sweep(rows, self.effects[1])
        for scorer, names, means in self.columns:
            values = rows.collect(scorer)
            values = means.swept(values, rows) if means else values
            rows = rows.with_extras(dict(zip(names, values, strict=True)))
        return rows

    def sum(self, function: Callable[[Block], Any], partition: pd.DataFrame) -> Any:
        rows = self.rows(partition)
        return None if rows is None else (rows.nobs, rows.sum(function))


@dataclass(eq=False)
class PartitionedRows(Rows):
    frame: Any
    reader: _Reader
    nobs: int

    def __post_init__(self) -> None:
        origin, effects = self.reader.origin, self.reader.effects
        self.origin = origin_after(origin, effects[1]) if effects else origin

    @property
    def origin_before_sweeping(self) -> Origin:
        return self.reader.origin

    def _means(self, scorer: Scorer) -> GroupMeans:
        return GroupMeans.of(self.sum(lambda block: group_sums(scorer(block), block)))

    def swept(self) -> "PartitionedRows":
        means = self._means(lambda block: block.values()[1:])

        def squares(block: Block) -> Array:
            group = means.table.coefficients[means.table.find(block.extra(UNIT))]
            return np.square(block.values()[1:] - group.T).sum(axis=1)

        sizes = np.sqrt(self.sum(squares) / self.nobs)
        return replace(self, reader=replace(self.reader, effects=(means, sizes)))

    def with_columns(self, scorer: Scorer, keys: Sequence[str]) -> "PartitionedRows":
        added = scorer, keys, self._means(scorer) if self.reader.effects else None
        return replace(self, reader=replace(self.reader, columns=(*self.reader.columns, added)))

    def nested_in(self, keys: Sequence[str]) -> int:
        if not self.reader.effects:
            return 0

        def pairs(block: Block) -> tuple[KeyedSums, ...]:
            unit, ones = pd.util.hash_array(block.extra(UNIT)), np.ones((1, block.size))
            return tuple(KeyedSums.of(unit ^ block.extra(key), ones) for key in keys)

        levels = len(self.reader.effects[0].table.keys)
        is_nested = UNIT in keys or any(len(each.result()[0]) == levels for each in self.sum(pairs))
        return (levels - 1) * is_nested

    @property
    def is_weighted(self) -> bool:
        return self.reader.recipe.weights is not None

    def sum(self, function: Callable[[Block], T]) -> T:
        counted = _over_partitions(self.frame, partial(self.reader.sum, function))
        nobs = counted[0] if counted else 0
        if nobs != self.nobs:
            raise EIVError(
                f"The Dask DataFrame had {self.nobs:,} usable rows and now has {nobs:,}. It must "
                "give the same rows each time it is computed: build the model again."
            )
        return counted[1]

    def in_memory(self, purpose: str) -> NoReturn:
        raise NotAvailableError(
            f"{purpose} needs the rows in one place and in order, so it cannot run on a Dask "
            "DataFrame. Call .compute() on the data, or on a sample of them."
        )


@dataclass(eq=False)
class PartitionedSample(Sample):
    frame: Any
    recipe: Recipe
    design: Design
    rows: PartitionedRows
    rows_given: int
    dropped: Mapping[str, int]

    @classmethod
    def of(
        cls, text: str, frame: Any, namespace: Mapping[str, Any], weights: Any, missing: str
    ) -> "PartitionedSample":
        if not hasattr(frame, "columns"):
            raise SpecificationError("The data must be a Dask DataFrame, not a single column.")
        if not all(isinstance(label, str) for label in frame.columns):
            frame = frame.rename(columns={label: str(label) for label in frame.columns})
        empty = Table.of(frame._meta)
        formula = parse(text, empty)
        scope, _ = capture(formula, empty, namespace)
        for factor in formula.evaluated:
            _require_row_wise(factor, scope)
        if any(factor.versions for factor in formula.factors):
            raise SpecificationError(
                "validated() needs its rows in one place, so it cannot run on a Dask DataFrame. "
                "Call .compute() on the columns that the formula uses."
            )
        if len(formula.absorbed) > 1:
            raise SpecificationError(
                "On a Dask DataFrame only one factor can be absorbed, since more need many passes. "
                "Absorb the largest, and put the others in exog() as C(name)."
            )
        if weights is not None:
            _require_column(weights, "weights", frame)
        recipe = Recipe(formula, scope, missing, weights)
        for name in recipe.columns:
            empty.column(name)
        return cls.build(frame, recipe)

    @classmethod
    def build(cls, frame: Any, recipe: Recipe) -> "PartitionedSample":
        used = frame[recipe.columns]
        survey, singletons = _over_partitions(used, partial(_survey, recipe, ())), ()
        if survey and survey.counts:
            keys, (counts,) = survey.counts.result()
            if len(singletons := keys[counts == 1]):
                survey = _over_partitions(used, partial(_survey, recipe, singletons))
        if survey is None or not survey.nobs:
            raise no_rows_left(survey.dropped if survey else {})
        recipe = with_offsets(recipe, survey.offset_equations)
        design = build_design(recipe.formula, recipe.scope, survey.shapes)
        origin = Origin.none(len(design.layout.names))
        reader = _Reader(recipe, design, origin, survey.total_weight / survey.nobs, singletons)
        extent = survey.extent or PartitionedRows(used, reader, survey.nobs).sum(
            all_at_once(MemoryRows.extent)
        )
        assert extent is not None
        rows = PartitionedRows(used, replace(reader, origin=extent.origin()), survey.nobs)
        if recipe.formula.absorbed:
            rows, levels = rows.swept(), int(np.count_nonzero(counts > 1))
            design = design.with_effects([levels], levels)
        return cls(frame, recipe, design, rows, survey.rows_given, dict(survey.dropped))

    def with_inputs(self, requests: Mapping[str, Request]) -> "PartitionedSample":
        if not requests:
            return self
        for key, request in requests.items():
            _require_column(request.value, key, self.frame)
        required = tuple(request.value for request in requests.values() if request.kind != "label")
        is_new = not set(required) <= set(self.recipe.required)
        sample = self.build(self.frame, replace(self.recipe, required=required)) if is_new else self
        names = [*sample.recipe.columns, *(request.value for request in requests.values())]
        reader = replace(sample.rows.reader, requests=requests)
        rows = PartitionedRows(self.frame[list(dict.fromkeys(names))], reader, sample.rows.nobs)
        return replace(sample, rows=rows)

    @cached_property
    def level_tables(self) -> list[LevelTable]:
        reader = self.rows.reader
        if not reader.effects:
            return []
        table, origin = reader.effects[0].table, reader.origin
        return [
            replace(table, coefficients=table.coefficients * origin.scale[1:] + origin.center[1:])
        ]

    def stored_data(self) -> dict[str, Any]:
        import dask.dataframe as dd

        # A selection of columns still holds its whole source, and its optimised tasks do not.
        used = self.rows.frame
        frame = dd.from_delayed(used.to_delayed(), meta=used._meta, verify_meta=False)
        return {"kind": "dask", "frame": to_plain(frame)}


def _require_column(value: Any, label: str, frame: Any) -> None:
    if not isinstance(value, str):
        raise SpecificationError(
            f"With a Dask DataFrame, {label} must be the name of one of its columns: nothing "
            "else can be aligned with its partitions."
        )
    if value not in frame.columns:
        raise unknown_column(value, map(str, frame.columns), label)
