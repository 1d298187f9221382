"""A description of the errors, applied to one sample and put in working units."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import combinations_with_replacement
from typing import TypeAlias

import numpy as np

from eivreg._data.algebra.regression import Regression
from eivreg._data.rows.blocks import Block, Rows, Scorer
from eivreg._data.rows.layout import RESPONSE
from eivreg._data.table.matrices import require_semidefinite
from eivreg._errors.class_errors import ClassErrors
from eivreg._errors.description import ErrorDescription, check_correlations
from eivreg._errors.replicates import Replicates, estimate_replicates
from eivreg._exceptions import EIVError, SpecificationError
from eivreg._types import Array

Entries: TypeAlias = list[tuple[int, int, Array]]


class _OfBlock(Entries):
    """Entries that carry their block, from which misclassification covariances are computed."""

    def __init__(self, entries: Entries, block: Block) -> None:
        super().__init__(entries)
        self.block = block


@dataclass(frozen=True)
class KnownErrors:
    """The error covariance of [X, y]: its mean over the rows, and each row's contribution."""

    description: ErrorDescription
    units: Array
    mean: Array
    constant: Array
    # `shares` holds 1 - r for each variable with a reliability r below 1. `deviations` then gives
    # each row's [X, y] less their means.
    shares: Mapping[int, float] = field(default_factory=dict)
    deviations: Scorer | None = None
    replicates: Replicates | None = None
    # Gives each row's uncentred [X, y], for errors that are proportional to the true values.
    levels: Scorer | None = None
    # The estimated factor by which the stated covariance must be multiplied.
    scale: float = 1.0
    # The variances that stated reliabilities refer to.
    variances: Mapping[int, float] = field(default_factory=dict)

    @property
    def is_per_row(self) -> bool:
        return self.description.is_per_row

    @property
    def is_replicated(self) -> bool:
        return bool(self.description.replicated)

    @property
    def is_reliability(self) -> bool:
        return bool(self.description.reliability)

    @property
    def estimated_entries(self) -> list[tuple[int, int]]:
        return [
            *((j, j) for j in self.shares),
            *(self.replicates.pooled if self.replicates else ()),
        ]

    def moved(self, variable: int, change: float) -> "KnownErrors":
        """Return a copy with one stated reliability or error size changed, without a data pass."""
        description = self.description.moved(variable, change)
        constant = description.constant / np.outer(self.units, self.units)
        mean, shares = self.mean + constant - self.constant, dict(self.shares)
        if variable in description.reliability:
            shares[variable] = 1 - description.reliability[variable]
            mean[variable, variable] = shares[variable] * self.variances[variable]
        return replace(self, description=description, constant=constant, mean=mean, shares=shares)

    def _stated(self, block: Block) -> Entries:
        description, entries = self.description, {}
        for (i, j), key in description.per_row.items():
            values = block.extra(key)
            values = values * values if description.option == "error_sd" else values
            entries[i, j] = values / (self.units[i] * self.units[j])
        for (i, j), given in description.correlations.items():
            first, second = (entries.get((k, k), self.constant[k, k]) for k in (i, j))
            correlations = block.extra(given) if isinstance(given, str) else given
            entries[i, j] = correlations * np.sqrt(first * second)
        if self.levels:
            # In expectation, a squared reading is the squared true value plus the error variance.
            squares = np.square(self.levels(block))
            entries |= {
                (j, j): squares[j] * cv**2 / (1 + cv**2) for j, cv in description.variation.items()
            }
        return [(i, j, values) for (i, j), values in entries.items()]

    def varying(self, block: Block) -> Entries:
        """Return the entries of the error covariance that differ by row or were estimated."""
        entries = [*self._stated(block), *self._replicated(block, estimated=False)]
        entries += [(j, j, np.full(block.size, self.mean[j, j])) for j in self.shares]
        return _OfBlock(entries, block)

    def of_rows(self, block: Block) -> Array:
        """Return each row's covariance along the last axis, of length 1 if all rows share one."""
        if not (self.is_per_row or self.is_replicated):
            return self.mean[..., None]
        matrix = self.constant[..., None].repeat(block.size, axis=2)
        for i, j, values in self.varying(block):
            matrix[i, j] = matrix[j, i] = values
        return matrix

    def _replicated(self, block: Block, estimated: bool) -> Entries:
        return list(self.replicates.entries(block, estimated)) if self.replicates else []

    def in_scores(self, block: Block, damping: Array | float = 1.0) -> Entries:
        """Like `varying`, but each estimated entry is the row's contribution to the estimate.

        This carries the sampling error of these nuisance parameters into the scores. `damping`
        multiplies a row's contribution to a sample variance.
        """
        entries = [*self._stated(block), *self._replicated(block, estimated=True)]
        squares = np.square(self.deviations(block)) if self.deviations else None
        for j, share in self.shares.items():
            assert squares is not None
            entries.append(
                (j, j, self.mean[j, j] + damping * (share * squares[j] - self.mean[j, j]))
            )
        return _OfBlock(entries, block)

    @cached_property
    def _by_class(self) -> list[ClassErrors]:
        return [each.in_units(self.units) for each in self.description.by_class]

    def times(self, vector: Array, varying: Entries) -> Array:
        """Multiply each row's covariance by a vector. If all rows share one, return one column."""
        product = (self.constant @ vector)[:, None]
        if self._by_class and isinstance(varying, _OfBlock):
            product = product.repeat(varying.block.size, axis=1)
            for each in self._by_class:
                each.add_times(product, vector, varying.block)
        elif varying:
            product = product.repeat(len(varying[0][2]), axis=1)
        for i, j, values in varying:
            product[i] += values * vector[j]
            if i != j:
                product[j] += values * vector[i]
        return product

    def total(self, weights: Array, varying: Entries) -> Array:
        """The weighted sum of the rows' covariances."""
        total = self.constant * weights.sum()
        for i, j, values in varying:
            total[i, j] = total[j, i] = values @ weights
        if isinstance(varying, _OfBlock):
            for each in self._by_class:
                each.add_total(total, weights, varying.block)
        return total

    def in_words(self) -> str:
        description, stated = self.description, self.mean * np.outer(self.units, self.units)
        phrases = []
        for i, j in combinations_with_replacement(range(len(stated)), 2):
            first, second = description.names[i], description.names[j]
            varies = (i, j) in description.per_row or (i, j) in description.correlations
            mean = "mean " if varies else ""
            if i != j:
                if stated[i, j]:
                    phrases.append(f"{first} with {second}: {mean}covariance {stated[i, j]:.4g}")
            elif i in description.reliability:
                phrases.append(f"{first}: reliability {description.reliability[i]:g}")
            elif i in description.variation:
                phrases.append(f"{first}: CV {description.variation[i]:g}")
            elif i in description.replicated:
                phrases.append(f"{first}: variance {stated[i, i]:.4g}, estimated")
            elif stated[i, i] or i < len(stated) - 1:
                phrases.append(f"{first}: {mean}variance {stated[i, i]:.4g}")
        return "; ".join(phrases)


