"""A sample as plain data, and back. Its rows are built again only when they are needed."""

import importlib.util
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from eivreg._data.effects.demeaning import before_demeaning
from eivreg._data.formula.design import Categories, Design, build_design
from eivreg._data.formula.factor import Factor, parse_factor
from eivreg._data.formula.outcome import EVALUATED, Outcome
from eivreg._data.formula.parser import Formula
from eivreg._data.formula.scope import BUILTINS, Portable, Scope
from eivreg._data.rows.blocks import Origin, Rows
from eivreg._data.sample.absorbing import LevelTable
from eivreg._data.sample.dask.partitions import PartitionedSample
from eivreg._data.sample.published import PublishedSample, SecondMoments, hide_partialled
from eivreg._data.sample.sample import MemorySample, Request, Sample
from eivreg._data.sample.screening import Recipe
from eivreg._data.table.pickles import Missing
from eivreg._data.table.plain import from_plain, to_plain
from eivreg._data.table.table import Table
from eivreg._exceptions import EIVError, NotAvailableError, warn
from eivreg._results.storage.callers import Trial, least_scope, objects_of
from eivreg._results.storage.without_rows import scope_without_rows

ROLES = ("mismeasured", "error_free", "instruments", "absorbed", "lewbel")


def factor_record(factor: Any) -> tuple[str, str]:
    return ("code" if factor.column is None else "column"), factor.name


def _factor(record: tuple[str, str]) -> Factor:
    return (parse_factor if record[0] == "code" else Factor.of_column)(record[1])


def describe(recipe: Any, shapes: Mapping[Any, Any]) -> dict[str, Any]:
    """The record of the formula, of what it took from its caller or the data, and of its levels."""
    formula, scope = recipe.formula, recipe.scope
    own = {n: f.value for n, f in scope.functions.items() if f.value is not BUILTINS.get(n)}
    return {
        "response": factor_record(formula.response),
        "intercept": formula.intercept,
        "terms": {
            role: [list(map(factor_record, term)) for term in getattr(formula, role)]
            for role in ROLES
        },
        "variables": to_plain({name: each.value for name, each in scope.variables.items()}),
        "functions": to_plain(own),
        "constants": to_plain(dict(scope.constants)),
        "builtins": [name for name in scope.functions if name not in own],
        "transforms": to_plain({k: (t.value, shape) for k, (t, shape) in scope.transforms.items()}),
        "joined": sorted(scope.joined),
        "format_1": scope.format_1,
        "rough_leverage": scope.rough_leverage,
        "missing": recipe.missing,
        "weights": recipe.weights,
        "required": list(recipe.required),
        "shapes": {factor_record(factor): _shape(shape) for factor, shape in shapes.items()},
    }


def _shape(shape: Any) -> Any:
    if isinstance(shape, int):
        return shape
    contrast = shape.contrast and shape.contrast.value
    return to_plain((shape.ordered(), getattr(contrast, "matrices", contrast)))


@dataclass(frozen=True)
class _Codings:
    """A stored contrast: its matrices, keyed by whether every level has a column."""

    matrices: Mapping[bool, Any]

    def code_with_intercept(self, levels: Any) -> Any:
        return self.matrices.get(True) or self.matrices[False]

    def code_without_intercept(self, levels: Any) -> Any:
        return self.matrices.get(False) or self.matrices[True]


def to_record(sample: Sample, with_rows: bool) -> dict[str, Any]:
    """The record of a sample, with only what the model uses.

    A warning names any other data that could not be removed, and anything that could not be stored.
    """
    is_stored = isinstance(sample, StoredSample)
    record = dict(sample.record) if isinstance(sample, StoredSample) else {}
    if is_stored and (with_rows or not record["data"]):
        return record
    trial = Trial(sample.recipe, sample.some_rows, not with_rows)
    if isinstance(sample, MemorySample) and _has_changed(sample):
        warn(
            "The terms no longer give the values that were fitted: something that a function of "
            "yours reads has changed, or is random. The stored estimates stand, but residuals and "
            "predictions from the file will not match them. Make those terms columns."
        )
    scope = sample.recipe.scope if is_stored and trial.table is None else least_scope(trial)
    scope = scope if with_rows else scope_without_rows(scope, trial)
    recipe = replace(sample.recipe, scope=scope)
    exact = sample.layout.exact_rank - len(sample.layout.error_free) + 1
    record = {
        "nobs": sample.nobs,
        "kind": sample.outcome.to_record(),
        "effects": (sample.design.absorbed_levels, exact),
        "rows_given": sample.rows_given,
        "dropped": dict(sample.dropped),
        **record,
        **describe(recipe, sample.design.shapes),
        "data": sample.stored_data() if with_rows or sample.is_covariance_table else None,
    }
    if recipe.formula.absorbed and (record["data"] or {}).get("kind") != "columns":
        record["levels"] = [vars(table) for table in sample.level_tables]
    return record


def _has_changed(sample: MemorySample) -> bool:
    if not any(map(callable, objects_of(sample.recipe.scope).values())):
        return False
    sample.table.guard.verify()
    try:
        again = MemorySample.build(sample.table, sample.recipe)
    except EIVError:
        return True
    if EVALUATED in again.rows.extras:
        return not np.array_equal(sample.rows.extras[EVALUATED], again.rows.extras[EVALUATED])
    first, second = (before_demeaning(each.rows).origin for each in (sample, again))
    return first.center.shape != second.center.shape or not (
        np.allclose(first.scale, second.scale, 1e-9, 0)
        and np.allclose(first.center, second.center, 1e-9, 1e-9 * first.scale)
    )


