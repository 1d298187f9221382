"""Samples in a Dask DataFrame. Only sums, ranges and level names leave a partition."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NoReturn, TypeVar

import numpy as np
import pandas as pd

from eivreg._arguments import quoted
from eivreg._data.effects.demeaning import UNIT, origin_after
from eivreg._data.formula.design import Design, build_design
from eivreg._data.formula.outcome import Outcome
from eivreg._data.formula.parser import parse
from eivreg._data.formula.scope import capture
from eivreg._data.rows.blocks import (
    Block,
    MemoryRows,
    Origin,
    PrecomputedSums,
    Rows,
    Scorer,
    all_at_once,
)
from eivreg._data.rows.group_sums import KeyedSums
from eivreg._data.sample.absorbing import (
    GroupMeans,
    LevelTable,
    group_sums,
    kept,
    labels_by_key,
    labels_of,
)
from eivreg._data.sample.dask.first_pass import (
    first_pass_of,
    first_sums,
    require_row_wise,
    screen_partition,
)
from eivreg._data.sample.dask.passes import over_partitions
from eivreg._data.sample.dask.signature import Signature
from eivreg._data.sample.sample import Request, Sample, read_input, rows_of, stored_columns
from eivreg._data.sample.screening import Recipe, Screened, no_rows_left, screen, with_offsets
from eivreg._data.table import levels
from eivreg._data.table.dtypes import Levels
from eivreg._data.table.pickles import columns_of, left_out, size_of, split_pickle
from eivreg._data.table.plain import as_pickle, to_plain
from eivreg._data.table.table import Table, unknown_column
from eivreg._exceptions import EIVError, NotAvailableError, SpecificationError, warn
from eivreg._types import Array

T = TypeVar("T")


@dataclass(frozen=True)
class _PartitionReader:
    """Turns one partition into rows, on a worker."""

    recipe: Recipe
    design: Design
    origin: Origin
    mean_weight: float
    singletons: Any = ()
    requests: Mapping[str, Request] = field(default_factory=dict)
    # The group means to subtract, and the root mean squares of the demeaned variables.
    effects: tuple[GroupMeans, Array] | None = None
    # Extras that are computed from the rows, each with its keys and its group means.
    columns: tuple[tuple[Scorer, Sequence[str], GroupMeans | None], ...] = ()

    def _rows(self, table: Table, screened: Screened, keys: Any) -> tuple[MemoryRows, list[Levels]]:
        """Return the partition's rows, and the columns that define the clusters."""
        rows = rows_of(screened, self.design, len(table))
        clusters: list[Levels] = []
        extras = {} if keys is None else {UNIT: keys}
        for key, request in self.requests.items():
            named = request.combines(table) or [request.value]
            read = [read_input(table.column(name), request, key, rows) for name in named]
            extras[key] = levels.keys(read) if request.kind == "label" else read[0]
            clusters += read if request.kind == "label" else ()
        rows = replace(rows.with_extras(extras), origin=self.origin, mean_weight=self.mean_weight)
        if self.effects:
            rows = self.effects[0].demean(rows, self.effects[1])
        for scorer, names, means in self.columns:
            values = rows.collect(scorer)
            values = means.demeaned(values, rows) if means else values
            rows = rows.with_extras(dict(zip(names, values, strict=True)))
        return rows, clusters

    def sum(self, function: Callable[[Block], Any], partition: pd.DataFrame) -> Any:
        if not len(partition):
            return None
        table = Table.of(partition, partition.columns)
        screened, keys = screen_partition(table, self.recipe, self.singletons)
        if screened.keep is not None and not screened.keep.any():
            return None
        rows, clusters = self._rows(table, screened, keys)
        labels = {
            str(request.value): rows.extras[key]
            for key, request in self.requests.items()
            if request.kind == "label"
        }
        signature = Signature.of(table, self.recipe, screened, labels)
        if len(clusters) == 1:
            rows = _by_cluster(rows, clusters[0])
        return rows.nobs, signature, replace(rows, is_threaded=True).sum(function)


