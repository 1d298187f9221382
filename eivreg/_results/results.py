"""What the results of all families share."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NoReturn, Self

import numpy as np
import pandas as pd
from statsmodels.base.wrapper import ResultsWrapper

from eivreg import _arguments
from eivreg._data.table.names import locate_all
from eivreg._engine.answer import Answer
from eivreg._engine.estimate import Details
from eivreg._engine.fit import Fit
from eivreg._engine.inference import hypotheses
from eivreg._exceptions import NotAvailableError, SpecificationError
from eivreg._results.report.document import Document, TextTable
from eivreg._results.report.summary import roles, summarise
from eivreg._results.storage import files
from eivreg._statistic import Statistic
from eivreg._types import Array

if TYPE_CHECKING:
    from eivreg._results.hypothesis_test import HypothesisTest


def as_public(statistic: Statistic) -> "HypothesisTest":
    from eivreg._results.hypothesis_test import HypothesisTest

    return HypothesisTest(statistic)


class Results(ResultsWrapper):
    """Coefficients, their covariance and tests, the checks, the summary and storage."""

    # The base class is there only because stargazer recognises results by it.
    __getattribute__ = object.__getattribute__
    __dir__ = object.__dir__

    _model: Any
    _fit: Fit
    # Whether `compare` tests that the slopes sum to zero.
    _has_zero_sum_rows = False

    def __init__(self, model: Any, fit: Fit) -> None:
        object.__setattr__(self, "_model", model)
        object.__setattr__(self, "_fit", fit)

    def __setattr__(self, name: str, value: Any) -> NoReturn:
        raise AttributeError(f"Results are immutable, so {name!r} cannot be set.")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"Results are immutable, so {name!r} cannot be deleted.")

    def __getstate__(self) -> dict[str, Any]:
        return files.pack(type(self._model), self._model.formula, self._fit.sample, self._fit)

    def __setstate__(self, state: Any) -> None:
        for name, value in zip(("_model", "_fit"), files.unpack(state), strict=True):
            object.__setattr__(self, name, value)

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Write the results to a file that every later release can open.

        Parameters
        ----------
        fname : str, path or binary file
            An existing file is replaced only once the new one is complete.
        remove_data : bool
            Leave out the rows. The file still gives the estimates, the summary and predictions
            for new data. These results themselves are not changed.
        """
        model, fit = self._model, self._fit
        answers = self._without_rows() if _arguments.flag("remove_data", remove_data) else None
        state = files.pack(type(model), model.formula, fit.sample, fit, answers)
        files.write(fname, type(self), state)

    @classmethod
    def load(cls, fname: Any) -> Self:
        """Read what `save` or ``pickle`` wrote. A file can run code, so load only trusted ones."""
        return files.read(fname, Results)

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: {self.method} of {self.model.endog_names}, {self.nobs} rows>"
        )

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(values, self._answer.index, copy=True)

    @property
    def _answer(self) -> Answer:
        return self._fit.answer

    @property
    def model(self) -> Any:
        """The model that was fitted."""
        return self._model

    @property
    def method(self) -> str:
        """The method's name, with any alias resolved."""
        return self._answer.method

    @property
    def cov_type(self) -> str:
        """The covariance used. "HC0" is reported as "robust"."""
        return self._answer.cov_type

    @property
    def use_t(self) -> bool:
        """Whether p-values and intervals use Student's t rather than the normal."""
        return self._answer.use_t

    @property
    def params(self) -> pd.Series:
        """The coefficients: the intercept, the mismeasured terms, then the error-free terms."""
        return self._series(self._answer.params)

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return self._series(self._answer.stderrs)

    @property
    def tvalues(self) -> pd.Series:
        """``params / bse``."""
        return self._series(self._answer.effects.tvalues)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values on `df_resid` degrees of freedom, or clusters minus 1."""
        return self._series(self._answer.effects.pvalues)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals, in columns 0 and 1. The bootstrap gives percentile intervals."""
        return pd.DataFrame(
            self._fit.intervals(_arguments.probability("alpha", alpha)), self._answer.names
        )

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of the coefficients."""
        names = self._answer.names
        return pd.DataFrame(self._answer.covariance.of(np.eye(len(names))), names, names)

    @property
    def resampled_params(self) -> pd.DataFrame:
        """The coefficients of each bootstrap or jackknife draw."""
        if self._answer.covariance.draws is None:
            raise NotAvailableError("Only the bootstrap and the jackknife have resampled_params.")
        return pd.DataFrame(self._answer.covariance.draws, columns=self._answer.names, copy=True)

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._answer.nobs

    @property
    def df_model(self) -> int:
        """The number of coefficients other than the constant."""
        return self._answer.df_model

    @property
    def df_resid(self) -> int:
        """`nobs` less the number of coefficients."""
        return self._answer.df_resid

    @property
    def fvalue(self) -> float:
        """The Wald F statistic that all slopes are zero, with the fit's covariance."""
        return float(self._answer.f_test.value)

    @property
    def f_pvalue(self) -> float:
        """The p-value of `fvalue`."""
        return float(self._answer.f_test.pvalue)

    def t_test(self, r_matrix: Any, use_t: bool | None = None) -> "HypothesisTest":
        """Test each linear restriction on its own: t = (Rb - q) / se(Rb).

        Parameters
        ----------
        r_matrix : str, list of str, dict, array or (array, array)
            Such as ``"x1 = 0, x1 + x2 = 1"``, a matrix R, or a pair (R, q).
        use_t : bool, optional
            Student's t or the normal; by default as in the fit.
        """
        answer = self._answer
        use_t = self.use_t if use_t is None else _arguments.flag("use_t", use_t)
        restrictions = hypotheses.parse_restrictions(r_matrix, answer.names)
        df = answer.df_tests(restrictions.matrix) if use_t else None
        return as_public(hypotheses.t_test(restrictions, answer.params, answer.covariance, df))

    def wald_test(
        self, r_matrix: Any, use_f: bool | None = None, *, scalar: bool = True
    ) -> "HypothesisTest":
        """Test linear restrictions jointly: W = (Rb - q)' (R V R')^-1 (Rb - q).

        Parameters
        ----------
        r_matrix : str, list of str, dict, array or (array, array)
            As for `t_test`.
        use_f : bool, optional
            Refer W over the number of restrictions to F, or else W to chi-squared. By default F
            if the fit has ``use_t``.
        scalar : True
            As in statsmodels; the statistic is always a scalar.
        """
        if not _arguments.flag("scalar", scalar):
            raise SpecificationError("The statistic is always a scalar. Leave out scalar=False.")
        answer = self._answer
        use_f = self.use_t if use_f is None else _arguments.flag("use_f", use_f)
        restrictions = hypotheses.parse_restrictions(r_matrix, answer.names)
        df = answer.df_tests(restrictions.matrix) if use_f else None
        return as_public(hypotheses.wald_test(restrictions, answer.params, answer.covariance, df))

    def f_test(self, r_matrix: Any) -> "HypothesisTest":
        """`wald_test` in its F form."""
        return self.wald_test(r_matrix, use_f=True)

    def zero_sum_test(
        self, terms: str | Sequence[str] | None = None, value: float = 0
    ) -> "HypothesisTest":
        """The Wald test that slopes sum to a value (Dagenais and Dagenais 1997, Table 6).

        Parameters
        ----------
        terms : str or list of str, optional
            By default every coefficient but the intercept.
        value : float
            The sum under the null hypothesis.

        Returns
        -------
        HypothesisTest
            The statistic is ``tvalue**2``; ``estimate`` and ``stderr`` describe the sum.
        """
        answer = self._answer
        chosen = (
            answer.slopes
            if terms is None
            else locate_all(terms, answer.names, "terms", "a coefficient")
        )
        return as_public(answer.zero_sum_test(chosen, _arguments.number("value", value)))

    @property
    def checks(self) -> pd.DataFrame:
        """One row for each assumption that the data could test.

        The columns are ``statistic`` and ``pvalue`` (NaN where a check has none), ``passed``, and
        for a failed check its finding and ``advice``. Passing proves nothing: some faults
        look just like measurement error. The summary names any checks that could not be made,
        or were inconclusive.
        """
        rows = {}
        for name, each in self._fit.checked.checks.items():
            if each.has_verdict:
                passed = each.status == "passed"
                rows[name] = each.statistic, each.pvalue, passed, "" if passed else each.message
        kinds = {"statistic": float, "pvalue": float, "passed": bool, "advice": object}
        index = pd.Index(list(rows), name="check")
        return pd.DataFrame(list(rows.values()), index, list(kinds)).astype(kinds)

    def summary(self, alpha: float = 0.05) -> Document:
        """What was fitted and assumed, the coefficients, the diagnostics and any warnings.

        Returns
        -------
        Document
            Print it, or call ``as_latex()``, ``as_html()`` or ``as_csv()``.
        """
        alpha = _arguments.probability("alpha", alpha)
        return summarise(self._fit, alpha, self._title, self._roles(), self._further_tables(alpha))

    # A family overrides those of the members below in which it differs.

    @property
    def _title(self) -> str:
        """Completes the summary's title, "Errors-in-Variables ... Results"."""
        return "Regression"

    def _roles(self) -> Details:
        """The summary's rows that say which variables are mismeasured, and which are not."""
        return roles(self._fit)

    def _further_tables(self, alpha: float) -> list[TextTable]:
        """Tables for the summary, to follow that of the coefficients."""
        return []

    def _comparison_rows(self) -> dict[tuple[str, str], float]:
        """Statistics for `compare`, by block and name."""
        return {}

    def _without_rows(self) -> dict[str, Answer]:
        """What predictions will need and cannot compute once the rows are gone.

        The keys are those of the stored record: "answer", and "least_squares" for the naive fit.
        """
        return {}
