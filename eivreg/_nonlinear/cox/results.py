"""The results of Cox's model, and the survival curves that they give."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from eivreg import _arguments
from eivreg._data.table.dtypes import is_missing
from eivreg._engine.fit import Fit
from eivreg._exceptions import EIVError, warn
from eivreg._nonlinear.cox.outcome import stratum_keys
from eivreg._nonlinear.cox.risk_sets import STRATUM_KEY
from eivreg._nonlinear.outcome import input_column
from eivreg._nonlinear.results import RatioResults
from eivreg._results.new_data import regressors, warn_of_unused_truth
from eivreg._types import Array, Indices, Labels


class PHRegResults(RatioResults):
    """The immutable results of `PHReg.fit`, with statsmodels' names."""

    __module__ = "eivreg"
    _title = "Proportional Hazards"
    _ratio_name = "hazard ratio"

    def predict_survival(self, exog: Any, times: Any) -> pd.DataFrame:
        """The probability of surviving past each time: exp(-H(t) exp(x'b)).

        H is Breslow's baseline hazard, with each row's risk corrected as the fit corrects it.

        Parameters
        ----------
        exog : DataFrame, table, dict or array
            True values of the regressors, and the columns of any strata.
        times : float or sequence of float

        Returns
        -------
        DataFrame
            One row for each row of `exog`, and one column for each time.
        """
        return survival(self._fit, exog, times)


def _strata_of(found: Mapping[str, Any], keys: Labels) -> Indices:
    """The position of each key among the strata, or -1."""
    order = np.argsort(found["keys"])
    positions = order[np.minimum(np.searchsorted(found["keys"][order], keys), len(order) - 1)]
    return np.where(found["keys"][positions] == keys, positions, -1)


def _curves(found: Mapping[str, Any], strata: Indices, eta: Array, times: Array) -> Array:
    """exp(-H(t) exp(b'x)), with one row for each b'x."""
    used, positions = np.unique(strata, return_inverse=True)
    hazards = np.empty((len(used), len(times)))
    for row, stratum in enumerate(used):
        own = slice(*found["starts"][stratum : stratum + 2])
        cumulated = np.r_[0, found["steps"][own].cumsum()]
        hazards[row] = cumulated[np.searchsorted(found["times"][own], times, "right")]
    with np.errstate(over="ignore", divide="ignore"):
        logs = np.log(np.maximum(hazards[positions], 0)) + (eta - found["centres"][strata])[:, None]
        return np.exp(-np.exp(logs))


def survival(fit: Fit, exog: Any, times: Any) -> pd.DataFrame:
    at = np.array([_arguments.number("A time", each, 0) for each in np.ravel(times).tolist()])
    found, new = fit.answer.statistics["baseline"], regressors(fit.sample, exog)
    warn_of_unused_truth(fit.sample, new)
    eta, strata = new.predict(fit.answer.params).to_numpy(), np.zeros(len(new.index), np.intp)
    if given := fit.sample.outcome.of_role("strata"):
        columns = {} if new.table is None else {e.column: input_column(new, e, "") for e in given}
        keys = stratum_keys(columns) if columns else new.rows.extras[STRATUM_KEY]
        strata = _strata_of(found, keys)
        for name, column in columns.items():
            missing = is_missing(column, name)
            eta = eta if missing is None else np.where(missing, np.nan, eta)
        if count := np.count_nonzero((strata < 0) & ~np.isnan(eta)):
            raise EIVError(
                f"{count:,} row(s) are in a stratum whose baseline hazard the fit never saw. Drop "
                "them, or check the labels and their dtype."
            )
    strata = np.maximum(strata, 0)
    if len(at) and at.max() > (end := found["ends"][strata[~np.isnan(eta)]].min(initial=np.inf)):
        warn(
            f"Nobody was followed beyond {end:g}{' in one stratum' if given else ''}, so the "
            "survival at later times is only held at its last value, and is too high."
        )
    return pd.DataFrame(_curves(found, strata, eta, at), new.index, np.ravel(times))
