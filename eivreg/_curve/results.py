"""The results of a curve's fit."""

from typing import Any

import pandas as pd

from eivreg import _arguments
from eivreg._curve import prediction
from eivreg._engine.estimate import Details
from eivreg._exceptions import NotAvailableError
from eivreg._results.prediction import Prediction
from eivreg._results.results import Results


class CurveResults(Results):
    """The immutable results of `Curve.fit`, with statsmodels' names."""

    __module__ = "eivreg"
    _title = "Curve"

    def _roles(self) -> Details:
        # They follow from the errors that the fit was given, so its own details have them.
        return ()

    def _figure(self, name: str, reason: str) -> float:
        if name not in self._answer.statistics:
            raise NotAvailableError(f"This fit has no {name}: {reason}.")
        return self._answer.statistics[name]

    @property
    def mswd(self) -> float:
        """The sum of squared residuals, each over the variance that its errors give it, over n - p.

        It is about 1 if the error bars account for all the scatter.
        """
        return self._figure("mswd", "some of its points have no error bar")

    @property
    def mswd_pvalue(self) -> float:
        """The probability of so large an `mswd` if the error bars account for all the scatter."""
        return self._figure("mswd_pvalue", "some of its points have no error bar")

    @property
    def scatter(self) -> float:
        """For ``corrected``: the standard deviation s, in y, of the true points about the curve.

        It solves sum(resid^2 / (s^2 + their stated variance)) = n - p, or is 0.
        """
        return self._figure("scatter", "method='odr' takes it to be 0. Leave out the method")

    @property
    def fittedvalues(self) -> pd.Series:
        """The curve at each row's observed x."""
        return self.predict()

    @property
    def resid(self) -> pd.Series:
        """``y - fittedvalues``. It includes x's error times the curve's slope."""
        return -(self.predict() - self._fit.sample.rows.in_memory("resid").whole().response())

    def true_values(self) -> pd.DataFrame:
        """Each row's estimated true x: that of the curve's nearest point, as its errors measure it.

        They use y, so do not regress on them as if they were data.
        """
        fitted = prediction.at_the_estimate(self._fit)
        column = {fitted.points.path.regressor: fitted.near.true}
        return pd.DataFrame(column, self._fit.sample.labels(), copy=True)

    def predict(self, exog: Any = None) -> pd.Series:
        """The curve at true values of x, with NaN where an input is missing.

        Parameters
        ----------
        exog : DataFrame, table, dict or sequence, optional
            The columns that the curve reads, or x itself if it reads no other. By default the
            rows of the fit.
        """
        return prediction.mean(self._fit, exog)

    def get_prediction(self, exog: Any = None) -> Prediction:
        """`predict`, with standard errors by the delta method, and intervals.

        A new observation varies by the scatter, and by the mean of y's error variances.
        """
        return prediction.with_uncertainty(self._fit, exog)

    def inverse_predict(
        self, values: Any, error_sd: Any = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The true x at which the curve reaches new readings of y.

        As in Fieller's method, the interval holds each x at which the prediction band holds the
        reading. A limit is infinite if the curve levels off within the band.

        Parameters
        ----------
        values : float, sequence or Series
            The readings, on the scale of the formula's left side.
        error_sd : float or sequence, optional
            Their standard deviation. By default the fit's own error of y, on average.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            ``x``, ``stderr``, ``lower`` and ``upper`` for each reading.
        """
        return prediction.inverse(
            self._fit, values, error_sd, _arguments.probability("alpha", alpha)
        )
