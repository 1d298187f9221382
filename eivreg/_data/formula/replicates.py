"""Repeated measurements of one variable, and the offsets between their columns."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from eivreg._types import Array, Mask


@dataclass(frozen=True)
class Replicated:
    """One row for each row of the data and one column for each occasion, less its offset."""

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
    """Which readings count, and their deviations from the mean of those in the same row.

    The occasions run along the first axis.
    """
    present = ~np.isnan(readings) if present is None else present
    filled = np.where(present, readings, 0)
    return present, (filled - filled.sum(axis=0) / np.maximum(present.sum(axis=0), 1)) * present


def solve_offsets(matrix: Array, target: Array) -> Array:
    """The offsets that add up to zero, so that the mean of a complete row stays what it is."""
    return np.linalg.pinv(matrix, 1e-10, hermitian=True) @ target
