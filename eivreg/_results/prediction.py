"""Predictions of y with their intervals, and the new readings from which x is predicted."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from eivreg import _arguments
from eivreg._data.table.dtypes import as_numbers, require_numbers
from eivreg._data.table.table import Table, index_of
from eivreg._engine.least_squares.intrinsic_scatter import UncertainScatter, mixture_quantile
from eivreg._exceptions import EIVError, SpecificationError, warn
from eivreg._statistic import critical_value
from eivreg._types import Array

_GRID = 200
# The largest ratio of the mean variances in two thirds of the rows, in the order of x.
_MAX_VARIANCE_RATIO = 2.5
INVERSE_COLUMNS = ["x", "stderr", "lower", "upper"]


@dataclass(frozen=True, eq=False)
class Prediction:
    """Predictions with their uncertainty, one row for each row given.

    Attributes
    ----------
    predicted_mean : Series
        x'b.
    se_mean : Series
        The standard error of the mean, the root of x' Cov(b) x.
    var_resid : float
        The variance of a new observation about that mean. Under ``error_cv`` it is a Series.
    """

    __module__ = "eivreg"

    predicted_mean: pd.Series
    se_mean: pd.Series
    var_resid: float | pd.Series
    _df: float | None = field(repr=False)
    _scatter: UncertainScatter | None = field(default=None, repr=False)

    @property
    def se_obs(self) -> pd.Series:
        """The standard error for a new observation, the root of ``se_mean**2 + var_resid``."""
        return (self.se_mean**2 + self.var_resid) ** 0.5

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
        """Lower and upper limits for the mean, or with ``obs=True`` for a new observation."""
        stderrs = (self.se_obs if _arguments.flag("obs", obs) else self.se_mean).to_numpy()
        half = critical_value(_arguments.probability("alpha", alpha), self._df) * stderrs
        if obs and self._scatter is not None:
            half = self._averaged_over(self._scatter, alpha)
        mean = self.predicted_mean.to_numpy()
        return np.column_stack([mean - half, mean + half])

    def _averaged_over(self, scatter: UncertainScatter, alpha: float) -> Array:
        (variances, factors, weights), stderrs = scatter, self.se_mean.to_numpy()
        grid = np.unique(stderrs[~np.isnan(stderrs)])
        if not len(grid):
            return stderrs
        if len(grid) > _GRID:
            grid = np.unique([*np.linspace(grid[0], grid[-1], _GRID), *grid[:: len(grid) // _GRID]])
        halves = mixture_quantile(variances + np.outer(grid**2, factors), weights, alpha)
        return np.where(np.isnan(stderrs), np.nan, np.interp(stderrs, grid, halves))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The mean, its standard error and both intervals, with statsmodels' column names."""
        values = [
            self.predicted_mean,
            self.se_mean,
            *(self.conf_int(o, alpha) for o in (False, True)),
        ]
        limits = [f"{kind}_ci_{end}" for kind in ("mean", "obs") for end in ("lower", "upper")]
        return pd.DataFrame(
            np.column_stack(values), self.se_mean.index, ["mean", "mean_se", *limits]
        )


def new_readings(values: Any, error_sd: Any) -> tuple[pd.Index, Array, Array | None]:
    """The labels and values of new readings of y, and their error variances if those are given."""
    values = [values] if np.ndim(values) == 0 else values
    table = Table(index_of([values]))
    if (readings := as_numbers(table.align(values, "values"), "values")) is None:
        raise EIVError("The new readings must be numbers. For a limit, give its bare value.")
    if np.isinf(readings).any():
        raise EIVError("A new reading is infinite. Correct it, or set it to NaN.")
    if error_sd is None:
        return table.index, readings, None
    sds = [error_sd] * len(table) if np.ndim(error_sd) == 0 else error_sd
    if ((sds := require_numbers(table.align(sds, "error_sd"), "error_sd")) < 0).any():
        raise SpecificationError("error_sd is negative. It must be 0 or more.")
    return table.index, readings, sds**2


def warn_if_heteroskedastic(x: Array, variances: Array) -> None:
    """Warn if y's variance changes with x, since its average then does not suit a new reading."""
    thirds = [each.mean() for each in np.array_split(variances[np.argsort(x)], min(3, len(x)))]
    if max(thirds) > _MAX_VARIANCE_RATIO * min(thirds) and len(x) > 5:
        warn(
            "The error of y is heteroskedastic (it changes along the fit), and the intervals take "
            "its average. Give each new reading its own error_sd, after a fit that states y's "
            "errors."
        )