def apply_errors(description: ErrorDescription, regression: Regression) -> KnownErrors:
    units = regression.units
    constant = description.constant / np.outer(units, units)
    errors = KnownErrors(description, units, constant, constant)
    if description.variation:
        errors = replace(errors, levels=_levels(regression))
    mean = constant.copy()
    if description.is_per_row:
        mean = regression.rows.sum(partial(_checked_total, errors)) / regression.nobs
    errors = replace(
        errors, variances={j: regression.variances[j] for j in description.reliability}
    )
    shares = {j: 1 - r for j, r in description.reliability.items() if r != 1}
    for j, share in shares.items():
        mean[j, j] = share * regression.variances[j]
    replicates = None
    if description.replicated:
        names = {j: description.names[j] for j in description.replicated}
        replicates = estimate_replicates(regression, names)
        for (i, j), pooled in replicates.pooled.items():
            mean[i, j] = mean[j, i] = pooled.mean
    deviations = regression.deviations() if shares else None
    return replace(errors, mean=mean, shares=shares, deviations=deviations, replicates=replicates)


def of_error_bars(description: ErrorDescription, rows: Rows) -> KnownErrors:
    """Apply errors whose sizes are stated directly, and keep them in the user's units."""
    constant = description.constant
    errors = KnownErrors(description, np.ones(len(constant)), constant, constant)
    if not description.is_per_row:
        return errors
    return replace(errors, mean=rows.sum(partial(_checked_total, errors)) / rows.nobs)


def _checked_total(errors: KnownErrors, block: Block) -> Array:
    """Check the per-row errors of a block, and sum them."""
    description = errors.description
    if description.is_derived:
        return errors.total(block.weighted(np.ones(block.size)), errors.varying(block))
    for (i, j), key in description.per_row.items():
        if i == j and (least := block.extra(key).min()) < 0:
            raise SpecificationError(
                f"{key} is negative ({least:g}) in a row. It must be 0 or more."
            )
    for given in description.correlations.values():
        if isinstance(given, str):
            check_correlations(block.extra(given), given)
    for j, share in description.variation.items():
        if share and errors.levels and errors.levels(block)[j].min() <= 1e-12:
            raise EIVError(
                f"error_cv needs positive values, and {description.names[j]!r} has one that is "
                "not. Drop those rows, or describe the errors with error_sd."
            )
    varying = errors.varying(block)
    if description.has_covariances and (len(errors.units) > 2 or description.option == "error_cov"):
        stack = np.repeat(errors.constant[None], block.size, axis=0)
        for i, j, values in varying:
            stack[:, i, j] = stack[:, j, i] = values
        stack *= np.outer(errors.units, errors.units)
        require_semidefinite(
            stack, description.names, "In at least one row, the errors' covariance"
        )
    return errors.total(block.weighted(np.ones(block.size)), varying)


def _levels(regression: Regression) -> Scorer:
    chosen = [*regression.layout.mismeasured, RESPONSE]
    origin = regression.rows.origin_before_demeaning
    scale, center = (
        each[chosen, None] / regression.units[:, None] for each in (origin.scale, origin.center)
    )
    return lambda block: block.before_demeaning().values()[chosen] * scale + center
