"""Whether the data leave room for the stated errors."""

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

LEVEL = 0.001
_SLACK = 1e-9


class Admissibility(NamedTuple):
    """The scatter of the data over what the stated errors alone would give."""

    ratio: float
    pvalue: float
    # Whether any regressor has an error, so that the slopes depend on the stated sizes.
    moves_slopes: bool
    # Whether too little room would have been refused, and not merely reported.
    is_required: bool
    # If the equation's error is left a negative variance: how large the errors could be, in words.
    limits: str = ""
    is_within_sampling_error: bool = True

    @classmethod
    def of_residuals(cls, ratio: float, df: float) -> "Admissibility":
        """For a fit without scatter, whose residuals have this share of their stated variance."""
        if (pvalue := _pvalue(ratio, df)) >= LEVEL:
            return cls(ratio, pvalue, True, False)
        limits = f"The residuals are only {math.sqrt(ratio):.0%} of the size that the bars imply."
        return cls(ratio, pvalue, True, False, limits, False)


def _largest_multiple(factor: Array, errors: Array) -> tuple[float, Array]:
    """The largest t for which factor'factor - t errors is positive semi-definite, and the
    combination of the variables that then has no variance.
    """
    if not errors.any():
        return math.inf, np.zeros(len(errors))
    # An exact fit leaves no room for error; the floor lets that show as a tiny share.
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
    """The true variables, y included, must be left with a possible covariance matrix.

    The moments hold the errors `left`, of `counted` rows; the estimator takes off `subtracted`.
    """
    multiple, combination = _largest_multiple(regression.factor, left)
    for_regressors = _largest_multiple(regression.factor[:-1, :-1], subtracted[:-1, :-1])[0]
    ratio = multiple * counted / regression.df_resid
    moves_slopes = bool(left[:-1].any())
    is_required = moves_slopes if strict is None else strict
    if multiple >= 1 - _SLACK and for_regressors > 1 + _SLACK:
        return Admissibility(ratio, _pvalue(ratio, regression.df_resid), moves_slopes, is_required)
    limits = limits_in_words(regression, known, min(multiple, for_regressors))
    if strict or for_regressors <= 1 + _SLACK:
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
    """The same for the regressors alone, whose moments hold these errors."""
    if (multiple := _largest_multiple(regression.factor[:-1, :-1], errors)[0]) <= 1 + _SLACK:
        raise _contradiction(limits_in_words(*described, multiple))


def _contradiction(limits: str, extent: str = "") -> InfeasibleError:
    return InfeasibleError(
        f"The data contradict the stated errors{extent}: the true variables would need a negative "
        f"variance. {limits} Check the size and units of the errors; model.sensitivity() shows "
        "the feasible range."
    )


def _pvalue(ratio: float, df: float) -> float:
    """With no error in the equation, the scatter over the stated errors is chi2(df) / df."""
    from scipy import special

    return float(special.chdtr(df, df * ratio))


def _effective_df(
    regression: Regression, known: KnownErrors, dependence: Dependence, combination: Array
) -> float:
    """Satterthwaite's degrees of freedom, which uneven errors and heavy tails lower."""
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
