"""Whether the stated error variances are admissible, given the variances of the data."""

import math
from typing import NamedTuple

import numpy as np

from eivreg._data.algebra.regression import Regression
from eivreg._data.rows.blocks import Block
from eivreg._data.rows.dependence import Dependence
from eivreg._errors.expansion import ErrorProneVariables
from eivreg._errors.known_errors import Entries, KnownErrors
from eivreg._exceptions import InfeasibleError
from eivreg._statistic import satterthwaite_df
from eivreg._types import Array

# Stricter than the level of the checks, since by default a failure refuses the fit.
LEVEL = 0.001
_TOLERANCE = 1e-9  # the tolerance for rounding when errors lie on the admissible boundary


class Admissibility(NamedTuple):
    """The ratio of the data's scatter to what the stated errors alone would give, and its test."""

    ratio: float
    pvalue: float
    # Whether any regressor has an error, so that the slopes depend on the stated sizes.
    moves_slopes: bool
    # Whether inadmissible error variances raise an error, instead of only being reported.
    is_required: bool
    # If the equation error gets a negative variance, a sentence on the largest admissible errors.
    limits: str = ""
    is_within_sampling_error: bool = True

    @classmethod
    def of_residuals(cls, ratio: float, df: float) -> "Admissibility":
        """Test a fit with no equation error. `ratio` is its residual over stated variance."""
        if (pvalue := _pvalue(ratio, df)) >= LEVEL:
            return cls(ratio, pvalue, True, False)
        share = math.sqrt(ratio)
        limits = f"The residuals are only {share:.0%} of the size that the error bars imply."
        return cls(ratio, pvalue, True, False, limits, False)


def _largest_multiple(factor: Array, errors: Array) -> tuple[float, Array]:
    """Return the largest t for which factor'factor - t errors is positive semi-definite, and the
    linear combination of the variables that then has zero variance.
    """
    if not errors.any():
        return math.inf, np.zeros(len(errors))
    # An exact fit admits no error. The floor turns that into a tiny multiple, not a singularity.
    factor = factor + np.diag(np.where(np.abs(factor.diagonal()) < 1e-15, 1e-15, 0))
    whiten = np.linalg.inv(factor)
    eigenvalues, vectors = np.linalg.eigh(whiten.T @ errors @ whiten)
    return float(1 / max(eigenvalues[-1], 1e-300)), whiten @ vectors[:, -1]


def require_admissible(
    regression: Regression,
    known: KnownErrors,
    dependence: Dependence,
    left: Array,
    subtracted: Array,
    counted: float,
    strict: bool | None,
) -> Admissibility:
    """Check that the implied covariance of the true variables, y included, is semi-definite.

    `left` is the error covariance that remains in the moments, which amounts to the errors of
    `counted` rows. `subtracted` is the error covariance that the estimator subtracts.
    """
    multiple, combination = _largest_multiple(regression.factor, left)
    for_regressors = _largest_multiple(regression.factor[:-1, :-1], subtracted[:-1, :-1])[0]
    ratio = multiple * counted / regression.df_resid
    moves_slopes = bool(left[:-1].any())
    is_required = moves_slopes if strict is None else strict
    if multiple >= 1 - _TOLERANCE and for_regressors > 1 + _TOLERANCE:
        return Admissibility(ratio, _pvalue(ratio, regression.df_resid), moves_slopes, is_required)
    limits = limits_in_words(regression, known, min(multiple, for_regressors))
    if strict or for_regressors <= 1 + _TOLERANCE:
        raise _contradiction(limits)
    pvalue = _pvalue(ratio, _effective_df(regression, known, dependence, combination))
    found = Admissibility(
        ratio, pvalue, moves_slopes, is_required, limits, strict is None and pvalue >= LEVEL
    )
    if is_required and not found.is_within_sampling_error:
        raise _contradiction(limits, f" by more than chance (p = {pvalue:.2g})")
    return found


def require_true_variance(
    regression: Regression, errors: Array, described: ErrorProneVariables
) -> None:
    """Check that the regressors' moments stay positive definite when `errors` is subtracted."""
    if (multiple := _largest_multiple(regression.factor[:-1, :-1], errors)[0]) <= 1 + _TOLERANCE:
        raise _contradiction(limits_in_words(*described, multiple))


def _contradiction(limits: str, extent: str = "") -> InfeasibleError:
    return InfeasibleError(
        f"The data contradict the stated errors{extent}: the true variables would need a negative "
        f"variance. {limits} Check the size and units of the errors; model.sensitivity() shows "
        "the feasible range."
    )


def _pvalue(ratio: float, df: float) -> float:
    """With no equation error, the ratio of observed to stated variance is chi2(df) / df."""
    from scipy import special

    return float(special.chdtr(df, df * ratio))


def _effective_df(
    regression: Regression, known: KnownErrors, dependence: Dependence, combination: Array
) -> float:
    """Satterthwaite's degrees of freedom, which heteroskedasticity and heavy tails reduce."""
    if not regression.rows.has_rows or regression.is_exact:
        return regression.df_resid
    scatter = regression.scorer(
        regression.variables[:, regression.n_controls :] @ combination[:, None]
    )
    mean = combination @ known.mean @ combination

    def stated(entries: Entries, size: int) -> Array:
        return np.broadcast_to(combination @ known.times(combination, entries) / mean, size)

    def excess(block: Block) -> Array:
        return np.square(scatter(block)) - stated(known.in_scores(block), block.size)

    def squares(block: Block) -> float:
        return float(np.square(block.weighted(stated(known.varying(block), block.size))).sum())

    observed = dependence.meat(regression.rows, excess).matrix[0, 0]
    normal = 2 * regression.rows.sum(squares) / regression.nobs
    return satterthwaite_df(1, max(observed, normal) / regression.df_resid)


def limits_in_words(regression: Regression, known: KnownErrors, multiple: float) -> str:
    description, phrases = known.description, []
    for j in np.flatnonzero(known.mean.diagonal()):
        name, variance = description.names[j], multiple * known.mean[j, j]
        if j in description.reliability:
            least = 1 - variance / regression.variances[j]
            phrases.append(f"the smallest feasible reliability of {name!r} is {least:.4f}")
        else:
            variance *= regression.units[j] ** 2
            is_sd = description.option == "error_sd"
            sd = f" (standard deviation {math.sqrt(variance):.5g})" if is_sd else ""
            phrases.append(f"the largest feasible error variance of {name!r} is {variance:.5g}{sd}")
    lead = "If all the errors shrink in proportion, " if len(phrases) > 1 else "In these data "
    return f"{lead}{' and '.join(phrases)}."
