"""Absorbed fixed effects: the group of each row, and the per-level tables that predictions need."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from eivreg._data.effects.demeaning import UNIT, before_demeaning, demeaned_rows, origin_after
from eivreg._data.effects.fixed_effects import (
    FixedEffects,
    components,
    renumber,
    without_singletons,
)
from eivreg._data.formula.factor import Factor
from eivreg._data.formula.parser import Term
from eivreg._data.rows.blocks import Block, MemoryRows
from eivreg._data.rows.group_sums import KeyedSums
from eivreg._data.sample.screening import SINGLETON, Screened, without_rows
from eivreg._data.table import levels
from eivreg._data.table.dtypes import Levels
from eivreg._types import Array, Indices, Labels, Mask


def keys_of(
    groups: Mapping[Factor, Levels],
    term: Term,
    rows: slice | Indices | Mask,
    as_printed: bool = False,
) -> Labels:
    """Return the key of each given row's level of an absorbed term."""
    return levels.keys([replace(groups[f], codes=groups[f].codes[rows]) for f in term], as_printed)


def cell_keys(groups: Mapping[Factor, Levels], keep: Mask | None) -> Labels:
    """Return a key for each kept row's combination of absorbed levels, whatever the term order."""
    term = tuple(sorted(groups, key=lambda factor: factor.name))
    return keys_of(groups, term, slice(None) if keep is None else keep)


def kept(screened: Screened) -> Any:
    return slice(None) if screened.keep is None else screened.keep


def _codes(screened: Screened, term: Term) -> Indices:
    codes = screened.groups[term[0]].codes[kept(screened)]
    for factor in term[1:]:
        labels = screened.groups[factor]
        codes = pd.factorize(codes * len(labels.levels) + labels.codes[kept(screened)])[0]
    return codes


def drop_singletons(screened: Screened, terms: Sequence[Term]) -> tuple[Screened, list[Indices]]:
    """Drop singleton groups. Also return each term's level codes in the remaining rows."""
    factors = [_codes(screened, term) for term in terms]
    stays = without_singletons(factors)
    factors = [renumber(codes if stays is None else codes[stays]) for codes in factors]
    return without_rows(screened, stays, SINGLETON), factors


@dataclass(frozen=True)
class LevelTable:
    """The levels of one absorbed term, sorted by key."""

    keys: Any
    # Each level's coefficient in every variable but the constant, in the user's units.
    coefficients: Array
    # Each level's total weight, and the label of its connected component.
    sizes: Array
    components: Indices
    # Whether the table comes from a file of format 2, whose keys hash the labels as printed.
    as_printed: bool = False
    # The code by which the rows refer to each level.
    codes: Indices | None = None

    @classmethod
    def of(cls, keys: Any, *columns: Any) -> "LevelTable":
        order = np.argsort(keys)
        return cls(keys[order], *(column[order] for column in columns), codes=order)  # type: ignore[misc]

    def find(self, keys: Any) -> Indices:
        """The position of each key, or -1."""
        positions = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        return np.where(self.keys[positions] == keys, positions, -1)


def level_tables(
    rows: MemoryRows, positions: Indices | None, screened: Screened, terms: Sequence[Term]
) -> list[LevelTable]:
    """Solve for each term's fixed effects. `positions` locates the rows among all screened."""
    before, effects = before_demeaning(rows), rows.effects
    assert isinstance(effects, FixedEffects)
    origin = before.origin
    solved = effects.solve(before.collect(lambda block: block.values()[1:]), rows.weights)
    coefficients = [each * origin.scale[1:] for each in solved]
    coefficients[0] += origin.center[1:]
    connected = np.split(components(effects.factors), np.cumsum(effects.levels)[:-1])
    weights = None if rows.weights is None else rows.weights / rows.mean_weight
    positions = np.arange(rows.nobs) if positions is None else positions
    tables = []
    for term, codes, *columns in zip(
        terms, effects.factors, coefficients, connected, solved, strict=True
    ):
        example = np.empty(len(columns[0]), np.intp)
        example[codes] = positions
        # A factor that a finer one spans has no coefficients, and adds no uncertainty.
        sizes = np.bincount(codes, weights) if columns[2].any() else np.full(len(example), np.inf)
        tables.append(
            LevelTable.of(keys_of(screened.groups, term, example), columns[0], sizes, columns[1])
        )
    return tables


def labels_by_key(groups: Mapping[Factor, Levels], term: Term, rows: slice | Mask) -> pd.DataFrame:
    """The labels of each level of an absorbed term that these rows have, indexed by its key."""
    codes = pd.DataFrame({j: groups[f].codes[rows] for j, f in enumerate(term)}).drop_duplicates()
    found = [replace(groups[f], codes=codes[j].to_numpy()) for j, f in enumerate(term)]
    labels = {f.name: each.levels[each.codes] for f, each in zip(term, found, strict=True)}
    return pd.DataFrame(labels).set_axis(pd.Index(levels.keys(found)))


def labels_of(table: LevelTable, by_key: pd.DataFrame) -> pd.Index:
    labels = by_key[~by_key.index.duplicated()].loc[table.keys]
    return labels.set_index(list(labels.columns)).index


def group_sums(values: Array, block: Block) -> KeyedSums:
    """Sum the weights, squared weights and weighted values in each level of a single factor."""
    weights = block.weighted(np.ones(block.size))
    return KeyedSums.of(block.extra(UNIT), np.vstack([weights, weights**2, values * weights]))


@dataclass(frozen=True)
class GroupMeans:
    """The means of some columns in each level of one factor, for demeaning each partition."""

    table: LevelTable
    squared_weights: Array

    @classmethod
    def of(cls, sums: KeyedSums) -> "GroupMeans":
        keys, (sizes, squares, *totals) = sums.result()
        table = LevelTable.of(
            keys, np.transpose(totals / sizes), sizes, np.zeros(len(keys), np.intp)
        )
        return cls(table, squares[np.argsort(keys)])

    def demeaned(self, values: Array, rows: MemoryRows) -> Array:
        return values - self.table.coefficients[self.table.find(rows.extras[UNIT])].T

    def demean(self, rows: MemoryRows, sizes: Array) -> MemoryRows:
        """Subtract these means from the rows. `sizes` are the root mean squares that result."""
        values = self.demeaned(rows.collect(lambda block: block.values()[1:]), rows)
        levels = self.table.find(rows.extras[UNIT])
        totals = self.table.sizes[levels]
        leverages = (1 if rows.weights is None else rows.weights / rows.mean_weight) / totals
        leverage = leverages, 1 - 2 * leverages + self.squared_weights[levels] / totals**2
        values *= rows.origin.scale[1:, None]
        return demeaned_rows(rows, values, origin_after(rows.origin, sizes), leverage)
