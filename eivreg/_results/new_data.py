"""The regressors of new data, built as the sample's were."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from eivreg import _arguments
from eivreg._data.effects.demeaning import LEVERAGE, UNIT
from eivreg._data.formula.factor import Factor
from eivreg._data.formula.row_wise import Verdict, differs_when_split, judge, needs_the_old_rows
from eivreg._data.formula.scope import Scope
from eivreg._data.rows.blocks import Columns, MemoryRows, Origin
from eivreg._data.rows.layout import RESPONSE
from eivreg._data.sample.absorbing import keys_of
from eivreg._data.sample.sample import Sample
from eivreg._data.sample.screening import Screened, evaluate
from eivreg._data.table.table import Table
from eivreg._engine.inference.covariance import Covariance
from eivreg._exceptions import SpecificationError, warn
from eivreg._types import Array, Indices


@dataclass(frozen=True)
class Regressors:
    """The regressors of some rows. Those with a missing value are left out of `rows`."""

    rows: MemoryRows
    variables: list[int]
    index: pd.Index
    known: Indices
    # With fixed effects, `rows` are demeaned. `offset` is then the mean of y in each row's levels,
    # and `leverage` the variance of that mean in units of a residual's.
    offset: Array | float = 0.0
    leverage: Array | float = 0.0
    # The new data, unless these are the sample's own rows, and the first absorbed factor's codes.
    table: Table | None = None
    levels: Indices | None = None

    def each(self, function: Callable[[Array], Array]) -> Array:
        parts = [function(block.values()[self.variables].T) for block in self.rows.blocks()]
        return np.concatenate([np.empty(0), *parts])

    def series(self, known: Array) -> pd.Series:
        values = np.full(len(self.index), np.nan)
        values[self.known] = known
        return pd.Series(values, self.index)

    def predict(self, params: Array) -> pd.Series:
        return self.series(self.each(lambda matrix: matrix @ params) + self.offset)

    def stderrs(self, covariance: Covariance, scale: float) -> pd.Series:
        return self.series(np.hypot(self.each(covariance.stderrs), np.sqrt(scale * self.leverage)))


def regressors(sample: Sample, data: Any) -> Regressors:
    """The regressors of new data, built as the sample's were, or the sample's own."""
    layout, formula, scope = sample.layout, sample.recipe.formula, sample.recipe.scope
    if sample.is_covariance_table and formula.intercept and 0 not in layout.coefficients:
        raise SpecificationError("Prediction needs the intercept. Pass means= to EIV.from_cov.")
    if data is None:
        rows = sample.rows.in_memory("A value for each row").raw()
        own = Regressors(rows, list(layout.coefficients), sample.labels(), np.arange(rows.nobs))
        if rows.before is None:
            return own
        before, after = (
            each.raw().collect(lambda b: b.values()[RESPONSE]) for each in (rows.before, rows)
        )
        weights = 1 if rows.weights is None else rows.weights / rows.mean_weight
        leverage = rows.extras[LEVERAGE][:] / weights
        return replace(own, offset=before - after, leverage=leverage, levels=rows.extras[UNIT])
    factors = formula.regressor_factors
    table = as_table(sample, data)
    given = {factor: _version_in(table, factor, scope) for factor in factors}
    factors = list(given.values())
    scope = _scope_for(table, [*factors, *formula.absorbed_factors], scope)
    screened = evaluate(factors, table, scope, learn=False, absorbed=formula.absorbed_factors)
    screened = replace(screened, values={f: screened.values[each] for f, each in given.items()})
    for factor in factors:
        verdict = judge(factor, scope)
        if verdict == Verdict.UNKNOWN or (
            verdict == Verdict.UNMARKED and differs_when_split(factor, table, scope)
        ):
            warn(
                f"{factor.name!r} was computed afresh from the new data, which changes its "
                "meaning if it depends on other rows. To reuse what the fit learnt, write "
                "center(x) or standardize(x)."
            )
    columns = sample.design.columns(screened.values, screened.keep, regressors_only=True)
    known = np.arange(len(table)) if screened.keep is None else np.flatnonzero(screened.keep)
    width = 1 + sum(each.width for each in columns)
    rows = MemoryRows(columns, Origin.none(width), len(known), known)
    # The response is absent here, so every regressor moves up by one.
    variables = [max(v - 1, 0) for v in layout.coefficients]
    new = Regressors(rows, variables, table.index, known, table=table)
    return _with_effects(new, sample, screened) if formula.absorbed else new


def _with_effects(new: Regressors, sample: Sample, screened: Screened) -> Regressors:
    tables, terms = sample.level_tables, sample.recipe.formula.absorbed
    found = np.array(
        [
            t.find(keys_of(screened.groups, term, new.known, t.as_printed))
            for t, term in zip(tables, terms, strict=True)
        ]
    )
    parts = np.array([table.components[at] for table, at in zip(tables, found, strict=True)])
    # A sum of fixed effects is identified only within a connected set of levels.
    is_known = (found >= 0).all(axis=0) & (parts == parts[0]).all(axis=0)
    if count := np.count_nonzero(~is_known):
        warn(
            f"{count:,} row(s) have a level of {_arguments.quoted(sample.absorbed)}, or a "
            "combination of levels, whose effect the fit never saw. Their predictions are NaN."
        )
    pairs = list(zip(tables, found[:, is_known], strict=True))
    means = np.sum([table.coefficients[at] for table, at in pairs], axis=0).T
    rows, known = new.rows.take(np.flatnonzero(is_known)), new.known[is_known]
    values = np.hstack(
        [np.empty((len(new.variables), 0)), *(b.values()[new.variables] for b in rows.blocks())]
    )
    values -= means[[variable - 1 for variable in sample.layout.coefficients]]
    within = MemoryRows((Columns.of(values),), Origin.none(len(values) + 1), len(known))
    leverage = np.sum([1 / table.sizes[at] for table, at in pairs], axis=0)
    (first, at), variables = pairs[0], list(range(1, len(values) + 1))
    levels = None if first.codes is None else first.codes[at]
    return Regressors(within, variables, new.index, known, means[0], leverage, new.table, levels)


def _version_in(table: Table, factor: Factor, scope: Scope) -> Factor:
    """The column of new data for validated(x, x_true): x if it is there, and otherwise x_true."""
    present = [
        each for each in factor.versions if all(name in table for name in scope.columns(each))
    ]
    return (present or factor.versions or [factor])[0]


def warn_of_unused_truth(sample: Sample, new: Regressors) -> None:
    """Warn if new data hold both a proxy and its true values, since the proxy is what is used."""
    table, scope = new.table, sample.recipe.scope
    for factor in sample.recipe.formula.regressor_factors if table else ():
        assert table is not None
        names = [
            [name for name in scope.columns(each) if name in table] for each in factor.versions
        ]
        if not (names and all(names)):
            continue
        proxy, truth = (pd.DataFrame({n: table.column(n) for n in each}) for each in names)
        if truth.notna().all(axis=None) and not np.array_equal(proxy, truth):
            warn(
                f"The new data hold both versions of {factor.name}, and the proxy's was taken as "
                f"the true value. To use {_arguments.quoted(names[1])}, drop the proxy's column."
            )


def _scope_for(table: Table, factors: list[Factor], scope: Scope) -> Scope:
    """The scope for new data, which must supply again any per-row variable of the caller's."""
    for factor in factors:
        for name in scope.columns(factor):
            table.column(name, "To predict, the formula")
    for factor in (each for whole in factors for each in whole.expressions):
        vectors = [
            name
            for name in factor.uses.values()
            if name in scope.variables and getattr(scope.variables[name].value, "ndim", 0) == 1
        ]
        if vectors and needs_the_old_rows(factor, table, scope):
            given = [name for name in vectors if name in table] or vectors
            table.column(given[0], "To predict, the formula")
            kept = {name: value for name, value in scope.variables.items() if name not in given}
            scope = replace(scope, variables=kept)
    return scope


