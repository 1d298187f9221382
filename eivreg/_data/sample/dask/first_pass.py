"""What the first pass over a Dask DataFrame learns: its rows, levels and first sums."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from eivreg._data.formula.design import (
    Categories,
    Design,
    Shape,
    build_design,
    check_size,
    shape_of,
)
from eivreg._data.formula.factor import Factor
from eivreg._data.formula.row_wise import Verdict, differs_when_split, judge
from eivreg._data.formula.scope import Scope
from eivreg._data.rows.blocks import MemoryRows, add
from eivreg._data.rows.group_sums import KeyedSums
from eivreg._data.sample.absorbing import kept, keys_of
from eivreg._data.sample.dask.first_sums import FirstSums
from eivreg._data.sample.dask.signature import Signature
from eivreg._data.sample.sample import rows_of
from eivreg._data.sample.screening import (
    SINGLETON,
    Recipe,
    Screened,
    offset_equations,
    screen,
    without_rows,
)
from eivreg._data.table.table import Table
from eivreg._exceptions import EIVError, SpecificationError, warn


@dataclass(frozen=True)
class FirstPass:
    """What the first pass learns of some partitions."""

    rows_given: int
    dropped: Counter[str]
    nobs: int = 0
    total_weight: float = 0.0
    shapes: Mapping[Factor, Shape] = field(default_factory=dict)
    signature: Signature | None = None
    # Known at once only when no factor has levels.
    sums: FirstSums | None = None
    offset_equations: Any = None
    # The number of rows in each level of the absorbed factor.
    counts: KeyedSums | None = None

    def __add__(self, other: "FirstPass") -> "FirstPass":
        shapes = {**self.shapes, **other.shapes}
        if self.shapes and other.shapes:
            shapes = {f: _merge(f, self.shapes[f], other.shapes[f]) for f in shapes}
            check_size([(factor,) for factor in shapes], shapes)
        return FirstPass(
            self.rows_given + other.rows_given,
            self.dropped + other.dropped,
            self.nobs + other.nobs,
            self.total_weight + other.total_weight,
            shapes,
            add(self.signature, other.signature),
            add(self.sums, other.sums),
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


def require_row_wise(factor: Factor, scope: Scope) -> None:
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


def screen_partition(table: Table, recipe: Recipe, singletons: Any) -> tuple[Screened, Any]:
    """The rows to use, and their keys in the absorbed factor, if there is one."""
    screened = screen(table, recipe)
    if not recipe.formula.absorbed:
        return screened, None
    keys = keys_of(screened.groups, recipe.formula.absorbed[0], kept(screened))
    stays = ~np.isin(keys, singletons)
    return without_rows(screened, stays, SINGLETON), keys[stays]


def first_sums(recipe: Recipe, design: Design, rows: MemoryRows) -> FirstSums:
    # Sweeping and the offsets of replicates change the rows later.
    is_final = not (recipe.formula.absorbed or design.layout.replicated)
    return FirstSums.of(design.layout, rows, is_final)


def first_pass_of(recipe: Recipe, singletons: Any, partition: pd.DataFrame) -> FirstPass | None:
    if not len(partition):
        return None
    table = Table.of(partition, partition.columns)
    for factor in recipe.formula.evaluated:
        is_unvouched = judge(factor, recipe.scope) == Verdict.UNVOUCHED
        if is_unvouched and differs_when_split(factor, table, recipe.scope):
            raise _not_row_wise(factor, "depends on other rows than its own")
    screened, keys = screen_partition(table, recipe, singletons)
    nobs = len(table) if screened.keep is None else int(screened.keep.sum())
    if not nobs:
        return FirstPass(len(table), Counter(screened.dropped))
    shapes = {factor: shape_of(value, screened.keep) for factor, value in screened.values.items()}
    check_size([(factor,) for factor in shapes], shapes)
    sums = None
    if not any(isinstance(shape, Categories) for shape in shapes.values()):
        design = build_design(recipe.formula, recipe.scope, shapes)
        rows = replace(rows_of(screened, design, len(table)), is_threaded=True)
        sums = first_sums(recipe, design, rows)
    weight = nobs if screened.weights is None else float(screened.weights.sum())
    return FirstPass(
        len(table),
        Counter(screened.dropped),
        nobs,
        weight,
        shapes,
        Signature.of(table, recipe, screened, {}),
        sums,
        offset_equations(screened),
        None if keys is None else KeyedSums.of(keys, np.ones((1, nobs))),
    )