def from_record(record: Mapping[str, Any], kind: type[Outcome]) -> "StoredSample":
    terms = {
        role: tuple(tuple(map(_factor, term)) for term in listed)
        for role, listed in record["terms"].items()
    }
    outcome = kind.from_record(record.get("kind", {}))
    formula = Formula(_factor(record["response"]), record["intercept"], **terms, outcome=outcome)
    functions = {name: BUILTINS[name] for name in record["builtins"]}
    scope = Scope(
        {name: Portable(value) for name, value in from_plain(record["variables"]).items()},
        {name: Portable(f) for name, f in (functions | from_plain(record["functions"])).items()},
        {key: (Portable(t), shape) for key, (t, shape) in from_plain(record["transforms"]).items()},
        frozenset(record["joined"]),
        record["format_1"],
        record["format_1"] or record.get("rough_leverage", True),
        from_plain(record["constants"]) if "constants" in record else {},
    )
    recipe = Recipe(formula, scope, record["missing"], record["weights"], tuple(record["required"]))
    shapes: dict[Factor, Any] = {}
    for factor, shape in record["shapes"].items():
        if not isinstance(shape, int):
            listed, contrast = from_plain(shape)
            levels = pd.Index(listed, dtype=object, tupleize_cols=False)
            contrast = _Codings(contrast) if isinstance(contrast, dict) else contrast
            shape = Categories(levels, levels, Portable(contrast))
        shapes[_factor(factor)] = shape
    design, data = build_design(formula, scope, shapes), record["data"]
    if data and data["kind"] == "moments":
        design = hide_partialled(design, data["partialled"], data["has_means"])
    if formula.absorbed:
        design = design.with_effects(*record["effects"])
    return StoredSample(record, recipe, design, record["rows_given"], record["dropped"])


def _in_partitions(columns: Mapping[str, pd.Series], count: int) -> Any:
    import dask
    import dask.dataframe as dd

    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_pandas(pd.DataFrame(columns), count, sort=False)


def _on_dask(frame: Any, recipe: Recipe) -> PartitionedSample:
    if isinstance(frame, Missing):
        frame()
    try:
        return PartitionedSample.build(frame, recipe)
    # The tasks of another Dask may load, and fail only when they run.
    except (TypeError, AttributeError, KeyError) as error:
        Missing(f"its Dask frame may be of another version: {error}")()


@dataclass(eq=False)
class StoredSample(Sample):
    record: Mapping[str, Any]
    recipe: Recipe
    design: Design
    rows_given: int
    dropped: Mapping[str, int]

    @property
    def nobs(self) -> int:
        return self.record["nobs"]

    @property
    def is_covariance_table(self) -> bool:
        return (self.record["data"] or {}).get("kind") == "moments"

    @cached_property
    def _live(self) -> Sample:
        data = self.record["data"]
        if data is None:
            raise NotAvailableError(
                "This needs the rows, and the results were saved with remove_data=True. Fit the "
                "model again on the data."
            )
        if data["kind"] == "moments":
            rows = SecondMoments(Origin(data["center"], data["scale"]), self.nobs, data["root"])
            return PublishedSample(self.recipe, self.design, rows, self.nobs, {})
        if data["kind"] == "dask":
            return _on_dask(from_plain(data["frame"]), self.recipe)
        index = from_plain(data["index"])
        arrays = {name: from_plain(each) for name, each in data["columns"].items()}
        columns = {name: pd.Series(each, index, each.dtype) for name, each in arrays.items()}
        if data.get("partitions") and importlib.util.find_spec("dask"):
            return PartitionedSample.build(_in_partitions(columns, data["partitions"]), self.recipe)
        return MemorySample.build(Table(index, columns), self.recipe)

    @property
    def rows(self) -> Rows:  # type: ignore[override]
        return self._live.rows

    def with_inputs(self, requests: Mapping[str, Request]) -> Sample:
        return self._live.with_inputs(requests)

    def in_memory(self, purpose: str) -> MemorySample:
        return self._live.in_memory(purpose)

    def labels(self) -> pd.Index:
        return self._live.labels()

    @cached_property
    def level_tables(self) -> list[LevelTable]:
        if "levels" in self.record or not self.recipe.formula.absorbed:
            stored = self.record.get("levels", [])
            return [LevelTable(**{"as_printed": True, **table}) for table in stored]
        return self._live.level_tables

    def labelled_levels(self, rows: Rows) -> list[tuple[pd.Index, LevelTable]]:
        return self._live.labelled_levels(rows)

    def some_rows(self) -> Table | None:
        return self._live.some_rows()

    def stored_data(self) -> dict[str, Any]:
        return self.record["data"]

    def rebuilt(self) -> Sample:
        return self._live

    def by_present_rules(self) -> Sample:
        """The sample for new fits, which follow today's rules and not an older format's."""
        if not self.recipe.scope.rough_leverage:
            return self
        record = {**self.record, "format_1": False, "rough_leverage": False}
        renewed = from_record(record, type(self.outcome))
        data = self.record["data"] if self.recipe.scope.format_1 else None
        # A model that today's rules refuse says so when it is fitted, not when it is loaded.
        with suppress(EIVError):
            return renewed._live if data and data["kind"] == "columns" else renewed
        return renewed
