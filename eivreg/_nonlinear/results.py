"""The results of a GLM and of Cox's model."""

from typing import Any, Literal

import pandas as pd

from eivreg import _arguments
from eivreg._engine.answer import Answer
from eivreg._exceptions import NotAvailableError
from eivreg._nonlinear.glm import margins
from eivreg._nonlinear.glm import prediction as means
from eivreg._nonlinear.glm.marginal_effects import MarginalEffects
from eivreg._results.prediction import Prediction
from eivreg._results.report.summary import ratios
from eivreg._results.results import Results
from eivreg._types import PerRow


class _WithRatios(Results):
    def ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """The odds, rate or hazard ratio for one unit of each regressor: exp(b).

        Returns
        -------
        DataFrame
            ``ratio``, ``lower`` and ``upper``. The intercept's row holds the odds or the rate at
            regressors of zero.
        """
        if self._fit.sample.layout.kind.name == "probit":
            raise NotAvailableError(
                "A probit's coefficients are not the logs of ratios. Use get_margeff(), or "
                "family='logit'."
            )
        values = ratios(self._fit, _arguments.probability("alpha", alpha))
        return pd.DataFrame(values, self._answer.index, ["ratio", "lower", "upper"])


class GLMResults(_WithRatios):
    """The immutable results of `GLM.fit`, with statsmodels' names."""

    __module__ = "eivreg"

    def _predictor(self, regressors: str) -> Answer:
        kind = _arguments.choice("regressors", regressors, ["true", "observed"])
        return self._answer if kind == "true" else self._fit.naive

    @property
    def fittedvalues(self) -> pd.Series:
        """`predict` for the rows used, which takes their readings for true values."""
        return self.predict()

    def predict(
        self,
        exog: Any = None,
        *,
        regressors: Literal["true", "observed"] = "true",
        offset: PerRow = None,
        exposure: PerRow = None,
    ) -> pd.Series:
        """The mean of y, with one row out for each row in and NaN where an input is missing.

        Parameters
        ----------
        exog : DataFrame, table, dict or array, optional
            New data; by default the rows of the fit.
        regressors : {"true", "observed"}
            "true" applies `params` to values that are free of error. "observed" is for values with
            the same error as the sample's, and uses the naive fit.
        offset, exposure : float, str, Series or array, optional
            Of the new data. If the model has one, it is by default the column of the same name.
        """
        given = {"offset": offset, "exposure": exposure}
        return means.mean(self._fit.sample, self._predictor(regressors), exog, given)

    def get_prediction(
        self,
        exog: Any = None,
        *,
        regressors: Literal["true", "observed"] = "true",
        offset: PerRow = None,
        exposure: PerRow = None,
    ) -> Prediction:
        """`predict`, with standard errors, and intervals that transform those of x'b."""
        given = {"offset": offset, "exposure": exposure}
        return means.with_uncertainty(self._fit.sample, self._predictor(regressors), exog, given)

    def get_margeff(self) -> MarginalEffects:
        """The average marginal effect of each true regressor: b times the mean of F'(x'b).

        For Poisson that mean is the mean of y. A logit or a probit needs the distribution of x.
        It is taken as normal given the readings, as in regression calibration, unless validated
        rows show it. The standard errors are by the delta method.
        """
        return MarginalEffects(*margins.marginal_effects(self._fit))


class PHRegResults(_WithRatios):
    """The immutable results of `PHReg.fit`, with statsmodels' names."""

    __module__ = "eivreg"

    def predict_survival(self, exog: Any, times: Any) -> pd.DataFrame:
        """The chance of surviving past each time: exp(-H(t) exp(x'b)).

        H is Breslow's baseline hazard, with each row's risk corrected as the fit corrects it.

        Parameters
        ----------
        exog : DataFrame, table, dict or array
            True values of the regressors, and the columns of any strata.
        times : float or sequence of float

        Returns
        -------
        DataFrame
            One row for each row of `exog`, and one column for each time.
        """
        return means.survival(self._fit, exog, times)
