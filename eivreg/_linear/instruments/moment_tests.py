"""Tests of the moment conditions: identification, overidentification and the EV test."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from eivreg._data.algebra.moments import lengths, triangular
from eivreg._data.algebra.regression import direction
from eivreg._data.rows.dependence import Dependence, Meat, whitener
from eivreg._data.rows.tally import Tally
from eivreg._exceptions import EIVError, NotAvailableError
from eivreg._linear.instruments.conditions import Conditions
from eivreg._linear.instruments.system import SPANNED, InstrumentSystem
from eivreg._statistic import Effects, Statistic, joint, wald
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


def first_stage_table(system: InstrumentSystem, dependence: Dependence) -> pd.DataFrame:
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


def ev_test(
    system: InstrumentSystem, robust: Dependence | None, chosen: Sequence[int] | None = None
) -> Tally[Statistic]:
    """Regress y on the regressors and their first-stage residuals, and test those residuals."""
    regression = system.regression
    layout, count, nobs = regression.layout, regression.n_mismeasured, regression.nobs
    chosen = list(range(count) if chosen is None else chosen)
    added = regression.mismeasured - system.vectors @ system.means[:, :-1]
    stacked = np.hstack([regression.mismeasured, added, regression.variables[:, -1:]])
    upper = triangular(regression.root @ stacked)
    sizes = np.abs(upper.diagonal())
    if (sizes[count:-1] < SPANNED * sizes[:count]).any() or regression.is_exact:
        raise EIVError(
            "The EV test does not apply: the instruments reproduce a regressor exactly or not at "
            "all, or the fit is exact, so IV and OLS cannot be compared."
        )
    inverse = np.linalg.inv(upper[:-1, :-1])
    coefficients = inverse @ upper[:-1, -1]
    tested, n_params = [count + j for j in chosen], layout.n_params + count
    names = [layout.names[layout.mismeasured[j]] for j in chosen]
    units = regression.units[-1] / regression.units[chosen]

    def finish(meat: Meat) -> Statistic:
        df = min(meat.clusters) - 1 if meat.clusters else nobs - n_params
        whiten = whitener(meat, "The EV test", "Test fewer variables.")
        stderrs = np.sqrt(meat.matrix.diagonal() / nobs)
        return joint(
            "Robust EV test" if robust else "EV test",
            f"no measurement error in {', '.join(names)}",
            wald(coefficients[tested], whiten, nobs).value,
            len(chosen),
            df,
            Effects(names, coefficients[tested] * units, stderrs * units, df),
        )

    if robust is None:
        variance = sizes[-1] ** 2 * nobs / (nobs - n_params)
        classical = Meat(inverse[tested] @ inverse[tested].T * variance)
        return Tally.without_pass(lambda: finish(classical))
    residual = stacked[:, -1:] - stacked[:, :-1] @ coefficients[:, None]
    scorer = regression.features.products_of(
        stacked[:, :-1] @ inverse @ inverse[tested].T, residual
    )
    return robust.tally(regression.rows, scorer, n_params).then(finish)
