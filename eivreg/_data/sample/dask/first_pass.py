"""What the first pass over a Dask DataFrame learns: its rows, its levels and its first sums."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from math import comb
from typing import Any

import numpy as np
import pandas as pd

from eivreg._data.algebra.moments import Features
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
from eivreg._data.rows.blocks import Extent, MemoryRows, Origin, PrecomputedSums, add
from eivreg._data.rows.distinct import Seen, seen_in
from eivreg._data.rows.group_sums import KeyedSums
from eivreg._data.rows.layout import ONES, Layout
from eivreg._data.sample.absorbing import kept, keys_of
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
from eivreg._types import Array, Indices

# The first pass takes cross-products of at most this many features. More are left to `fit`, so that
# building the model stays quick.
_MAX_FEATURES = 200


@dataclass(frozen=True)
class FirstSums:
    """The ranges, cross-products and distinct values that the first pass collects."""

    layout: Layout
    extent: Extent
    # The cross-products about the extent's origin, under the unnormalised weights.
    sums: Array | None
    seen: tuple[Seen, ...]

    @classmethod
    def of(cls, layout: Layout, rows: MemoryRows, is_final: bool) -> "FirstSums":
        """Sum rows in the user's units. If they will still change, take only their extent."""
        extent, features = rows.extent(), _powers(layout)[0]
        if not is_final or features.size > _MAX_FEATURES:
            return cls(layout, extent, None, ())
        centred = replace(rows, origin=extent.origin(), mean_weight=1.0)
        # Only a fit that needs these powers should complain if they overflow.
        with np.errstate(all="ignore"):
            sums = centred.sum(features.cross_products)
        return cls(layout, extent, sums, seen_in(list(layout.mismeasured), rows))

    def __add__(self, other: "FirstSums") -> "FirstSums":
        extent = self.extent + other.extent
        with np.errstate(all="ignore"):
            sums = add(*(each._sums_about(extent.origin()) for each in (self, other)))
        return FirstSums(self.layout, extent, sums, add(self.seen, other.seen))

    def _sums_about(self, new: Origin) -> Array | None:
        if self.sums is None:
            return None
        old, (features, rows) = self.extent.origin(), _powers(self.layout)
        # Each variable becomes `stretch` times itself, plus `shift`.
        scale = np.where(new.scale > 0, new.scale, np.inf)
        stretch, shift = old.scale / scale, (old.center - new.center) / scale
        change: Array = np.zeros((features.size, features.size))
        change[: len(shift), ONES] = shift
        np.fill_diagonal(change[: len(shift)], stretch)
        chosen = list(self.layout.mismeasured)
        for power in range(2, len(rows)):
            for lower in range(power + 1):
                change[rows[power], rows[lower]] = (
                    comb(power, lower) * stretch[chosen] ** lower * shift[chosen] ** (power - lower)
                )
        return change @ self.sums @ change.T

    def known(self, mean_weight: float) -> PrecomputedSums | None:
        if self.sums is None or not np.isfinite(self.sums).all():
            return None
        return PrecomputedSums(
            _powers(self.layout)[0].products,
            self.sums / mean_weight,
            {v: each.count for v, each in zip(self.layout.mismeasured, self.seen, strict=True)},
        )


def _powers(layout: Layout) -> tuple[Features, list[Indices]]:
    """The variables, then the squares and cubes of the mismeasured ones if a fit may need them.

    Also returns the positions among those features of each power, from 0, of each such variable.
    """
    width, chosen = len(layout.names), list(layout.mismeasured)
    rows = [np.full(len(chosen), ONES), np.array(chosen)]
    products: list[tuple[int, int]] = []
    if chosen and not (layout.instruments or layout.categorical):
        for _ in "square", "cube":
            start = width + len(products)
            products += zip(rows[-1].tolist(), chosen, strict=True)
            rows.append(np.arange(start, start + len(chosen)))
    return Features(width, products=tuple(products)), rows


@dataclass(frozen=True)
class FirstPass:
    """What the first pass learns from one or more partitions."""

    rows_given: int
    dropped: Counter[str]
    nobs: int = 0
    total_weight: float = 0.0
    shapes: Mapping[Factor, Shape] = field(default_factory=dict)
    signature: Signature | None = None
    # The sums are available in the first pass only if no factor is categorical.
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
    if verdict == Verdict.UNMARKED:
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
    # Demeaning and the offsets of replicates change the rows later.
    is_final = not (recipe.formula.absorbed or design.layout.replicated)
    return FirstSums.of(design.layout, rows, is_final)


def first_pass_of(recipe: Recipe, singletons: Any, partition: pd.DataFrame) -> FirstPass | None:
    if not len(partition):
        return None
    table = Table.of(partition, partition.columns)
    for factor in recipe.formula.evaluated:
        is_unmarked = judge(factor, recipe.scope) == Verdict.UNMARKED
        if is_unmarked and differs_when_split(factor, table, recipe.scope):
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
