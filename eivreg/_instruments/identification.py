"""Whether the moment conditions identify the slopes, and whether they agree with each other."""

import numpy as np
import pandas as pd

from eivreg._algebra.moments import lengths, triangular
from eivreg._algebra.regression import direction
from eivreg._exceptions import EIVError, NotAvailableError
from eivreg._instruments.conditions import Conditions
from eivreg._instruments.system import InstrumentSystem
from eivreg._rows.check import Check
from eivreg._rows.dependence import Dependence, Spread, whitener
from eivreg._rows.tally import Tally
from eivreg._statistic import Statistic
from eivreg._types import Array

# Identification counts as weak unless its test rejects at this level.
# benchmarks/inference.py shows what other levels would do.
WEAK_LEVEL = 0.001
# With outside instruments alone, Staiger and Stock's first-stage F must be reached too.
WEAK_F = 10.0
OVERID_LEVEL = 0.001
_CURE = "Use fewer instruments."


def _weakest(conditions: Conditions) -> tuple[Array, Array]:
    """The least identified combination of regressors, and the conditions left to identify it."""
    regression = conditions.regression
    whiten = np.linalg.inv(regression.factor[:-1, :-1])
    left, _, right = np.linalg.svd(conditions.means[:, :-1] @ whiten)
    combination = np.concatenate([np.zeros(regression.n_free), whiten @ right[-1], [0]])
    return combination[:, None], left[:, regression.n_mismeasured - 1 :]


def _relevance(means: Array, spread: Spread, nobs: int, null: str) -> Statistic:
    name, count = "Identification test", len(means)
    wald = nobs * float(np.square(whitener(spread, "The identification test", _CURE) @ means).sum())
    if not spread.clusters:
        return Statistic(name, null, wald, "chi2", count)
    # Hotelling's form: with few clusters, chi-squared would find identification too readily.
    clusters = min(spread.clusters)
    return Statistic(
        name, null, wald * (clusters - count) / (clusters * count), "F", (count, clusters - count)
    )


def _test(
    conditions: Conditions, dependence: Dependence, combination: Array, mix: Array
) -> Tally[Statistic]:
    regression = conditions.regression
    means = mix.T @ conditions.means @ combination[regression.n_free :, 0]
    return conditions.spread(dependence, combination, mix, centred=True).then(
        lambda spread: _relevance(means, spread, regression.nobs, "the slopes are not identified")
    )


def identification_test(conditions: Conditions, dependence: Dependence) -> Tally[Statistic]:
    """Kleibergen and Paap's rank test, with scores that allow for estimated instruments."""
    return _test(conditions, dependence, *_weakest(conditions))


def is_weak(test: Statistic, conditions: Conditions) -> bool:
    per_condition = test.value if test.distribution == "F" else test.value / test.df
    return bool(
        test.pvalue > WEAK_LEVEL or (not conditions.uses_higher_moments and per_condition < WEAK_F)
    )


def check(test: Statistic, conditions: Conditions) -> Check:
    advice = _advice(test, conditions) if is_weak(test, conditions) else ""
    return Check("identification", float(test.value), float(test.pvalue), advice)


def _advice(test: Statistic, conditions: Conditions) -> str:
    if conditions.uses_higher_moments:
        cause = _why_moments_fail(test, conditions)
        cure = "Move regressors that are exact into exog(), give outside instruments with iv()"
    else:
        cause = "the instruments are barely related to a regressor"
        cure = "Find stronger instruments"
    single = conditions.regression.n_mismeasured == 1
    return (
        f"Identification is {'absent' if test.pvalue > 0.05 else 'weak'} ({test.label} = "
        f"{test.value:.2f}, p = {test.pvalue:.2g}): {cause}, so the estimates and their standard "
        f"errors may mislead. {cure}, or use method='corrected' with a known reliability"
        f"{'; anderson_rubin() stays valid' * single}."
    )


def _why_moments_fail(test: Statistic, conditions: Conditions) -> str:
    """Judged by the shape of the least identified combination of the regressors."""
    regression, combination = conditions.regression, _weakest(conditions)[0]
    layout, nobs = regression.layout, regression.nobs
    name = layout.names[layout.mismeasured[int(np.abs(combination[regression.n_free :]).argmax())]]
    combination = combination * np.sign(combination.flat[np.abs(combination).argmax()])
    values = regression.scorer(regression.variables @ combination)
    sums = regression.rows.sum(
        lambda block: block.weighted(values(block) ** np.c_[[3, 4, 8]]).sum(axis=1)
    )
    skewness, kurtosis, eighth = sums / nobs
    given = ", given the other regressors," * (layout.n_params > 2)
    shape = f"(skewness {skewness:.2g}, excess kurtosis {kurtosis - 3:.2g})"
    # Jarque and Bera's statistic, against its 0.001 point.
    is_normal = nobs * (skewness**2 / 6 + (kurtosis - 3) ** 2 / 24) < 13.8
    if abs(skewness) < 1 and abs(kurtosis - 3) < 2 and (is_normal or abs(skewness) < 0.5):
        return (
            f"{name!r}{given} is too close to normal {shape} for {nobs:,} rows to show a difference"
        )
    factor, lead = regression.factor, f"{name!r}{given} is not normal {shape}, but"
    explained = factor[:-1, -1] @ factor[:-1, :-1] @ combination[regression.n_free : -1, 0]
    if conditions.uses_response and nobs * explained**2 < 10 * factor[-1, -1] ** 2:
        return f"{lead} it is barely related to y, which these moments also need"
    if test.distribution == "F" and sum(test.df) < 50:
        return f"{lead} {sum(test.df)} clusters are too few to measure its higher moments"
    # The number of equal rows that would give the fourth moment as precisely.
    if nobs * kurtosis**2 / eighth < 30:
        return f"{lead} its higher moments rest on a few extreme rows"
    return f"{lead} the chosen moments do not capture that precisely enough"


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

    def finish(spread: Spread) -> Statistic:
        whitened = whitener(spread, "The overidentification test", _CURE) @ conditions.means
        value = regression.nobs * float(triangular(whitened)[-1, -1] ** 2)
        df = count - regression.n_mismeasured
        return Statistic(
            "Overidentification test (J)", "all moment conditions hold", value, "chi2", df
        )

    return conditions.spread(dependence, direction(coefficients)[:, None], np.eye(count)).then(
        finish
    )


def overid_check(test: Statistic, conditions: Conditions) -> Check:
    if conditions.uses_higher_moments:
        cause = "The errors may be skewed, heavy-tailed or uneven, or the relation curved"
        cure = "Try instruments='distribution-free', a transformation, or outside instruments"
    else:
        cause = "At least one instrument is related to an error"
        cure = "Fit with each instrument alone, and compare"
    advice = (
        f"The moment conditions contradict each other (J: {test.label} = {test.value:.1f}, p = "
        f"{test.pvalue:.2g}), so the estimates are probably biased. {cause}. {cure}."
    )
    is_failed = bool(test.pvalue < OVERID_LEVEL)
    return Check(
        "overidentification (J)", float(test.value), float(test.pvalue), advice * is_failed
    )


def first_stage(system: InstrumentSystem, dependence: Dependence) -> pd.DataFrame:
    regression = system.regression
    count, df = len(system.means), regression.nobs - system.rank
    left = lengths(system.unexplained[:, :-1]) ** 2
    explained = lengths(system.means[:, :-1]) ** 2
    units = np.eye(regression.variables.shape[1])[regression.n_free : -1, :, None]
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
