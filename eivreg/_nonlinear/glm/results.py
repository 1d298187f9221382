"""The results of a logit, probit or Poisson fit."""

from typing import Any, Literal

import pandas as pd

from eivreg import _arguments
from eivreg._engine.answer import Answer
from eivreg._exceptions import EIVError
from eivreg._nonlinear.glm import prediction
from eivreg._nonlinear.glm.marginal_effects import MarginalEffects, marginal_effects
from eivreg._nonlinear.outcome import outcome_of
from eivreg._nonlinear.results import RatioResults
from eivreg._results.prediction import Prediction
from eivreg._types import PerRow


class GLMResults(RatioResults):
    """The immutable results of `GLM.fit`, with statsmodels' names."""

    __module__ = "eivreg"

    @property
    def _title(self) -> str:
        return outcome_of(self._fit.sample).name.capitalize()

    @property
    def _ratio_name(self) -> str | None:
        return {"logit": "odds ratio", "poisson": "rate ratio"}.get(
            outcome_of(self._fit.sample).name
        )

    def _without_rows(self) -> dict[str, Answer]:
        try:
            return {"least_squares": self._fit.naive}
        except EIVError:
            return {}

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
        return prediction.mean(self._fit.sample, self._predictor(regressors), exog, given)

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
        return prediction.with_uncertainty(
            self._fit.sample, self._predictor(regressors), exog, given
        )

    def get_margeff(self) -> MarginalEffects:
        """The average marginal effect of each true regressor: b times the mean of F'(x'b).

        For Poisson that mean is the mean of y. A logit or a probit needs the distribution of x.
        It is taken as normal given the readings, as in regression calibration, unless validated
        rows show it. The standard errors are by the delta method.
        """
        return MarginalEffects(*marginal_effects(self._fit))
