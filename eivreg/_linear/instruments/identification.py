"""Whether the moment conditions identify the slopes, and whether they agree with each other."""

import numpy as np
import pandas as pd

from eivreg._data.algebra.moments import lengths, triangular
from eivreg._data.algebra.regression import direction
from eivreg._data.rows.dependence import Dependence, Meat, whitener
from eivreg._data.rows.tally import Tally
from eivreg._exceptions import EIVError, NotAvailableError
from eivreg._linear.instruments.conditions import Conditions
from eivreg._linear.instruments.system import InstrumentSystem
from eivreg._statistic import Statistic, wald
from eivreg._types import Array

_CURE = "Use fewer instruments."


def weakest(conditions: Conditions) -> tuple[Array, Array]:
    """The least identified combination of regressors, and the conditions left to identify it."""
    regression = conditions.regression
    whiten = np.linalg.inv(regression.factor[:-1, :-1])
    left, _, right = np.linalg.svd(conditions.means[:, :-1] @ whiten)
    combination = np.concatenate([np.zeros(regression.n_controls), whiten @ right[-1], [0]])
    return combination[:, None], left[:, regression.n_mismeasured - 1 :]


def _relevance(means: Array, meat: Meat, nobs: int, null: str) -> Statistic:
    name, count = "Identification test", len(means)
    value = wald(means, whitener(meat, "The identification test", _CURE), nobs).value
    if not meat.clusters:
        return Statistic(name, null, value, "chi2", count)
    # Hotelling's form: with few clusters, chi-squared would find identification too readily.
    clusters = min(meat.clusters)
    return Statistic(
        name, null, value * (clusters - count) / (clusters * count), "F", (count, clusters - count)
    )


def _test(
    conditions: Conditions, dependence: Dependence, combination: Array, mix: Array
) -> Tally[Statistic]:
    regression = conditions.regression
    means = mix.T @ conditions.means @ combination[regression.n_controls :, 0]
    return conditions.meat(dependence, combination, mix, centred=True).then(
        lambda meat: _relevance(means, meat, regression.nobs, "the slopes are not identified")
    )


def identification_test(conditions: Conditions, dependence: Dependence) -> Tally[Statistic]:
    """Kleibergen and Paap's rank test, with scores that allow for estimated instruments."""
    return _test(conditions, dependence, *weakest(conditions))


def overid_test(
    conditions: Conditions, dependence: Dependence, coefficients: Array
) -> Tally[Statistic]:
    """Hansen's J: the least efficiently weighted distance from zero that any slopes achieve."""
    regression, count = conditions.regression, len(conditions.means)
    if count == regression.n_mismeasured or regression.is_exact:
        raise NotAvailableError(
            "The overidentification test does not apply: the model is exactly identified, or "
            "fits exactly, so nothing is left to test. It needs more instruments than mismeasured "
            "regressors."
        )

    def finish(meat: Meat) -> Statistic:
        whitened = whitener(meat, "The overidentification test", _CURE) @ conditions.means
        value = regression.nobs * float(triangular(whitened)[-1, -1] ** 2)
        df = count - regression.n_mismeasured
        return Statistic(
            "Overidentification test (J)", "all moment conditions hold", value, "chi2", df
        )

    return conditions.meat(dependence, direction(coefficients)[:, None], np.eye(count)).then(finish)


def first_stage(system: InstrumentSystem, dependence: Dependence) -> pd.DataFrame:
    regression = system.regression
    count, df = len(system.means), regression.nobs - system.rank
    left = lengths(system.unexplained[:, :-1]) ** 2
    explained = lengths(system.means[:, :-1]) ** 2
    units = np.eye(regression.variables.shape[1])[regression.n_controls : -1, :, None]
    try:
        pvalues = [_test(system, dependence, unit, np.eye(count)).take().pvalue for unit in units]
    except EIVError:
        pvalues = None
    with np.errstate(divide="ignore"):
        table = {
            "rsquared": 1 - left / regression.total_squares[:-1],
            "partial_rsquared": explained,
            "fvalue": explained / left * df / count,
            "df_num": count,
            "df_denom": df,
        }
    if pvalues is not None:
        table["robust_pvalue"] = pvalues
    return pd.DataFrame(table, index=regression.layout.named(regression.layout.mismeasured))
