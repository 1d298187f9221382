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
    # The names of the user's coefficients. An intercept comes first.
    names: list[str]
    has_intercept: bool
    # The number of estimated coefficients, including absorbed fixed effects.
    n_params: int
    basis: Array
    offset: Array
    # Whether the model fits exactly, up to rounding.
    is_exact: bool

    @staticmethod
    def plain(rows: Rows, names: Sequence[str], has_intercept: bool) -> "Coordinates":
        """Return the identity map, for an estimator that works in the user's coefficients."""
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
        """Whether the first working coefficient is only a placeholder for the fixed effects."""
        return False

    @property
    def n_controls(self) -> int:
        """How many working coefficients come before the slopes that are of interest."""
        return int(self.has_intercept)

    @property
    def slopes(self) -> list[int]:
        """The positions of the coefficients that are all zero if the regressors explain nothing."""
        return list(range(self.has_intercept, len(self.names)))

    @property
    def slope_names(self) -> list[str]:
        return self.names[self.n_controls :]

    def params(self, coefficients: Array) -> Array:
        return self.basis @ coefficients + self.offset

    def working(self, params: Array) -> Array:
        """Map the user's coefficients to working ones. Those that are not reported are set to 0."""
        hidden = self.basis.shape[1] - len(self.basis)
        sizes = lengths(self.basis.T)
        solved = np.linalg.solve(
            self.basis[:, hidden:] / sizes[:, None], (params - self.offset) / sizes
        )
        return np.concatenate([np.zeros(hidden), solved])
