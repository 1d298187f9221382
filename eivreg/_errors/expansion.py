"""Powers, interactions and misclassified categories, reduced to columns with additive errors.

Each regressor is replaced by an unbiased surrogate t, whose mean given the true values is the true
regressor. With H an unbiased estimate of the true regressors' products, t t' - H estimates the
covariance of t's errors in that row. For a polynomial, t and H are expectations over errors of
covariance -Sigma, which undoes normal errors of covariance Sigma. For a categorical variable, they
come from the inverse of its misclassification matrix.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from eivreg import _limits
from eivreg._data.algebra.regression import Regression, regress
from eivreg._data.effects.demeaning import before_demeaning, demean
from eivreg._data.rows.blocks import Columns, MemoryRows, Origin, Rows
from eivreg._data.rows.layout import ONES, RESPONSE, Layout
from eivreg._data.sample.sample import Problem
from eivreg._errors.class_errors import ClassErrors, Group
from eivreg._errors.description import ErrorDescription
from eivreg._errors.known_errors import KnownErrors, apply_errors
from eivreg._errors.misclassification import ConfusionMatrix
from eivreg._exceptions import EIVError
from eivreg._types import Array

# The subject of the error message for data on Dask or given as a covariance table.
NEEDS_ROWS = "A power, an interaction or a misclassified regressor"

Power = tuple[int, ...]
# The nonzero entries of the error covariance matrix. Each is a number or has one value per row.
Sigma = dict[tuple[int, int], Any]


@dataclass(frozen=True)
class ExpandedColumn:
    """A column as an error-free multiplier, times a polynomial, times values for the true classes.

    A string in place of a number is the key of an extra of the rows.
    """

    multiplier: float | str
    polynomial: Mapping[Power, float | str]
    of_class: Mapping[int, Array]

    @property
    def has_numeric_error(self) -> bool:
        return any(map(any, self.polynomial))

    @property
    def lone_category(self) -> int | None:
        """The categorical variable whose misclassification is this column's only error, if any."""
        is_plain = list(self.polynomial.values()) == [1.0] and not self.has_numeric_error
        return next(iter(self.of_class)) if is_plain and len(self.of_class) == 1 else None


class Surrogates(NamedTuple):
    # The unbiased surrogate t of each column: a number, or one value per row.
    values: list[Any]
    errors: ErrorDescription
    # The per-row values that `errors` refers to.
    extras: dict[str, Array]


class ErrorProneVariables(NamedTuple):
    """A regression of the variables that the terms are built from, with their errors."""

    regression: Regression
    errors: KnownErrors

    @property
    def with_reliability(self) -> list[int]:
        """The regressors whose reliability is below 1."""
        return [j for j in self.errors.shares if j < self.regression.n_mismeasured]


