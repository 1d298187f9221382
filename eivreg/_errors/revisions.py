"""Error covariances from data revisions, and the bias that errors give OLS."""

import itertools
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd

from eivreg import _arguments
from eivreg._data.sample.screening import refuse_infinite
from eivreg._data.table.dtypes import require_numbers
from eivreg._data.table.matrices import constant_covariance, labelled_matrix, require_semidefinite
from eivreg._data.table.names import locate
from eivreg._exceptions import EIVError, SpecificationError
from eivreg._types import Array


def revision_cov(
    vintages: Mapping[str, pd.DataFrame], method: Literal["mean", "latest", "pooled"] = "mean"
) -> pd.DataFrame:
    """Estimate the covariance of measurement errors from how published data were revised.

    Parameters
    ----------
    vintages : dict of DataFrame
        For each variable, a table with periods down and vintages across, oldest first, and NaN
        where a value was not published. Tables are aligned on their labels. Only cells that all
        of them have are used, and only periods with two or more such cells.
    method : {"mean", "latest", "pooled"}
        With N_t vintages of period t (Davidson 1975, eq. 2.6-2.9):

        - "mean": the average over periods of sum_i (x_it - mean_t)^2 / (N_t - 1);
        - "latest": the same about the latest vintage instead of the mean;
        - "pooled": the sum of all (x_it - mean_t)^2 over the sum of (N_t - 1).

    Returns
    -------
    DataFrame
        A labelled covariance matrix, ready for ``error_cov=``.
    """
    _arguments.choice("method", method, ["mean", "latest", "pooled"])
    cube = _common_cells(vintages)
    present = ~np.isnan(cube.sum(axis=0))
    revised = present.sum(axis=1) > 1
    if not revised.any():
        raise EIVError(
            "No period has two vintages in every table, so there are no revisions. Check that "
            "the tables label their periods and vintages alike."
        )
    cube, present = np.where(present, cube, 0)[:, revised], present[revised]
    counts = present.sum(axis=1)
    if method == "latest":
        last = present.shape[1] - 1 - present[:, ::-1].argmax(axis=1)
        centre = cube[:, np.arange(len(last)), last]
    else:
        centre = cube.sum(axis=2) / counts
    divisors = (
        np.full(len(counts), (counts - 1).sum())
        if method == "pooled"
        else (counts - 1) * len(counts)
    )
    deviations = ((cube - centre[..., None]) * present / np.sqrt(divisors)[:, None]).reshape(
        len(cube), -1
    )
    return pd.DataFrame(deviations @ deviations.T, list(vintages), list(vintages))


revision_cov.__module__ = "eivreg"


def _common_cells(vintages: Any) -> Array:
    """Stack the tables' common cells in an array indexed by variable, period and vintage."""
    if not isinstance(vintages, Mapping) or not vintages:
        raise SpecificationError("Give the vintages as a dict, such as {'income': table}.")
    for name, table in vintages.items():
        if not isinstance(table, pd.DataFrame):
            raise SpecificationError(f"The vintages of {name!r} must be a DataFrame.")
        if not table.index.is_unique or not table.columns.is_unique:
            raise SpecificationError(
                f"The vintages of {name!r} repeat a period or a vintage. Give each one label."
            )
    first, *rest = vintages.values()
    periods = [period for period in first.index if all(period in table.index for table in rest)]
    columns = [column for column in first if all(column in table for table in rest)]
    cube = np.empty((len(vintages), len(periods), len(columns)))
    for (i, (name, table)), (j, column) in itertools.product(
        enumerate(vintages.items()), enumerate(columns)
    ):
        label = f"{name}[{column}]"
        cube[i, :, j] = require_numbers(table[column].reindex(periods), label)
        refuse_infinite(cube[i, :, j], None, label)
    return cube


def ols_bias(
    params: Mapping[str, float] | pd.Series,
    cov: pd.DataFrame,
    error_cov: Mapping[Any, float] | pd.DataFrame,
    *,
    observed: bool = False,
    response: str | None = None,
) -> pd.Series:
    """The large-sample bias of OLS: (M + Omega)^-1 (omega - Omega b) (Davidson 1975, eq. 2.10).

    Parameters
    ----------
    params : dict or Series
        The true slopes b, by name. An "Intercept" or "const" is ignored.
    cov : DataFrame
        M, the covariance matrix of the true regressors.
    error_cov : dict or DataFrame
        Omega: error variances by name and covariances by pair. Omitted regressors are error-free.
    observed : bool
        Whether `cov` is that of the observed regressors, M + Omega, instead.
    response : str, optional
        The name under which `error_cov` has the dependent variable, whose error covariances with
        the regressors are omega.

    Returns
    -------
    Series
        The limit of OLS less the true slope, for each regressor.
    """
    labels, matrix = labelled_matrix(cov, "cov")
    if not isinstance(params, Mapping | pd.Series):
        raise SpecificationError("params must be a dict or a Series of slopes, by name.")
    given = {k: v for k, v in params.items() if k in labels or k not in ("Intercept", "const")}
    names = list(given)
    slopes = np.array([_arguments.number(f"params[{name!r}]", given[name]) for name in names])
    chosen = [locate(name, labels, "params", "in cov") for name in names]
    moments = matrix[np.ix_(chosen, chosen)]
    require_semidefinite(moments, names, "cov")
    errors = constant_covariance(
        error_cov,
        [*names, response or ""],
        "in params (name the dependent variable with response=)",
    )
    if _arguments.flag("observed", observed):
        require_semidefinite(moments - errors[:-1, :-1], names, "cov less error_cov")
    else:
        moments = moments + errors[:-1, :-1]
    scale = np.sqrt(moments.diagonal())
    if not scale.all() or np.linalg.eigvalsh(moments / np.outer(scale, scale))[0] < 1e-13:
        raise EIVError("The observed regressors are collinear, so OLS has no limit. Drop one.")
    return pd.Series(np.linalg.solve(moments, errors[:-1, -1] - errors[:-1, :-1] @ slopes), names)


ols_bias.__module__ = "eivreg"
