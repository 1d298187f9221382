"""The values of replicates(a, b) and of validated(proxy, truth) in a formula."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from eivreg import _limits
from eivreg._arguments import quoted
from eivreg._data.table.dtypes import Levels, as_levels
from eivreg._exceptions import EIVError, warn
from eivreg._types import Array, Mask


@dataclass(frozen=True)
class Replicated:
    """Replicate readings less their offsets: a row per observation, a column per occasion."""

    readings: Array

    @cached_property
    def mean(self) -> Array:
        total, count = np.zeros((2, len(self.readings)))
        with np.errstate(all="ignore"):
            for column in self.readings.T:
                present = ~np.isnan(column)
                total += np.where(present, np.where(np.isinf(column), np.inf, column), 0)
                count += present
            return total / count

    def offset_equations(self, keep: Mask | None, weights: Array | None) -> tuple[Array, Array]:
        """The normal equations of reading = the row's level + the column's offset."""
        present, deviations = within_rows(
            (self.readings if keep is None else self.readings[keep]).T
        )
        weighted = present * (1.0 if weights is None else weights)
        matrix = np.diag(weighted.sum(axis=1)) - weighted / present.sum(axis=0) @ present.T
        return matrix, (weighted * deviations).sum(axis=1)


def within_rows(readings: Array, present: Mask | None = None) -> tuple[Mask, Array]:
    """Return which readings are present, and their deviations from their observation's mean.

    The occasions run along the first axis.
    """
    present = ~np.isnan(readings) if present is None else present
    filled = np.where(present, readings, 0)
    return present, (filled - filled.sum(axis=0) / np.maximum(present.sum(axis=0), 1)) * present


def solve_offsets(matrix: Array, target: Array) -> Array:
    """Solve for offsets that sum to zero, so that the mean of a complete row is unchanged."""
    return np.linalg.pinv(matrix, 1e-10, hermitian=True) @ target


@dataclass(frozen=True)
class Validated:
    proxy: Array | Levels
    truth: Array | Levels
    # The rows that have a true value.
    known: Mask

    def check_order(self, name: str) -> None:
        has_proxy = has_value(self.proxy)
        if self.known[has_proxy].all() and 2 * has_proxy.sum() < self.known.sum():
            warn(
                f"In {name} the first column is mostly missing and the second is not, so they seem "
                "swapped. Write validated(proxy, truth)."
            )

    def check_classes(self, name: str, keep: Mask | None, validated: Mask) -> None:
        """If the proxy or the truth is categorical, check that both have the same classes."""
        pair = self.proxy, self.truth
        if not validated.any() or not any(isinstance(each, Levels) for each in pair):
            return
        proxy, truth = (
            each if isinstance(each, Levels) else as_levels(each, name) for each in pair
        )
        recorded, true = proxy.present(keep).tolist(), truth.present(validated).tolist()
        if isinstance(self.proxy, Levels) and len(recorded) > _limits.VALIDATED_CLASSES:
            raise EIVError(
                f"{name} has {len(recorded):,} classes, and the limit is "
                f"{_limits.VALIDATED_CLASSES}. Merge the rare ones; if it is a number, drop C()."
            )
        if not isinstance(self.proxy, Levels) or not set(true) <= set(recorded):
            raise EIVError(
                f"In {name} the proxy and the truth have different classes: {quoted(recorded)} "
                f"against {quoted(true)}. Give both the same labels, and the same dtype."
            )
        if absent := [each for each in recorded if each not in set(true)]:
            raise EIVError(
                f"In {name} no validated row truly has the class {absent[0]!r}, so its coefficient "
                "is unknown. Validate more rows, or merge that class with another."
            )


def has_value(value: Array | Levels) -> Mask:
    if isinstance(value, Levels):
        return value.codes >= 0
    return ~np.isnan(value if value.ndim == 1 else value.sum(axis=1))
