"""The parameters that an estimator works in, and how they give the user's coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from eivreg._data.algebra.moments import lengths
from eivreg._data.rows.blocks import Rows
from eivreg._exceptions import NotAvailableError
from eivreg._types import Array

if TYPE_CHECKING:
    from eivreg._data.algebra.regression import Regression


@dataclass(frozen=True)
class Coordinates:
    """The user's coefficients are `basis @ working coefficients + offset`."""

    rows: Rows
    # Of the user's coefficients. An intercept comes first.
    names: list[str]
    has_intercept: bool
    # Every estimated coefficient, including those of absorbed effects.
    n_params: int
    basis: Array
    offset: Array
    # Whether the model leaves no residual, to rounding.
    is_exact: bool

    @staticmethod
    def plain(rows: Rows, names: Sequence[str], has_intercept: bool) -> "Coordinates":
        """For an estimator that works in the user's own coefficients."""
        basis, offset = np.eye(len(names)), np.zeros(len(names))
        return Coordinates(rows, list(names), has_intercept, len(names), basis, offset, False)

    @property
    def nobs(self) -> int:
        return self.rows.nobs

    @property
    def df_resid(self) -> int:
        return self.nobs - self.n_params

    @property
    def least_squares(self) -> "Regression":
        """The linear regression on the same rows, if these coordinates are built on one."""
        raise NotAvailableError("This needs a linear regression, and the fit is not one.")

    @property
    def is_demeaned(self) -> bool:
        """Whether the first working coefficient only stands for effects that were swept out."""
        return False

    @property
    def n_controls(self) -> int:
        """How many working coefficients come before the slopes that are of interest."""
        return int(self.has_intercept)

    @property
    def slopes(self) -> list[int]:
        """The user's coefficients that are all zero if the regressors explain nothing."""
        return list(range(self.has_intercept, len(self.names)))

    @property
    def slope_names(self) -> list[str]:
        return self.names[self.n_controls :]

    def params(self, coefficients: Array) -> Array:
        return self.basis @ coefficients + self.offset

    def working(self, params: Array) -> Array:
        """The working coefficients that give these of the user's. Hidden ones are 0."""
        hidden = self.basis.shape[1] - len(self.basis)
        sizes = lengths(self.basis.T)
        solved = np.linalg.solve(
            self.basis[:, hidden:] / sizes[:, None], (params - self.offset) / sizes
        )
        return np.concatenate([np.zeros(hidden), solved])