@dataclass(frozen=True)
class Expansion:
    """How each mismeasured column is built from the variables whose errors are described."""

    # The mismeasured regressors, and then the response.
    columns: tuple[ExpandedColumn, ...]
    # The errors of the underlying variables, with the response last. `values` holds the keys of the
    # extras that contain those variables.
    errors: ErrorDescription
    values: tuple[str, ...]
    confusions: tuple[ConfusionMatrix, ...]
    recorded: tuple[str, ...]
    exact: tuple[str, ...]

    @property
    def needs_normal(self) -> bool:
        powers = [power for column in self.columns for power in column.polynomial]
        is_correlated = self.errors.has_covariances or len(self.errors.replicated) > 1
        return any(max(power) > 1 or (sum(power) > 1 and is_correlated) for power in powers)

    @property
    def response_line(self) -> tuple[float, float] | None:
        """The intercept and slope that map a misclassified y to its unbiased surrogate."""
        for k, of_class in self.columns[-1].of_class.items():
            zero, one = self.confusions[k].unbiased(of_class)[np.argsort(of_class)]
            return float(zero), float(one - zero)
        return None

    def of_variables(self, problem: Problem) -> ErrorProneVariables:
        rows, (*names, response) = (
            before_demeaning(problem.rows.in_memory(NEEDS_ROWS)),
            self.errors.names,
        )
        columns = tuple(
            Columns.of(rows.extras[key][None]) for key in (self.values[-1], *self.values[:-1])
        )
        variables = tuple(range(2, len(names) + 2))
        layout = Layout(("Intercept", response, *names), (ONES, *variables), variables, (ONES,), ())
        variable_rows = replace(
            rows, columns=columns, origin=Origin.none(len(layout.names)), positions=None
        ).centred()
        regression = regress(variable_rows, layout)
        return ErrorProneVariables(regression, apply_errors(self.errors, regression))

    def apply(self, problem: Problem, sigma: Sigma) -> tuple[Problem, ErrorDescription]:
        """Return the problem with surrogates for the regressors, and the surrogates' errors."""
        rows, found = problem.rows.in_memory(NEEDS_ROWS), self.surrogates(problem, sigma)
        unbiased = dict(zip(problem.layout.mismeasured, found.values, strict=False))
        if self.columns[-1].of_class:
            unbiased[RESPONSE] = found.values[-1]
        changed = _with_variables(before_demeaning(rows), unbiased).with_extras(found.extras)
        changed = changed if rows.effects is None else demean(changed, rows.effects)
        return replace(problem, rows=changed), found.errors

    def without(self, category: int) -> "Expansion":
        """Return a copy in which this categorical variable has the value 1 in every class."""
        columns = (
            replace(each, of_class={k: v for k, v in each.of_class.items() if k != category})
            for each in self.columns
        )
        return replace(self, columns=tuple(columns))

    def _by_class(self) -> Iterator[ClassErrors]:
        for k, confusion in enumerate(self.confusions):
            positions = defaultdict(list)
            for j, column in enumerate(self.columns):
                if column.lone_category == k:
                    positions[column.multiplier].append(j)
            groups = [
                Group(np.array(at), s, np.column_stack([self.columns[j].of_class[k] for j in at]))
                for s, at in positions.items()
            ]
            if groups:
                yield ClassErrors(self.recorded[k], confusion.inverse, groups)

    def _written_pairs(self, nobs: int) -> list[tuple[int, int]]:
        """List the pairs of columns with correlated errors, except those in `_by_class`."""
        kinds = [(c.of_class.keys(), c.has_numeric_error, c.lone_category) for c in self.columns]
        pairs = [
            (j, k)
            for (j, a), (k, b) in itertools.combinations_with_replacement(enumerate(kinds), 2)
            if (a[0] & b[0] or (a[1] and b[1])) and None in (a[2], b[2])
        ]
        if self.confusions and len(pairs) * nobs > _limits.ERROR_ENTRIES:
            raise EIVError(
                f"Interactions of a misclassified variable with other mismeasured ones need "
                f"{len(pairs):,} error covariances in each of {nobs:,} rows, and the limit is "
                f"{_limits.ERROR_ENTRIES:,} in all. Merge classes, or drop those interactions."
            )
        return pairs

    def surrogates(self, problem: Problem, sigma: Sigma) -> Surrogates:
        rows, layout = problem.rows, problem.layout
        pairs, moment = self._written_pairs(rows.nobs), self._moments(rows, sigma)

        def read(value: float | str) -> Any:
            return rows.extras[value] if isinstance(value, str) else value

        def of_classes(*columns: ExpandedColumn) -> Any:
            used = {k for column in columns for k in column.of_class}
            tables = {
                k: self.confusions[k].unbiased(_product(c.of_class.get(k, 1.0) for c in columns))
                for k in used
            }
            return _product(table[rows.extras[self.recorded[k]]] for k, table in tables.items())

        multipliers = [read(column.multiplier) for column in self.columns]
        terms = [
            {power: read(value) for power, value in c.polynomial.items()} for c in self.columns
        ]
        means = [_sum((value, moment(power)) for power, value in each.items()) for each in terms]
        classes = [of_classes(column) for column in self.columns]
        names = [*layout.named(layout.mismeasured), self.errors.names[-1]]
        constant, extras, per_row = np.zeros((len(names),) * 2), {}, {}
        for j, k in pairs:
            joint = _sum(
                (a, b, _sum([(moment(p), moment(q)), (-1.0, moment(tuple(np.add(p, q).tolist())))]))
                for (p, a), (q, b) in itertools.product(terms[j].items(), terms[k].items())
                if any(p) and any(q)
            )
            if self.columns[j].of_class.keys() & self.columns[k].of_class.keys():
                both = of_classes(self.columns[j], self.columns[k])
                joint = _sum([(classes[j] * classes[k] - both, means[j], means[k]), (both, joint)])
            else:
                joint = _product([classes[j], classes[k], joint])
            entry = _product([multipliers[j], multipliers[k], joint])
            if not np.ndim(entry):
                constant[j, k] = constant[k, j] = entry
            elif entry.any():
                per_row[j, k] = key = f"error covariance {j}, {k}"
                extras[key] = entry
        values = [_product(parts) for parts in zip(multipliers, means, classes, strict=True)]
        errors = ErrorDescription(
            "error_cov", names, constant, per_row, is_derived=True, by_class=tuple(self._by_class())
        )
        return Surrogates(values, errors, extras)

    def _moments(self, rows: Rows, sigma: Sigma) -> Any:
        variation = self.errors.variation

        @cache
        def normal(power: Power) -> Any:
            """Isserlis' recursion, with the covariance -Sigma."""
            if sum(power) % 2 or not any(power):
                return float(not any(power))
            i = next(i for i, each in enumerate(power) if each)
            rest = _lowered(power, i)
            pairs = (
                (k, sigma.get((min(i, k), max(i, k)), 0.0)) for k, each in enumerate(rest) if each
            )
            return _sum((-float(rest[k]), entry, normal(_lowered(rest, k))) for k, entry in pairs)

        @cache
        def proportional(power: Power) -> Any:
            """Return a Taylor term of x^r / E(1 + CV Z)^r, which is unbiased for the true x^r."""
            parts = []
            for j, degree in enumerate(power):
                raw = [1.0, 1.0]
                for r in range(2, degree + 1):
                    raw.append(raw[-1] + (r - 1) * variation.get(j, 0.0) ** 2 * raw[-2])
                factor = sum(
                    (-1) ** (degree - r) * math.comb(degree, r) / raw[r] for r in range(degree + 1)
                )
                parts += (
                    [factor, rows.extras[self.values[j]] ** degree]
                    if degree and factor
                    else [factor]
                )
            return _product(parts)

        return proportional if variation else normal