def _by_cluster(rows: MemoryRows, clusters: Levels) -> MemoryRows:
    """Sort the rows by cluster: sums over consecutive rows are faster and release the GIL."""
    codes, distinct = clusters.codes, clusters.levels
    if (codes[1:] >= codes[:-1]).all() or 4 * len(distinct) > rows.nobs:
        return rows
    return rows.part(np.argsort(codes.astype(np.min_scalar_type(len(distinct))), kind="stable"))


@dataclass(eq=False)
class PartitionedRows(Rows):
    frame: Any
    reader: _PartitionReader
    nobs: int
    # The signature of the data in the passes so far, shared by all fits of a model.
    seen: dict[str, Array]
    known: PrecomputedSums | None = None

    def __post_init__(self) -> None:
        origin, effects = self.reader.origin, self.reader.effects
        self.origin = origin_after(origin, effects[1]) if effects else origin

    @property
    def origin_before_demeaning(self) -> Origin:
        return self.reader.origin

    def _means(self, scorer: Scorer) -> GroupMeans:
        return GroupMeans.of(self.sum(lambda block: group_sums(scorer(block), block)))

    def demeaned(self) -> "PartitionedRows":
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

        count = len(self.reader.effects[0].table.keys)
        is_nested = UNIT in keys or any(len(each.result()[0]) == count for each in self.sum(pairs))
        return count - 1 if is_nested else 0

    @property
    def is_weighted(self) -> bool:
        return self.reader.recipe.weights is not None

    def sum(self, function: Callable[[Block], T]) -> T:
        counted = over_partitions(self.frame, partial(self.reader.sum, function))
        nobs = counted[0] if counted else 0
        if nobs != self.nobs:
            raise _changed(f"had {self.nobs:,} usable rows and now has {nobs:,}")
        self.require_same(counted[1])
        return counted[2]

    def require_same(self, signature: Signature) -> None:
        if not signature.agrees_with(Signature(self.seen)):
            raise _changed("holds other values than when the model was built")
        self.seen.update({**signature.sums, **self.seen})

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
        cls,
        text: str,
        frame: Any,
        namespace: Mapping[str, Any],
        weights: Any,
        missing: str,
        outcome: Outcome,
    ) -> "PartitionedSample":
        if not hasattr(frame, "columns"):
            raise SpecificationError("The data must be a Dask DataFrame, not a single column.")
        if not all(isinstance(label, str) for label in frame.columns):
            frame = frame.rename(columns={label: str(label) for label in frame.columns})
        empty = Table.of(frame._meta)
        formula = outcome.adopt(parse(text, empty))
        scope, _ = capture(formula, empty, namespace)
        for factor in formula.evaluated:
            require_row_wise(factor, scope)
        if any(factor.versions for factor in formula.factors):
            raise SpecificationError(
                "validated() needs its rows in one place, so it cannot run on a Dask DataFrame. "
                "Call .compute() on the columns that the formula uses."
            )
        outcome.check_dask(formula)
        if len(formula.absorbed) > 1:
            raise SpecificationError(
                "On a Dask DataFrame only one factor can be absorbed, since more need many passes. "
                "Absorb the largest, and put the others in exog() as C(name)."
            )
        if weights is not None:
            _require_column(weights, "weights", frame)
        for given in outcome.inputs:
            _require_column(given.column, given.role, frame)
        recipe = Recipe(formula, scope, missing, weights)
        for name in recipe.columns:
            empty.column(name)
        return cls.build(frame, recipe)

    @classmethod
    def build(cls, frame: Any, recipe: Recipe) -> "PartitionedSample":
        used = frame[recipe.columns]
        first, singletons = over_partitions(used, partial(first_pass_of, recipe, ())), ()
        if first and first.counts:
            keys, (counts,) = first.counts.result()
            if len(singletons := keys[counts == 1]):
                first = over_partitions(used, partial(first_pass_of, recipe, singletons))
        if first is None or not first.nobs:
            raise no_rows_left(first.dropped if first else {})
        recipe = with_offsets(recipe, first.offset_equations)
        design = build_design(recipe.formula, recipe.scope, first.shapes)
        origin = Origin.none(len(design.layout.names))
        reader = _PartitionReader(
            recipe, design, origin, first.total_weight / first.nobs, singletons
        )
        assert first.signature is not None
        rows = PartitionedRows(used, reader, first.nobs, dict(first.signature.sums))
        sums = first.sums or rows.sum(all_at_once(partial(first_sums, recipe, design)))
        assert sums is not None
        reader = replace(reader, origin=sums.extent.origin())
        rows = replace(rows, reader=reader, known=sums.known(reader.mean_weight))
        if recipe.formula.absorbed:
            rows, count = rows.demeaned(), int(np.count_nonzero(counts > 1))
            design = design.with_effects([count], count)
        return cls(frame, recipe, design, rows, first.rows_given, dict(first.dropped))

    def with_inputs(self, requests: Mapping[str, Request]) -> "PartitionedSample":
        if not requests:
            return self
        read = {key: r.combines(self.frame.columns) or [r.value] for key, r in requests.items()}
        for key, listed in read.items():
            for name in listed:
                _require_column(name, key, self.frame)
        required = tuple(request.value for request in requests.values() if request.kind != "label")
        is_new = not set(required) <= set(self.recipe.required)
        sample = self.build(self.frame, replace(self.recipe, required=required)) if is_new else self
        if sample.rows_given != self.rows_given:
            raise _changed(f"had {self.rows_given:,} rows and now has {sample.rows_given:,}")
        if sample.nobs == self.nobs:
            self.rows.require_same(Signature(sample.rows.seen))
            sample = replace(sample, rows=replace(sample.rows, seen=self.rows.seen))
        names = [*sample.recipe.columns, *(name for listed in read.values() for name in listed)]
        reader = replace(sample.rows.reader, requests=requests)
        rows = replace(sample.rows, frame=self.frame[list(dict.fromkeys(names))], reader=reader)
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

    def labelled_levels(self, rows: Rows) -> list[tuple[pd.Index, LevelTable]]:
        parts = over_partitions(self.rows.frame, partial(_labels_in, self.recipe))
        return [(labels_of(table, pd.concat(parts)), table) for table in self.level_tables]

    def stored_data(self) -> dict[str, Any]:
        import dask.dataframe as dd

        used = self.rows.frame
        frame = dd.from_delayed(used.to_delayed(), meta=used._meta, verify_meta=False)
        try:
            tables = [each for each in split_pickle(frame).tables if size_of(each)]
        except Exception as error:
            return {"kind": "dask", "frame": to_plain(left_out("The Dask frame", error))}
        # Tasks that contain the data contain their whole source, not only the selected part.
        if sum(map(size_of, tables)) >= self.rows_given:
            data = pd.concat(over_partitions(used, lambda partition: [partition]))
            columns = stored_columns(data.index, dict(data.items()))
            return {**columns, "partitions": used.npartitions}
        if others := {name for each in tables for name in columns_of(each)} - set(used.columns):
            warn(
                f"The tasks of the Dask frame hold a table with the columns {quoted(others)}, so "
                "the file does too. To leave them out, save with remove_data=True."
            )
        return {"kind": "dask", "frame": as_pickle(frame)}

    def some_rows(self) -> Table | None:
        for part in self.rows.frame.to_delayed():
            if len(partition := part.compute()):
                return Table.of(partition, partition.columns)
        return None


def _changed(how: str) -> EIVError:
    return EIVError(
        f"The Dask DataFrame {how}. It must give the same rows each time it is computed: build the "
        "model again, and persist() any part of it that is random."
    )


def _labels_in(recipe: Recipe, partition: pd.DataFrame) -> list[pd.DataFrame] | None:
    if not len(partition):
        return None
    screened = screen(Table.of(partition, partition.columns), recipe)
    return [labels_by_key(screened.groups, recipe.formula.absorbed[0], kept(screened))]


def _require_column(value: Any, label: str, frame: Any) -> None:
    if not isinstance(value, str):
        raise SpecificationError(
            f"With a Dask DataFrame, {label} must be the name of one of its columns: nothing "
            "else can be aligned with its partitions."
        )
    if value not in frame.columns:
        raise unknown_column(value, map(str, frame.columns), label)
