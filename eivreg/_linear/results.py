"""The results of a linear fit."""

import copy
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from eivreg import _arguments
from eivreg._data.rows.layout import RESPONSE
from eivreg._data.table.names import locate_all
from eivreg._engine.answer import Answer
from eivreg._engine.least_squares import implied
from eivreg._engine.least_squares.implied import required
from eivreg._exceptions import EIVError, NotAvailableError
from eivreg._linear import equation_error
from eivreg._linear.absorbed_effects import absorbed_effects
from eivreg._linear.family import LINEAR
from eivreg._linear.instruments import tests
from eivreg._linear.instruments.anderson_rubin import ConfidenceSet, anderson_rubin, with_caution
from eivreg._linear.instruments.moment_tests import first_stage_table
from eivreg._linear.lines import inverse
from eivreg._linear.lines.method_comparison import agreement_of, bias_at
from eivreg._linear.lines.resistant import ResistantEstimate
from eivreg._results.new_data import Regressors, regressors, warn_of_unused_truth
from eivreg._results.prediction import Prediction
from eivreg._results.results import Results, as_public

if TYPE_CHECKING:
    from eivreg._results.hypothesis_test import HypothesisTest


class EIVResults(Results):
    """The immutable results of `EIV.fit`, with statsmodels' names.

    A statistic that the method lacks raises ``AttributeError``. A test that does not apply raises
    `EIVError`.
    """

    __module__ = "eivreg"
    _has_zero_sum_rows = True

    if TYPE_CHECKING:
        # The members that single methods declare.
        def __getattr__(self, name: str) -> Any: ...

    @property
    def fittedvalues(self) -> pd.Series:
        """The observed regressors times the coefficients, plus any fixed effects."""
        self._fit.sample.rows.in_memory("fittedvalues")
        return self.predict()

    @property
    def resid(self) -> pd.Series:
        """``y - fittedvalues``. It includes the measurement errors times their slopes."""
        if self.method == "censored":
            raise NotAvailableError("A limit has no residual, so this fit has no resid.")
        statistics, sample, layout = (
            self._answer.require_linear(),
            self._fit.sample,
            self._fit.sample.layout,
        )
        rows, combination = sample.rows.in_memory("resid"), np.zeros(len(layout.names))
        combination[RESPONSE], combination[list(layout.coefficients)] = 1, -self._answer.params
        if statistics.response_line and rows.before:
            return (
                rows.before.raw().collect(lambda block: block.values()[RESPONSE]) - self.predict()
            )
        scaled, shift = combination * rows.origin.scale, combination @ rows.origin.center
        return pd.Series(
            rows.collect(lambda block: scaled @ block.values()) + shift, sample.labels()
        )

    @property
    def scale(self) -> float:
        """The sum of squared residuals over `df_resid`, with any weights scaled to average 1."""
        return self._answer.require_linear().scale

    @property
    def rsquared(self) -> float:
        """1 - SSR/TSS, which IV can make negative.

        For ``corrected`` it is Stata's 1 - (y'y - b'(X'X - n Omega)b)/TSS, and for ``cumulant``
        it is Erickson and Whited's rho-squared: both describe the true regressors.
        """
        return self._answer.require_linear().rsquared

    @property
    def rsquared_within(self) -> float:
        """With ``absorb()``: `rsquared` against the variance that the fixed effects leave in y."""
        return required(self._answer.require_linear().rsquared_within)

    @property
    def absorbed_effects(self) -> dict[str, pd.Series]:
        """With ``absorb()``: for each term, the effect of each level, sorted by its labels.

        They are the least-squares coefficients of y - X b on the dummies. The first term holds the
        intercept. In each later one the first level is 0, once for each connected set of levels.
        """
        return absorbed_effects(self._fit)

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
                return as_public(test)
        return as_public(tests.ev_of(self._fit.solution, robust, chosen).take())

    def overid_test(self) -> "HypothesisTest":
        """Hansen's J test that all moment conditions hold: the minimum of n g' S^-1 g.

        S follows the fit's covariance and allows for the estimated parts of the instruments.
        """
        return as_public(self._fit.test("overid"))

    def identification_test(self) -> "HypothesisTest":
        """Test that the slopes are not identified, so a small p-value is good news.

        This is Kleibergen and Paap's test that E[z x'] has deficient rank, with scores
        that allow for the estimated parts of the instruments.
        """
        return as_public(self._fit.test("identification"))

    @property
    def first_stage(self) -> pd.DataFrame:
        """How well the instruments explain each mismeasured regressor.

        Columns: ``rsquared``, ``partial_rsquared`` (given the error-free regressors), the classical
        ``fvalue`` with ``df_num`` and ``df_denom``, and ``robust_pvalue``. With instruments built
        from the regressor itself, F only describes; ``robust_pvalue`` is the valid test.
        """
        system = tests.instruments_for("The first stage", self._fit.solution)
        return first_stage_table(system, self._fit.solution.problem.dependence)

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
        return pd.Series(required(self._answer.require_linear().reliability), dtype=float)

    @property
    def equation_variance(self) -> float:
        """The variance of the equation's own error: `scale` - a' Omega a, with a = (1, -slopes).

        This is Davidson's (1975) s_epsilon squared. It is 0 by assumption for ``weighted``.
        """
        return required(self._answer.require_linear().equation_variance)

    @property
    def scatter(self) -> float:
        """Under stated errors: the standard deviation s of the equation's own error.

        For ``scatter`` and ``corrected`` it solves sum(resid^2 / (s^2 + a' Omega a)) = n - k, or
        is 0.
        """
        return float(equation_error.standard_deviations(self._fit, None)[0])

    def scatter_interval(self, alpha: float = 0.05) -> tuple[float, float]:
        """The interval for `scatter`: the same sum solved at two quantiles of chi-squared.

        Heavy-tailed residuals lower its degrees of freedom, to `df_resid` / (1 + excess kurtosis).
        """
        low, high = equation_error.standard_deviations(
            self._fit, _arguments.probability("alpha", alpha)
        )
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
        return bias_at(self._fit, levels, alpha, relative)

    def agreement(self, percent: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        """How far single readings of y and of the one mismeasured regressor agree.

        The bias is the mean of y - x, and the limits of agreement lie 1.96 standard deviations s
        either side (Bland and Altman 1986). With ``replicates()``, s gains what averaging took away
        (1999). The intervals use t on n - 1, with standard errors s / sqrt(n) and s sqrt(3 / n) for
        single readings. Lin's (1989) concordance is 2 cov / (var x + var y + bias^2), with a
        jackknife interval. The fit's line and weights do not matter. If it has clusters or lags,
        the intervals allow for them.

        Parameters
        ----------
        percent : bool
            Take each difference in percent of the two methods' mean. The concordance is the same.
        alpha : float
            One minus the level of the intervals.

        Returns
        -------
        DataFrame
            Rows ``bias``, ``lower limit``, ``upper limit`` and ``concordance``; columns
            ``estimate``, ``lower`` and ``upper``.
        """
        percent, alpha = _arguments.flag("percent", percent), _arguments.probability("alpha", alpha)
        return agreement_of(self._fit, percent, alpha)

    def inverse_predict(
        self, values: Any, error_sd: Any = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """For one regressor: the true x behind new readings of y, (y - a) / b.

        The limits are Fieller's, and allow for the line, the reading's error and the equation's.

        Parameters
        ----------
        values : float, sequence or Series
            The readings, on the scale of the formula's left side.
        error_sd : float or sequence, optional
            Their standard deviation. By default the fit's own error of a single reading of y, on
            average. The equation's error is added, and is the whole residual if y's was not stated.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            ``x``, ``stderr``, ``lower`` and ``upper`` for each reading.
        """
        return inverse.of_line(self._fit, values, error_sd, _arguments.probability("alpha", alpha))

    @property
    def outliers(self) -> pd.Series:
        """For ``resistant``: True for each row that it gave no weight."""
        estimate = self._fit.solution.estimate if self.method == "resistant" else None
        if not isinstance(estimate, ResistantEstimate):
            raise NotAvailableError("Only a fit with method='resistant' has outliers.")
        return pd.Series(
            estimate.outliers.flags, self._fit.sample.labels(), name="outlier", copy=True
        )

    def _require_readings(self, what: str) -> None:
        if self.method == "censored":
            raise NotAvailableError(
                f"{what} would take the limits for readings, so this fit has none."
            )

    def true_values(self) -> pd.DataFrame:
        """The estimated true values of the mismeasured regressors.

        Each is x - Cov(error, resid) * resid / Var(resid) (Davidson 1975, eq. 1.14). They use y, so
        do not regress on them as if they were data.
        """
        self._require_readings("true_values()")
        linear = self._fit.solution.linear
        values = implied.true_values(linear)
        return pd.DataFrame(values.T, self._fit.sample.labels(), linear.regression.slope_names)

    def _predictor(self, regressors: str) -> Answer:
        kind = _arguments.choice("regressors", regressors, ["true", "observed"])
        self._answer.require_linear()
        if kind == "observed":
            self._require_readings("A prediction from observed regressors")
        return self._answer if kind == "true" else self._fit.naive

    def _regressors(self, answer: Answer, exog: Any) -> Regressors:
        new, line = (
            regressors(self._fit.sample, exog),
            answer.require_linear().response_line,
        )
        if answer.method != "ols":
            warn_of_unused_truth(self._fit.sample, new)
        if line is None or not self._fit.sample.absorbed:
            return new
        # The levels' means are those of y as it was recorded.
        return replace(new, offset=line[0] + line[1] * new.offset)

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
        answer = self._predictor(regressors)
        return self._regressors(answer, exog).predict(answer.params)

    def get_prediction(
        self, exog: Any = None, *, regressors: Literal["true", "observed"] = "true"
    ) -> Prediction:
        """`predict`, with standard errors and intervals for the mean and for a new observation.

        Given true regressors, a new observation varies by `equation_variance` and any stated error
        in y, and with stated errors its interval allows for the uncertainty of that variance. Given
        observed ones, it varies by the residual variance of OLS.
        """
        answer = self._predictor(regressors)
        new = self._regressors(answer, exog)
        means = new.predict(answer.params)
        return Prediction(
            means,
            new.stderrs(answer.covariance, answer.require_linear().scale),
            equation_error.of_new_reading(answer.require_linear(), means),
            answer.df_t(),
            equation_error.uncertainty(self._fit) if regressors == "true" else None,
        )

    def _comparison_rows(self) -> dict[tuple[str, str], float]:
        try:
            test = self._fit.test("ev")
        except EIVError:
            return {}
        assert test.effects is not None
        pairs = zip(test.effects.names, test.effects.tvalues, strict=True)
        rows = {("EV test", f"t of {name}"): tvalue for name, tvalue in pairs}
        return {**rows, ("EV test", "p-value"): test.pvalue}

    def _without_rows(self) -> dict[str, Answer]:
        fit, answers = self._fit, {}
        if fit.answer.linear:
            linear = replace(fit.answer.linear, uncertainty=equation_error.uncertainty(fit))
            with suppress(EIVError):
                linear = replace(linear, scatter_df=equation_error.scatter_df(fit))
            answers["answer"] = replace(fit.checked, linear=linear)
            with suppress(EIVError):
                answers["least_squares"] = fit.naive
        return answers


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
    methods = [method for method in LINEAR.methods if not method.reported_as]
    for method in methods:
        for name, text in method.statistics.items():
            owners = [other.name for other in methods if name in other.statistics]
            setattr(EIVResults, name, _method_member(name, owners, text))


_add_method_members()