def _lowered(power: Power, position: int) -> Power:
    return tuple(each - (i == position) for i, each in enumerate(power))


def _product(factors: Any) -> Any:
    """Multiply numbers and arrays, with no pass over the rows for a factor of 0 or 1."""
    factors = list(factors)
    scale = math.prod(f for f in factors if not np.ndim(f))
    arrays = [f for f in factors if np.ndim(f)]
    if not scale or not arrays:
        return float(scale)
    return math.prod(arrays[1:], start=arrays[0] if scale == 1 else scale * arrays[0])


def _sum(products: Any) -> Any:
    parts = [part for part in map(_product, products) if np.ndim(part) or part]
    return sum(parts[1:], parts[0]) if parts else 0.0


def _with_variables(rows: MemoryRows, values: Mapping[int, Array]) -> MemoryRows:
    columns, start = [], 1
    picked = slice(None) if rows.positions is None else rows.positions
    for each in rows.columns:
        variables = range(start, start + each.width)
        if not values.keys() & variables:
            columns.append(replace(each, parts=tuple((part[picked], c) for part, c in each.parts)))
        else:
            if not values.keys() >= set(variables):
                values = {**dict(zip(variables, each.read(picked), strict=True)), **values}
            columns += [Columns.of(values[v][None]) for v in variables]
        start += each.width
    return replace(rows, columns=tuple(columns), positions=None)


def sigma_of(regression: Regression, known: KnownErrors, estimated: bool = False) -> Sigma:
    """Return the error covariances in the user's units.

    If `estimated`, each estimated entry is replaced by every row's contribution to the estimate.
    """
    units = np.outer(known.units, known.units)
    sigma: Sigma = {
        (i, j): known.constant[i, j] * units[i, j]
        for i, j in zip(*np.nonzero(np.triu(known.constant)), strict=True)
    }
    parts = [
        (known.in_scores if estimated else known.varying)(block)
        for block in regression.rows.in_memory(NEEDS_ROWS).blocks()
    ]
    for position, (i, j, _) in enumerate(parts[0]):
        values = np.concatenate([part[position][2] for part in parts]) * units[i, j]
        sigma[i, j] = values if np.ptp(values) else float(values[0])
    return sigma
