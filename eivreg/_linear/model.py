"""The linear model."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from eivreg import _arguments
from eivreg._data.algebra.regression import regress
from eivreg._data.formula.outcome import Outcome
from eivreg._data.sample import building
from eivreg._data.sample.arrays import from_arrays
from eivreg._data.sample.published import from_table
from eivreg._data.sample.sample import MemorySample, Sample
from eivreg._engine.call import Call
from eivreg._engine.least_squares.ols import least_squares_slopes
from eivreg._exceptions import warn
from eivreg._linear.family import LINEAR
from eivreg._results.model import CovType, Missing, RegressionModel, callers_names, list_methods
from eivreg._types import PerRow

if TYPE_CHECKING:
    from eivreg._linear.results import EIVResults


class EIV(RegressionModel):
    """A linear regression with errors in the variables.

    The model is y = a + X* b + W c + u, where X = X* + V is observed instead of X*.

    Parameters
    ----------
    endog : array or Series
        The dependent variable.
    mismeasured : array, Series or DataFrame
        The regressors that are measured with error.
    exog : array, Series or DataFrame, optional
        The error-free regressors. As in statsmodels, no constant is added. A column of ones is
        the intercept, and comes first in the results.
    iv : array, Series or DataFrame, optional
        External instruments.
    weights : array or Series, optional
        Row weights, as in weighted least squares. A weight of 0 drops the row.
    missing : {"drop", "raise"}
        What to do about rows with a missing value.

    Notes
    -----
    pandas inputs are aligned on the index of the first one. Arrays are matched by position.
    """

    __module__ = "eivreg"
    _family = LINEAR

    def __init__(
        self,
        endog: Any,
        mismeasured: Any,
        exog: Any = None,
        iv: Any = None,
        *,
        weights: PerRow = None,
        missing: Missing = "drop",
    ) -> None:
        formula, table = from_arrays(endog, mismeasured, exog, iv)
        self._sample = MemorySample.of(formula, table, {}, weights, building.missing_rule(missing))

    @classmethod
    def from_formula(
        cls, formula: str, data: Any, *, weights: PerRow = None, missing: Missing = "drop"
    ) -> Self:
        """Build a model from ``"y ~ MISMEASURED | exog(ERROR-FREE) + iv(INSTRUMENTS)"``.

        Parameters
        ----------
        formula : str
            Terms are patsy's, and the part from the bar on is optional. A formula is Python code,
            so do not take one from a source that you do not trust.
        data : pandas, polars or Dask frame, Arrow table, or dict of columns
        weights : str, Series or array, optional
            A column name, a Series (aligned on the index) or an array (by position).
        missing : {"drop", "raise"}
            What to do about rows with a missing value.
        """
        sample = building.from_formula(formula, data, callers_names(), weights, missing, Outcome())
        return cls._of(sample, formula)

    @classmethod
    def from_cov(
        cls,
        formula: str,
        cov: pd.DataFrame,
        nobs: int,
        *,
        means: Mapping[str, float] | pd.Series | None = None,
        n_partialled: int = 0,
    ) -> Self:
        """Build a model from a published covariance table.

        It serves ``ols``, ``corrected`` and ``weighted``, and with external instruments ``2sls``,
        ``liml``, ``fuller``, ``feldstein`` and ``pretest``. The default covariance is "nonrobust".

        Parameters
        ----------
        formula : str
            Each term must be a label of `cov`.
        cov : DataFrame
            The covariances, labelled on both axes, with divisor ``nobs - 1``.
        nobs : int
            The number of rows behind the table.
        means : dict or Series, optional
            Without them the results have no intercept.
        n_partialled : int
            How many further error-free columns were removed before the table was computed.
        """
        return cls._of(from_table(formula, cov, nobs, means, n_partialled), formula)

    def fit(
        self,
        method: str | None = None,
        *,
        cov_type: CovType | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        **options: Any,
    ) -> "EIVResults":
        """Estimate the model. The model itself is not changed.

        Parameters
        ----------
        method : str, optional
            By default "corrected" if an option describes the errors, "validation" if the formula
            has ``validated()``, and else "fuller". The estimators, with their options:

        {methods}
        cov_type : str, optional
            "robust" (White; also "HC0"), "HC1", "HC3", "nonrobust", "cluster", "HAC", "bootstrap",
            "jackknife", "linearized" for ``weighted``, or "rank" for ``passing-bablok``. The
            default is "robust" unless the design makes that too short; the manual's page on
            inference has the rules.
        cov_kwds : dict, optional
            ``groups`` (one or two), ``maxlags``, ``use_correction``, ``adjusted``, ``reps``,
            ``seed``, ``progress`` and ``workers``, as far as they apply to `cov_type`.
        use_t : bool, optional
            Use Student's t, or else the normal, for p-values and intervals. By default t, except
            under the default covariance for ``absolute_errors``.

        Other Parameters
        ----------------
        {options}

        Raises
        ------
        EIVError
            If an option is unknown or does not apply, or the data cannot support the fit.

        Warns
        -----
        EIVWarning
            For each of `EIVResults.checks` that fails.
        """
        from eivreg._linear.results import EIVResults

        return EIVResults(*self._fitted(Call(method, cov_type, cov_kwds, use_t, options)))

    def bounds(self) -> pd.DataFrame:
        """Bounds on the coefficients that hold for uncorrelated errors of any size.

        Each of y and the mismeasured regressors is regressed on all the rest, and the result is
        solved for y. If the solutions agree in sign, their convex hull holds the coefficients
        (Frisch; Klepper and Leamer 1984). The bounds ignore sampling error.

        Returns
        -------
        DataFrame
            ``lower`` and ``upper`` for each coefficient. If there is no bound they are infinite,
            and an `EIVWarning` says why.
        """
        return _bounds(self._sample)


list_methods(EIV.fit, LINEAR)


def _bounds(sample: Sample) -> pd.DataFrame:
    """The range of the direct and reverse regressions (Frisch; Klepper and Leamer 1984)."""
    layout = sample.layout
    regression = regress(sample.rows, layout)
    slopes = least_squares_slopes(regression)[:, None]
    if not regression.is_exact:
        # Column j of the inverse moments is the regression of variable j on all the others.
        half = np.linalg.inv(regression.factor)
        inverse = half @ half.T
        with np.errstate(divide="ignore", invalid="ignore"):
            slopes = -inverse[:-1] / inverse[-1]
    names = layout.named(layout.coefficients)
    mixed = ~((slopes > 0).all(axis=1) | (slopes < 0).all(axis=1)) & (not regression.is_exact)
    if mixed.any():
        culprits = [layout.names[layout.mismeasured[j]] for j in np.flatnonzero(mixed)]
        warn(
            f"There is no bound: the sign of {_arguments.quoted(culprits)} depends on which "
            "variable is regressed on the others. Move regressors that are exact into exog(), or "
            "state reliabilities and use method='corrected'."
        )
        return pd.DataFrame({"lower": -np.inf, "upper": np.inf}, index=names)
    corners = np.array([regression.params(regression.with_slopes(each)) for each in slopes.T])
    return pd.DataFrame({"lower": corners.min(axis=0), "upper": corners.max(axis=0)}, index=names)