def as_table(sample: Sample, data: Any) -> Table:
    if isinstance(data, pd.Series) and all(isinstance(label, str) for label in data.index):
        data = data.to_frame().T.infer_objects()
    elif isinstance(data, dict) and all(np.ndim(value) == 0 for value in data.values()):
        data = {name: [value] for name, value in data.items()}
    elif isinstance(data, np.ndarray | list):
        return _table_of_array(sample, np.asarray(data))
    return Table.of(data, sample.recipe.formula.inputs)


def _table_of_array(sample: Sample, array: Any) -> Table:
    """Name an array's columns by position, which is safe only for plain regressors."""
    layout = sample.layout
    names = layout.named(layout.coefficients)
    plain = [factor.column for factor in sample.recipe.formula.regressor_factors]
    array = array.reshape(-1, 1) if array.ndim == 1 and len(names) == 1 else np.atleast_2d(array)
    if plain != [layout.names[v] for v in layout.coefficients if v] or array.shape[1:] != (
        len(names),
    ):
        raise SpecificationError(
            "To predict, pass a DataFrame or a dict of the columns that the formula uses. An "
            f"array serves only a model of plain columns, in the order {_arguments.quoted(names)}."
        )
    if 0 in layout.coefficients and not (array[:, 0] == 1).all():
        raise SpecificationError(
            f"The array's columns must be in the order {_arguments.quoted(names)}, so the first "
            "must be all ones."
        )
    return Table.of(dict(zip(names, array.T, strict=True)))
