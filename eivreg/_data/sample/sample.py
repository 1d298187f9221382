"""A sample: the rows that a fit uses, and where they came from."""

import re
from abc import ABC, abstractmethod
from collections.abc import Container, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from eivreg import _limits
from eivreg._data.effects.demeaning import UNIT, demean
from eivreg._data.effects.fixed_effects import FixedEffects
from eivreg._data.formula.design import Design, build_design, shape_of
from eivreg._data.formula.outcome import Outcome
from eivreg._data.formula.parser import Formula, term_name
from eivreg._data.formula.readings import Replicated, Validated
from eivreg._data.formula.scope import capture
from eivreg._data.rows.blocks import VALIDATED, Columns, MemoryRows, Origin, Rows
from eivreg._data.rows.dependence import Dependence
from eivreg._data.rows.layout import Layout
from eivreg._data.sample.absorbing import (
    LevelTable,
    cell_keys,
    drop_singletons,
    kept,
    labels_by_key,
    labels_of,
    level_tables,
)
from eivreg._data.sample.screening import (
    Recipe,
    Screened,
    no_rows_left,
    offset_equations,
    refuse_infinite,
    screen,
    with_offsets,
)
from eivreg._data.table.dtypes import as_flags, as_levels, as_ordering, require_numbers
from eivreg._data.table.periods import as_periods
from eivreg._data.table.plain import plain_column, to_plain
from eivreg._data.table.table import Table
from eivreg._exceptions import EIVError, SpecificationError
from eivreg._types import Array, Indices, Mask, PerRow


@dataclass(frozen=True)
class Request:
    """A per-row input that an option of `fit` names, such as the clusters or error bars.

    The kind "computed" is not an input from the user, but an array over the rows used.
    """

    value: PerRow
    kind: Literal["number", "order", "time", "label", "probability", "flag", "computed"]

    def combines(self, columns: Container[str]) -> list[str]:
        """Return the columns in a label such as "a:b", unless the data have a column so named."""
        if self.kind != "label" or not isinstance(self.value, str) or self.value in columns:
            return []
        names = [name.strip() for name in re.split("[:^]", self.value)]
        return names if len(names) > 1 else []


# The per-row inputs of one fit, each under the key that it will have among the extras of the rows.
Requests: TypeAlias = dict[str, Request]


class Sample(ABC):
    rows: Rows
    recipe: Recipe
    design: Design
    rows_given: int
    dropped: Mapping[str, int]

    @property
    def nobs(self) -> int:
        return self.rows.nobs

    @property
    def is_covariance_table(self) -> bool:
        return not self.rows.has_rows

    @property
    def layout(self) -> Layout:
        return self.design.layout

    @property
    def outcome(self) -> Outcome:
        return self.recipe.formula.outcome

    @property
    def has_many_controls(self) -> bool:
        return self.layout.has_many_controls(self.nobs)

    @abstractmethod
    def with_inputs(self, requests: Mapping[str, Request]) -> "Sample":
        """Return the sample with these inputs as extras, dropping any rows that lack them."""

    @abstractmethod
    def stored_data(self) -> dict[str, Any]:
        """The columns that are used, and no others, as plain data."""

    def some_rows(self) -> Table | None:
        """Return all the data if they are in memory, or else one partition."""
        return None

    @property
    def absorbed(self) -> dict[str, int]:
        """The number of levels of each absorbed term."""
        names = map(term_name, self.recipe.formula.absorbed)
        return dict(zip(names, self.design.absorbed_levels, strict=True))

    @cached_property
    def level_tables(self) -> list[LevelTable]:
        """The table of levels that a prediction needs, for each absorbed term."""
        return []

    def labelled_levels(self, rows: Rows) -> list[tuple[pd.Index, LevelTable]]:
        """Return each term's level labels and table for `rows`, whose values may be different."""
        return []

    def in_memory(self, purpose: str) -> "MemorySample":
        self.rows.in_memory(purpose)
        assert isinstance(self, MemorySample)
        return self

    def labels(self) -> pd.Index:
        """The labels of the rows used."""
        return pd.RangeIndex(self.rows.nobs)


@dataclass(frozen=True)
class Problem:
    """What an estimator is given: the rows of a sample or of a resample, and their roles."""

    rows: Rows
    layout: Layout
    outcome: Outcome
    # What GMM weights and robust tests may assume of the dependence between rows.
    dependence: Dependence
    # Whether the scores should allow for the moments estimated in constructing the instruments.
    adjusted: bool = False
    # Decided on the whole sample, so that every resample is treated alike.
    has_many_controls: bool = False
    # Whether only the coefficients are wanted, as in a draw of the bootstrap.
    is_draw: bool = False


def readings_key(name: str) -> str:
    return f"readings of {name}"


