"""Choosing the rows to use, with one mask for the missing values of all inputs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from eivreg._arguments import quoted
from eivreg._data.formula.expressions import Evaluator, Value
from eivreg._data.formula.factor import Factor, centred_degree, has_caret
from eivreg._data.formula.outcome import Outcome
from eivreg._data.formula.parser import Formula, Term, term_name
from eivreg._data.formula.readings import Replicated, Validated, solve_offsets
from eivreg._data.formula.scope import Scope
from eivreg._data.table.dtypes import Levels, is_missing, require_numbers
from eivreg._data.table.table import Table
from eivreg._exceptions import EIVError
from eivreg._types import Array, Mask

ZERO_WEIGHT = "zero weight"
SINGLETON = "singleton groups"


@dataclass(frozen=True)
class Recipe:
    """Everything that turns a table into a sample."""

    formula: Formula
    scope: Scope
    missing: str
    weights: str | None = None
    # Further columns that a fit needs in every row, such as per-row errors.
    required: tuple[str, ...] = ()

    @property
    def columns(self) -> list[str]:
        names = [name for factor in self.formula.evaluated for name in self.scope.columns(factor)]
        return list(dict.fromkeys([*names, *filter(None, [self.weights]), *self.needed]))

    @property
    def needed(self) -> list[str]:
        """The columns, besides the formula's and the weights, that a row must have to be kept."""
        return [*self.formula.outcome.columns(self.scope), *self.required]

    @property
    def warnings(self) -> list[str]:
        return [
            f"In {factor.name!r}, ^ is Python's exclusive or. For a power write I(x**2), and for "
            "an interaction a:b."
            for factor in self.formula.evaluated
            if has_caret(factor)
        ]

    def contradictions(self, uses_external_instruments: bool) -> list[str]:
        """Warn of each mismeasured term whose columns are all also treated as error-free."""

        def columns(*terms: Term) -> set[str]:
            return {name for term in terms for f in term for name in self.scope.columns(f)}

        # Products of centred variables are higher-moment instruments, as in Lewbel (1997).
        used = self.formula.instruments if uses_external_instruments else ()
        external = [term for term in used if not _is_higher_moment(term)]
        roles = {"exog": columns(*self.formula.error_free), "iv": columns(*external)}
        return [
            f"{term_name(term)!r} is mismeasured, but {role}() treats terms built from "
            f"{quoted(sorted(read))} as error-free. If they share its error, the estimates are "
            f"biased: drop them from {role}()."
            for term in self.formula.mismeasured
            if (read := columns(term))
            for role, error_free in roles.items()
            if read <= error_free
        ]


def _is_higher_moment(term: Term) -> bool:
    degrees = [centred_degree(factor) for factor in term]
    return all(degrees) and sum(degrees) > 1


@dataclass(frozen=True)
class Screened:
    """The evaluated factors, over all rows, and which rows to keep (None for all)."""

    values: Mapping[Factor, Value]
    scope: Scope
    keep: Mask | None
    dropped: Mapping[str, int]
    weights: Array | None = None
    # The absorbed factors, over all rows.
    groups: Mapping[Factor, Levels] = field(default_factory=dict)
    # The outcome's per-row inputs, such as an offset, over all rows.
    inputs: Mapping[str, Any] = field(default_factory=dict)
    outcome: Outcome = field(default_factory=Outcome)


class _Losses:
    """The rows dropped so far, and how many were dropped because of each input."""

    def __init__(self) -> None:
        self.keep: Mask | None = None
        self.causes: dict[str, int] = {}

    def note(self, cause: str, lost: Mask | None, only_new: bool = False) -> None:
        if lost is None:
            return
        if only_new and self.keep is not None:
            lost = lost & self.keep
        if count := np.count_nonzero(lost):
            self.causes[cause] = int(count) + (self.causes.get(cause, 0) if only_new else 0)
            self.keep = ~lost if self.keep is None else self.keep & ~lost


def _numbers(value: Array | Levels | Replicated) -> Array | None:
    if isinstance(value, Levels):
        return None
    return value.mean if isinstance(value, Replicated) else value


def _is_finite(numbers: Array) -> bool:
    # A sum finds any NaN or infinity without building a mask.
    with np.errstate(all="ignore"):
        return bool(np.isfinite(numbers.sum()))


def _any_in_row(flags: Mask) -> Mask:
    return flags if flags.ndim == 1 else np.asarray(flags.any(axis=1))


