"""The results of a fit."""

import copy
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal, NoReturn

import numpy as np
import pandas as pd
from statsmodels.base.wrapper import ResultsWrapper

from eivreg import _arguments
from eivreg._estimators.table import METHODS
from eivreg._exceptions import NotAvailableError, SpecificationError
from eivreg._fit import bias, scatter
from eivreg._fit.answer import Answer
from eivreg._fit.fit import Fit
from eivreg._fit.linear_figures import required
from eivreg._inference import hypotheses, implied, prediction
from eivreg._inference.prediction import Prediction
from eivreg._instruments import identification
from eivreg._instruments.anderson_rubin import ConfidenceSet, anderson_rubin, with_caution
from eivreg._report.document import Document
from eivreg._report.summary import summarise
from eivreg._results import storage
from eivreg._rows.layout import RESPONSE
from eivreg._solution import tests
from eivreg._statistic import Statistic
from eivreg._table.names import locate_all

if TYPE_CHECKING:
    from eivreg._results.hypothesis_test import HypothesisTest


def _public(statistic: Statistic) -> "HypothesisTest":
    from eivreg._results.hypothesis_test import HypothesisTest

    return HypothesisTest(statistic)


class EIVResults(ResultsWrapper):
    """The immutable results of `EIV.fit`, with statsmodels' names.

    A statistic that the method lacks raises ``AttributeError``. A test that does not apply raises
    `EIVError`.
    """

    __module__ = "eivreg"
    # The base class is there only because stargazer recognises results by it.
    __getattribute__ = object.__getattribute__
    __dir__ = object.__dir__

    _model: Any
    _fit: Fit

    def __init__(self, model: Any, fit: Fit) -> None:
        object.__setattr__(self, "_model", model)
        object.__setattr__(self, "_fit", fit)

    def __setattr__(self, name: str, value: Any) -> NoReturn:
        raise AttributeError(f"Results are immutable, so {name!r} cannot be set.")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"Results are immutable, so {name!r} cannot be deleted.")

    def __getstate__(self) -> dict[str, Any]:
        return storage.pack(type(self._model), self._model.formula, self._fit.sample, self._fit)

    def __setstate__(self, state: Any) -> None:
        for name, value in zip(("_model", "_fit"), storage.unpack(state), strict=True):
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
        with_rows = not _arguments.flag("remove_data", remove_data)
        model, fit = self._model, self._fit
        state = storage.pack(type(model), model.formula, fit.sample, fit, with_rows)
        storage.write(fname, type(self), state)

    @classmethod
    def load(cls, fname: Any) -> "EIVResults":
        """Read what `save` or ``pickle`` wrote. A file can run code, so load only trusted ones."""
        return storage.read(fname, cls)

    if TYPE_CHECKING:
        # The members that single methods declare.
        def __getattr__(self, name: str) -> Any: ...

    def __repr__(self) -> str:
        return f"<EIVResults: {self.method} of {self.model.endog_names}, {self.nobs} rows>"

    def _series(self, values: Any) -> pd.Series:
        return pd.Series(values, self._answer.index, copy=True)

    @property
    def _answer(self) -> Answer:
        return self._fit.answer

    @property
    def model(self) -> Any:
        """The `EIV` model that was fitted."""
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
    def fittedvalues(self) -> pd.Series:
        """The observed regressors times the coefficients, plus any effects, for the rows used."""
        self._fit.sample.rows.in_memory("fittedvalues")
        return self.predict()

    @property
    def resid(self) -> pd.Series:
        """``y - fittedvalues``. It includes the measurement errors times their slopes."""
        sample, layout = self._fit.sample, self._fit.sample.layout
        rows, combination = sample.rows.in_memory("resid"), np.zeros(len(layout.names))
        combination[RESPONSE], combination[list(layout.coefficients)] = 1, -self._answer.params
        scaled, shift = combination * rows.origin.scale, combination @ rows.origin.center
        return pd.Series(
            rows.collect(lambda block: scaled @ block.values()) + shift, sample.labels()
        )

    @property
    def scale(self) -> float:
        """The sum of squared residuals over `df_resid`, with any weights scaled to average 1."""
        return self._answer.of_linear.scale

    @property
    def rsquared(self) -> float:
        """1 - SSR/TSS, which IV can make negative.

        For ``corrected`` it is Stata's 1 - (y'y - b'(X'X - n Omega)b)/TSS, and for ``cumulant``
        it is Erickson and Whited's rho-squared: both describe the true regressors.
        """
        return self._answer.of_linear.rsquared

    @property
    def rsquared_within(self) -> float:
        """With ``absorb()``: `rsquared` against the variance that the effects leave in y."""
        return required(self._answer.of_linear.rsquared_within)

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
        df = answer.df_tests if use_t else None
        return _public(hypotheses.t_test(restrictions, answer.params, answer.covariance, df))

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
        df = answer.df_tests if use_f else None
        return _public(hypotheses.wald_test(restrictions, answer.params, answer.covariance, df))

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
        return _public(answer.zero_sum_test(chosen, _arguments.number("value", value)))

    def ev_test(
        self, variables: str | Sequence[str] | None = None, robust: bool = False
    ) -> "HypothesisTest":
        """Test for errors in the variables (Dagenais and Dagenais 1997, eq. 19).

        Regresses y on the regressors and on the first-stage residual of each mismeasured one, and
        gives the F test that those residuals' coefficients are zero.

        Parameters
        ----------
        variables : str or list of str, optional
            The mismeasured regressors to test; by default all.
        robust : bool
            Use the fit's kind of covariance (White, cluster or HAC) instead of the classical one.

        Returns
        -------
        HypothesisTest
            ``tvalues`` and ``pvalues`` test each regressor on its own.
        """
        layout, chosen = self._fit.sample.layout, None
        if variables is not None:
            names = layout.named(layout.mismeasured)
            chosen = locate_all(variables, names, "variables", "a mismeasured regressor")
        robust = _arguments.flag("robust", robust)
        for test in self._answer.tests.values() if chosen is None else ():
            if test.name == ("Robust EV test" if robust else "EV test"):
                return _public(test)
        return _public(tests.ev_of(self._fit.solution, robust, chosen).take())

    def overid_test(self) -> "HypothesisTest":
        """Hansen's J test that all moment conditions hold: the minimum of n g' S^-1 g.

        S follows the fit's covariance and allows for the estimated parts of the instruments.
        """
        return _public(self._fit.test("overid"))

    def identification_test(self) -> "HypothesisTest":
        """Test that the slopes are not identified, so a small p-value is good news.

        This is Kleibergen and Paap's test that E[z x'] has deficient rank, with scores
        that allow for the estimated parts of the instruments.
        """
        return _public(self._fit.test("identification"))

    @property
    def checks(self) -> pd.DataFrame:
        """One row for each assumption that the data could test.

        The columns are ``statistic`` and ``pvalue`` (NaN where a check has none), ``passed``, and
        for a failed check the ``advice`` that it warned with. Passing proves nothing: some faults
        look just like measurement error.
        """
        rows = {}
        for name, each in self._fit.checked.checks.items():
            if each.status != "not made":
                passed = each.status == "passed"
                rows[name] = each.statistic, each.pvalue, passed, "" if passed else each.message
        kinds = {"statistic": float, "pvalue": float, "passed": bool, "advice": object}
        index = pd.Index(list(rows), name="check")
        return pd.DataFrame(list(rows.values()), index, list(kinds)).astype(kinds)

    @property
    def first_stage(self) -> pd.DataFrame:
        """How well the instruments explain each mismeasured regressor.

        Columns: ``rsquared``, ``partial_rsquared`` (given the error-free regressors), the classical
        ``fvalue`` with ``df_num`` and ``df_denom``, and ``robust_pvalue``. With instruments built
        from the regressor itself, F only describes; ``robust_pvalue`` is the valid test.
        """
        system = tests.instruments_for("The first stage", self._fit.solution)
        return identification.first_stage(system, self._fit.solution.problem.dependence)

    def anderson_rubin(self, alpha: float = 0.05) -> ConfidenceSet:
        """A confidence set for one mismeasured regressor that is valid under weak identification.

        It holds every slope b for which n g(b)' S(b)^-1 g(b) is below the chi-squared critical
        value. It may be unbounded, split or empty.
        """
        conditions = tests.moments_for("The Anderson-Rubin set", self._fit.solution).conditions
        alpha = _arguments.probability("alpha", alpha)
        solution = self._fit.solution
        found = anderson_rubin(conditions, solution.problem.dependence, alpha)
        return with_caution(found, solution.attempt(tests.overid))

    @property
    def reliability(self) -> pd.Series:
        """The share of each mismeasured regressor's variance that is true: given or implied.

        With uncorrelated errors, any consistent fit implies Var(error) = -mean(x * resid) / slope.
        Sampling noise can put the result outside (0, 1]. For ``cumulant`` this is tau-squared.
        """
        return pd.Series(required(self._answer.of_linear.reliability), dtype=float)

    @property
    def equation_variance(self) -> float:
        """The variance of the equation's own error: `scale` - a' Omega a, with a = (1, -slopes).

        This is Davidson's (1975) s_epsilon squared. It is 0 by assumption for ``weighted``.
        """
        return required(self._answer.of_linear.equation_variance)

    @property
    def scatter(self) -> float:
        """For ``scatter`` and ``corrected``: the standard deviation s of the equation's own error.

        It solves sum(resid^2 / (s^2 + a' Omega a)) = `df_resid`, or is 0.
        """
        return float(scatter.standard_deviations(self._fit, None)[0])

    def scatter_interval(self, alpha: float = 0.05) -> tuple[float, float]:
        """The interval for `scatter`: the same sum solved at two quantiles of chi-squared.

        It assumes normal errors.
        """
        low, high = scatter.standard_deviations(self._fit, _arguments.probability("alpha", alpha))
        return float(low), float(high)

    def bias_at(self, levels: Any, alpha: float = 0.05, relative: bool = False) -> pd.DataFrame:
        """For one regressor: how far y is expected to lie from x, a + (b - 1) * level.

        Parameters
        ----------
        levels : float or sequence of float
            True values of x, such as the levels at which decisions are made.
        alpha : float
            One minus the confidence level.
        relative : bool
            Divide by the level, so that 0.05 is 5%.

        Returns
        -------
        DataFrame
            ``bias``, ``stderr``, ``lower`` and ``upper`` for each level. A fit without a
            covariance is bootstrapped for this, with 999 draws and the seed 0.
        """
        alpha = _arguments.probability("alpha", alpha)
        relative = _arguments.flag("relative", relative)
        return bias.bias_at(self._fit, levels, alpha, relative)

    def true_values(self) -> pd.DataFrame:
        """The estimated true values of the mismeasured regressors.

        Each is x - Cov(error, resid) * resid / Var(resid) (Davidson 1975, eq. 1.14). They use y, so
        do not regress on them as if they were data.
        """
        linear = self._fit.solution.linear
        values = implied.true_values(linear)
        return pd.DataFrame(values.T, self._fit.sample.labels(), linear.regression.slope_names)

    def _predictor(self, regressors: str) -> Answer:
        kind = _arguments.choice("regressors", regressors, ["true", "observed"])
        return self._answer if kind == "true" else self._fit.least_squares

    def predict(
        self, exog: Any = None, *, regressors: Literal["true", "observed"] = "true"
    ) -> pd.Series:
        """Predict y, with one row out for each row in and NaN where a regressor is missing.

        Parameters
        ----------
        exog : DataFrame, table, dict or array, optional
            New data; by default the rows of the fit. Fitted transforms and levels are reused. An
            array has one column for each coefficient, in order.
        regressors : {"true", "observed"}
            "true" applies `params` to values that are free of error. "observed" is for values with
            the same error as the sample's; their best linear predictor is OLS.
        """
        params = self._predictor(regressors).params
        new = prediction.regressors(self._fit.sample, exog)
        return new.predict(params)

    def get_prediction(
        self, exog: Any = None, *, regressors: Literal["true", "observed"] = "true"
    ) -> Prediction:
        """`predict`, with standard errors and intervals for the mean and for a new observation.

        Given true regressors, a new observation varies by `equation_variance` and any stated error
        in y, and with stated errors its interval allows for the uncertainty of that variance. Given
        observed ones, it varies by the residual variance of OLS.
        """
        answer, new = self._predictor(regressors), prediction.regressors(self._fit.sample, exog)
        return Prediction(
            new.predict(answer.params),
            new.stderrs(answer.covariance, answer.of_linear.scale),
            float(required(answer.of_linear.scatter_about_truth)),
            answer.df_t,
            scatter.uncertainty(self._fit) if regressors == "true" else None,
        )

    def summary(self, alpha: float = 0.05) -> Document:
        """What was fitted and assumed, the coefficients, the diagnostics and any warnings.

        Returns
        -------
        Document
            Print it, or call ``as_latex()``, ``as_html()`` or ``as_csv()``.
        """
        return summarise(self._fit, _arguments.probability("alpha", alpha))


def _method_member(name: str, owners: list[str], text: str) -> property:
    def get(self: EIVResults) -> Any:
        statistics = self._answer.statistics
        if name not in statistics or self.method not in owners:
            methods = " or ".join(map(repr, owners))
            raise NotAvailableError(f"Only a fit with method={methods} has {name}.")
        value = statistics[name]
        return pd.Series(value) if isinstance(value, dict) else copy.copy(value)

    return property(get, doc=f"For {' and '.join(f'``{owner}``' for owner in owners)}: {text}")


def _add_method_members() -> None:
    for method in METHODS.values():
        for name, text in method.statistics.items():
            owners = [other.name for other in METHODS.values() if name in other.statistics]
            setattr(EIVResults, name, _method_member(name, owners, text))


_add_method_members()