def rows_of(screened: Screened, design: Design, nrows: int) -> MemoryRows:
    """The kept rows, in the user's units."""
    positions = None if screened.keep is None else np.flatnonzero(screened.keep)
    extras: dict[str, Any] = {
        readings_key(factor.name): value.readings
        if positions is None
        else value.readings[positions]
        for factor, value in screened.values.items()
        if isinstance(value, Replicated)
    }
    for key, values in screened.inputs.items():
        extras[key] = values if positions is None else values[positions]
    extras |= screened.outcome.derived_extras(extras)
    weights, truth = screened.weights, _truth(screened, design)
    if truth:
        extras[VALIDATED] = truth[0] if positions is None else truth[0][positions]
    return MemoryRows(
        design.columns(screened.values, screened.keep),
        Origin.none(len(design.layout.names)),
        nrows if positions is None else len(positions),
        positions,
        weights,
        1.0 if weights is None else float(weights.mean()),
        extras,
        truth=truth[1] if truth else (),
    )


def _truth(screened: Screened, design: Design) -> tuple[Mask, tuple[Columns, ...]] | None:
    """Return a mask of the validation sample, and the columns computed from its true values."""
    pairs = {f: value for f, value in screened.values.items() if isinstance(value, Validated)}
    if not pairs:
        return None
    known = np.logical_and.reduce([pair.known for pair in pairs.values()])
    known = known if screened.keep is None else known & screened.keep
    for factor, pair in pairs.items():
        pair.check_order(factor.name)
        pair.check_classes(factor.name, screened.keep, known)
        if isinstance(pair.truth, np.ndarray):
            refuse_infinite(pair.truth, known, factor.versions[1].name)
    truths = {factor: pair.truth for factor, pair in pairs.items()} if known.any() else {}
    return known, design.columns({**screened.values, **truths}, known)


def read_input(values: Any, request: Request, label: str, rows: MemoryRows) -> Any:
    """A per-row input over the rows used: numbers, or levels for cluster labels."""
    if (positions := (rows.before or rows).positions) is not None:
        values = values.take(positions)
    if request.kind == "label":
        levels = as_levels(values, label)
        if count := np.count_nonzero(levels.codes < 0):
            raise EIVError(
                f"The cluster label ({label}) is missing in {count} of the rows used. Fill it "
                "in, or drop those rows from the data."
            )
        return levels
    if request.kind == "probability":
        return _probabilities(require_numbers(values, label), label)
    if request.kind == "flag":
        return as_flags(values, label)
    if request.kind == "time":
        numbers = as_periods(values, label, rows.extras[UNIT])
    else:
        numbers = (as_ordering if request.kind == "order" else require_numbers)(values, label)
    refuse_infinite(numbers, None, label)
    return numbers


def _combined(parts: Mapping[str, Any], label: str) -> Array:
    """A number for each combination of the columns' labels, or NaN where one is missing."""
    levels = [as_levels(values, label) for values in parts.values()]
    codes = levels[0].codes
    for each in levels[1:]:
        codes = pd.factorize(codes * (len(each.levels) + 1) + each.codes + 1)[0]
    return np.where(np.min([each.codes for each in levels], axis=0) < 0, np.nan, codes)


def _probabilities(values: Array, label: str) -> Array:
    """Check sampling probabilities. Dropping rows that lack one would change the population."""
    if count := np.count_nonzero(np.isnan(values)):
        raise EIVError(
            f"{label} is missing in {count:,} of the rows used. Give every row its sampling "
            "probability, whether or not it was chosen."
        )
    if values.max() > 1:
        raise EIVError(
            f"{label} holds {values.max():g}, but a probability is at most 1. For 20% write 0.2, "
            "and for a sampling weight w write 1 / w."
        )
    if count := np.count_nonzero(values <= 0):
        raise EIVError(
            f"{label} is 0 or less in {count:,} row(s). Nothing is known of rows that could not "
            "have been chosen: validate some of them too, or leave them out of the data."
        )
    return values


def stored_columns(index: pd.Index, columns: Mapping[str, Any]) -> dict[str, Any]:
    arrays = {name: plain_column(values) for name, values in columns.items()}
    return {"kind": "columns", "index": to_plain(index), "columns": arrays}


def _screen(table: Table, recipe: Recipe) -> tuple[Screened, list[Indices]]:
    """The rows to use, and their levels of each absorbed term."""
    screened = screen(table, recipe)
    factors: list[Indices] = []
    if recipe.formula.absorbed and (screened.keep is None or screened.keep.any()):
        screened, factors = drop_singletons(screened, recipe.formula.absorbed)
    if screened.keep is not None and not screened.keep.any():
        raise no_rows_left(screened.dropped)
    return screened, factors