def evaluate(
    factors: Sequence[Factor],
    table: Table,
    scope: Scope,
    learn: bool,
    losses: _Losses | None = None,
    absorbed: Sequence[Factor] = (),
) -> Screened:
    """Evaluate the factors and find the rows in which all of them are known."""
    losses = losses or _Losses()
    # I(x > 0) would turn a missing x into False, so the inputs are screened too.
    observed = [each.versions[0] if each.versions else each for each in (*factors, *absorbed)]
    computed = [replace(f, inner={}) for f in observed if f.column is None and not f.replicates]
    for name in dict.fromkeys(name for factor in computed for name in scope.columns(factor)):
        losses.note(name, is_missing(table.column(name), name))

    groups = {
        factor: Evaluator(table, scope, losses.keep, learn).labels(factor) for factor in absorbed
    }
    for factor, labels in groups.items():
        if labels.codes.min(initial=0) < 0:
            losses.note(factor.name, labels.codes < 0, only_new=True)

    values: dict[Factor, Value] = {}
    suspect: dict[Factor, Array] = {}

    def run(chosen: Sequence[Factor], scope: Scope) -> Scope:
        evaluator = Evaluator(table, scope, losses.keep, learn)
        for factor in chosen:
            value = values[factor] = evaluator(factor)
            value = value.proxy if isinstance(value, Validated) else value
            numbers = _numbers(value)
            lost = value.codes < 0 if isinstance(value, Levels) else None
            if numbers is not None and not _is_finite(numbers):
                suspect[factor], lost = numbers, _any_in_row(np.isnan(numbers))
            losses.note(factor.name, lost, only_new=factor.column is None)
        return replace(scope, transforms=evaluator.transforms)

    before = losses.keep
    scope = run(factors, scope)
    if learn and losses.keep is not before:
        # Stateful transforms such as center() must be fitted on the rows that are really used.
        scope = run([factor for factor in factors if scope.is_stateful(factor)], scope)
    for factor, numbers in suspect.items():
        refuse_infinite(numbers, losses.keep, factor.name)
    return Screened(values, scope, losses.keep, losses.causes, groups=groups)


def refuse_infinite(numbers: Array, keep: Mask | None, name: str) -> None:
    infinite = _any_in_row(np.isinf(numbers))
    if count := np.count_nonzero(infinite if keep is None else infinite & keep):
        raise EIVError(
            f"{name!r} is infinite in {count} row(s), perhaps from the log of 0 or a division by "
            "0. Correct those values, or set them to NaN to drop the rows."
        )


def screen(table: Table, recipe: Recipe) -> Screened:
    losses, weights = _Losses(), None
    if recipe.weights is not None:
        weights = require_numbers(table.column(recipe.weights, "weights"), recipe.weights)
        losses.note(recipe.weights, np.isnan(weights))
        losses.note(ZERO_WEIGHT, weights == 0)
    for name in recipe.needed:
        losses.note(name, is_missing(table.column(name), name))
    screened = evaluate(
        recipe.formula.factors, table, recipe.scope, True, losses, recipe.formula.absorbed_factors
    )
    missing = {name: count for name, count in screened.dropped.items() if name != ZERO_WEIGHT}
    if missing and recipe.missing == "raise":
        raise EIVError(
            f"Values are missing in {describe_losses(missing)}. Fill them in, or pass "
            "missing='drop' to leave those rows out."
        )
    if weights is not None:
        weights = weights if screened.keep is None else weights[screened.keep]
        refuse_infinite(weights, None, str(recipe.weights))
        if (weights < 0).any():
            raise EIVError(
                f"The weights must not be negative, but {recipe.weights!r} holds "
                f"{weights.min():g}. Correct it, or set it to 0 to leave the row out."
            )
    response = recipe.formula.response
    inputs = recipe.formula.outcome.read(
        response.name, screened.values[response], table, screened.keep, recipe.scope
    )
    return replace(screened, weights=weights, inputs=inputs, outcome=recipe.formula.outcome)


def without_rows(screened: Screened, stays: Mask | None, cause: str) -> Screened:
    """Drop more rows. `stays` has one entry for each row that is currently kept."""
    if stays is None or stays.all():
        return screened
    keep = stays
    if screened.keep is not None:
        keep = screened.keep.copy()
        keep[screened.keep] = stays
    weights = None if screened.weights is None else screened.weights[stays]
    dropped = {**screened.dropped, cause: int(np.count_nonzero(~stays))}
    return replace(screened, keep=keep, dropped=dropped, weights=weights)


def describe_losses(causes: Mapping[str, int]) -> str:
    return ", ".join(f"{cause} ({count:,})" for cause, count in causes.items())


def no_rows_left(causes: Mapping[str, int]) -> EIVError:
    if not causes:
        return EIVError("The data have no rows.")
    if SINGLETON in causes:
        return EIVError(
            "No rows are left: each is alone in a level of an absorbed factor, and so tells "
            "nothing about the slopes. Absorb only factors whose levels repeat."
        )
    return EIVError(
        f"No rows are left: all were dropped for {describe_losses(causes)}. Fill in the missing "
        "values, or leave those variables out."
    )


def offset_equations(screened: Screened) -> tuple[tuple[Array, Array], ...]:
    """Return the offsets' normal equations for each replicated factor. They add over partitions."""
    replicated = (value for value in screened.values.values() if isinstance(value, Replicated))
    return tuple(each.offset_equations(screened.keep, screened.weights) for each in replicated)


def with_offsets(recipe: Recipe, equations: Sequence[tuple[Array, Array]]) -> Recipe:
    scope, replicated = recipe.scope, [f for f in recipe.formula.factors if f.replicates]
    for factor, (matrix, target) in zip(replicated, equations, strict=True):
        scope = (
            scope if scope.format_1 else scope.with_offsets(factor, solve_offsets(matrix, target))
        )
    return replace(recipe, scope=scope)
