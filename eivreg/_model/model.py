"""The model: data and roles, ready to be fitted by any method."""

import inspect
import sys
from collections import ChainMap
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal, Self

import pandas as pd

from eivreg import _arguments
from eivreg._exceptions import warn
from eivreg._fit.fit import fit
from eivreg._formula.parser import parse
from eivreg._model import sensitivity
from eivreg._model.help import describe_methods
from eivreg._results import storage
from eivreg._rows.layout import RESPONSE
from eivreg._sample.arrays import from_arrays
from eivreg._sample.partitions import PartitionedSample
from eivreg._sample.published import from_table
from eivreg._sample.sample import MemorySample, Sample
from eivreg._solution.call import Call
from eivreg._table.frames import is_dask
from eivreg._table.table import Table, source_of
from eivreg._types import PerRow

if TYPE_CHECKING:
    from eivreg._results.results import EIVResults

CovType = Literal[
    "robust",
    "HC0",
    "HC1",
    "HC3",
    "nonrobust",
    "cluster",
    "HAC",
    "bootstrap",
    "jackknife",
    "linearized",
    "rank",
]
Missing = Literal["drop", "raise"]


def _missing(given: Any) -> str:
    return _arguments.choice("value of missing", given, ["drop", "raise"])


class EIV:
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
        Outside instruments.
    weights : array or Series, optional
        Row weights, as in weighted least squares. A weight of 0 drops the row.
    missing : {"drop", "raise"}
        What to do about rows with a missing value.

    Notes
    -----
    pandas inputs are aligned on the index of the first one. Arrays are matched by position.
    """

    __module__ = "eivreg"

    _sample: Sample
    _formula: str | None = None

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
        self._sample = MemorySample.of(formula, table, {}, weights, _missing(missing))

    @classmethod
    def _of(cls, sample: Sample, formula: str | None) -> Self:
        model = cls.__new__(cls)
        model._sample, model._formula = sample, formula
        return model

    def _on(self, sample: Sample) -> Self:
        return self._of(sample, self._formula)

    def __getstate__(self) -> dict[str, Any]:
        return storage.pack(type(self), self._formula, self._sample)

    def __setstate__(self, state: Any) -> None:
        vars(self).update(vars(storage.unpack(state)[0]))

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
        caller, missing_rule = sys._getframe(1), _missing(missing)
        namespace = ChainMap(caller.f_locals, caller.f_globals)
        if is_dask(data):
            return cls._of(
                PartitionedSample.of(formula, data, namespace, weights, missing_rule), formula
            )
        source = source_of(data)
        parsed = parse(formula, source.names)
        table = Table.kept(
            source, [*parsed.inputs, weights] if isinstance(weights, str) else parsed.inputs
        )
        return cls._of(MemorySample.of(parsed, table, namespace, weights, missing_rule), formula)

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

        It serves ``ols``, ``corrected`` and ``weighted``, and with outside instruments ``2sls``,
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

    @property
    def formula(self) -> str | None:
        """The formula as it was given, or None for a model built from arrays."""
        return self._formula

    @property
    def endog_names(self) -> str:
        """The name of the dependent variable."""
        return self._sample.layout.names[RESPONSE]

    @property
    def exog_names(self) -> list[str]:
        """The names of all coefficients, in order."""
        return self._sample.layout.named(self._sample.layout.coefficients)

    @property
    def nobs(self) -> int:
        """The number of usable rows."""
        return self._sample.nobs

    def __repr__(self) -> str:
        return f"<EIV: {self._formula or self.endog_names}, {self.nobs} rows>"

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
        from eivreg._results.results import EIVResults

        result = fit(self._sample, Call(method, cov_type, cov_kwds, use_t, options))
        for message in result.answer.warnings:
            warn(message)
        # Rows that lack a per-row option are dropped, and can take a level with them.
        same_rows = result.sample.nobs == self.nobs
        return EIVResults(self if same_rows else self._on(result.sample), result)

    def sensitivity(
        self,
        variable: str,
        reliability: Any = None,
        *,
        term: str | None = None,
        others: Mapping[str, float] | None = None,
        alpha: float = 0.05,
        cov_type: CovType | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        """The ``corrected`` estimate of one coefficient over a range of reliabilities.

        Parameters
        ----------
        variable : str
            The mismeasured regressor whose reliability varies.
        reliability : sequence of float, optional
            By default 0.5, 0.55, ..., 1.
        term : str, optional
            The coefficient to report; by default that of `variable`.
        others : dict, optional
            Reliabilities of the other mismeasured regressors. Those left out are taken as exact.
        alpha : float
            One minus the confidence level.
        cov_type, cov_kwds
            As in `fit`.

        Returns
        -------
        DataFrame
            Indexed by reliability, with ``estimate``, ``stderr``, ``lower``, ``upper`` and
            ``feasible``. Where the data contradict the reliability, the numbers are NaN.
        """
        return sensitivity.sensitivity(
            self._sample, variable, reliability, term, others, alpha, cov_type, cov_kwds
        )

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
        return sensitivity.bounds(self._sample)


def _list_methods_in_docstring() -> None:
    methods, options = describe_methods()
    text = inspect.cleandoc(EIV.fit.__doc__ or "")
    EIV.fit.__doc__ = text.replace("{methods}", methods).replace("{options}", options)


_list_methods_in_docstring()