@dataclass(eq=False)
class MemorySample(Sample):
    table: Table
    recipe: Recipe
    design: Design
    rows: MemoryRows
    rows_given: int
    dropped: Mapping[str, int]
    # The columns that the options of a fit name.
    named: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        formula: Formula,
        table: Table,
        namespace: Mapping[str, Any],
        weights: PerRow,
        missing: str,
    ) -> "MemorySample":
        if (count := len(formula.absorbed)) > _limits.ABSORBED:
            raise SpecificationError(
                f"absorb() has {count} factors, and the limit is {_limits.ABSORBED}. Absorb the "
                "largest, and put the others in exog() as C(name)."
            )
        scope, table = capture(formula, table, namespace)
        if isinstance(weights, str):
            table.column(weights, "weights")
        elif weights is not None:
            table = table.with_columns({"the weights": table.align(weights, "weights")})
            weights = "the weights"
        recipe = Recipe(formula, scope, missing, weights)
        with table.guard.verified_once(just_made=True):
            return cls.build(table, recipe)

    @classmethod
    def build(cls, table: Table, recipe: Recipe) -> "MemorySample":
        if not len(table):
            raise no_rows_left({})
        screened, factors = _screen(table, recipe)
        if equations := offset_equations(screened):
            recipe = with_offsets(recipe, equations)
            screened, factors = _screen(table, recipe)
        shapes = {factor: shape_of(v, screened.keep) for factor, v in screened.values.items()}
        design = build_design(recipe.formula, recipe.scope, shapes)
        rows = replace(rows_of(screened, design, len(table)), guard=table.guard).centred()
        if factors:
            keys = partial(cell_keys, screened.groups, screened.keep)
            effects = FixedEffects(tuple(factors), keys, recipe.scope.rough_leverage)
            rows = demean(rows.with_extras({UNIT: factors[0].view(np.uint64)}), effects)
            design = design.with_effects(effects.levels, effects.rank)
        recipe = replace(recipe, scope=screened.scope)
        return cls(table, recipe, design, rows, len(table), screened.dropped)

    def with_inputs(self, requests: Mapping[str, Request]) -> "MemorySample":
        if not requests:
            return self
        computed = {key: each.value for key, each in requests.items() if each.kind == "computed"}
        requests = {key: each for key, each in requests.items() if key not in computed}
        columns: dict[str, PerRow] = {}
        named: dict[str, PerRow] = {}
        for key, request in requests.items():
            if parts := {n: self.table.per_row(n, key) for n in request.combines(self.table)}:
                columns[key], named = _combined(parts, key), named | parts
                continue
            columns[key] = self.table.per_row(request.value, key)
            if isinstance(request.value, str):
                named[request.value] = columns[key]
        sample, numeric = self, [key for key in requests if requests[key].kind != "label"]
        extras = {key: read_input(columns[key], requests[key], key, self.rows) for key in numeric}
        incomplete = {
            requests[key].value if isinstance(requests[key].value, str) else key: columns[key]
            for key in numeric
            if np.isnan(extras[key]).any()
        }
        if incomplete:
            table = self.table.with_columns(incomplete)
            sample = self.build(table, replace(self.recipe, required=tuple(incomplete)))
        for key, request in requests.items():
            if incomplete or request.kind == "label":
                values = read_input(columns[key], request, key, sample.rows)
                extras[key] = values.codes.astype(np.uint64) if request.kind == "label" else values
        rows, table = sample.rows.with_extras(extras | computed), sample.table.with_columns(named)
        return replace(sample, table=table, rows=rows, named=(*self.named, *named))

    def stored_data(self) -> dict[str, Any]:
        self.table.guard.verify()
        return stored_columns(
            self.table.index, {n: self.table.column(n) for n in [*self.recipe.columns, *self.named]}
        )

    def some_rows(self) -> Table:
        return self.table

    def labels(self) -> pd.Index:
        index, positions = self.table.index, (self.rows.before or self.rows).positions
        return index.copy() if positions is None else index[positions]

    @cached_property
    def level_tables(self) -> list[LevelTable]:
        with self.table.guard.verified_once():
            screened = screen(self.table, self.recipe)
            positions = (self.rows.before or self.rows).positions
            return level_tables(self.rows, positions, screened, self.recipe.formula.absorbed)

    def labelled_levels(self, rows: Rows) -> list[tuple[pd.Index, LevelTable]]:
        with self.table.guard.verified_once():
            screened, terms = screen(self.table, self.recipe), self.recipe.formula.absorbed
            positions = (self.rows.before or self.rows).positions
            tables = level_tables(rows.in_memory("absorbed_effects"), positions, screened, terms)
        return [
            (labels_of(table, labels_by_key(screened.groups, term, kept(screened))), table)
            for table, term in zip(tables, terms, strict=True)
        ]
