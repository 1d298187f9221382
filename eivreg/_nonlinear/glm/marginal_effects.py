"""The average marginal effects of a GLM."""

import numpy as np
import pandas as pd

from eivreg import _arguments
from eivreg._results.report.document import Document
from eivreg._results.report.summary import effects_table
from eivreg._statistic import Effects, critical_value
from eivreg._types import Array


class MarginalEffects:
    """What `GLMResults.get_margeff` returns, with statsmodels' names.

    Attributes
    ----------
    margeff, margeff_se, tvalues, pvalues : array
        For each coefficient but the intercept, in order.
    margeff_cov : array
        Their covariance.
    """

    __module__ = "eivreg"

    def __init__(self, effects: Effects, covariance: Array, assumption: str) -> None:
        self._names, self._df, self._assumption = effects.names, effects.df, assumption
        self.margeff, self.margeff_se = effects.estimates, effects.stderrs
        self.tvalues, self.pvalues, self.margeff_cov = effects.tvalues, effects.pvalues, covariance

    def conf_int(self, alpha: float = 0.05) -> Array:
        """The lower and upper limit of each effect."""
        half = critical_value(_arguments.probability("alpha", alpha), self._df) * self.margeff_se
        return np.column_stack([self.margeff - half, self.margeff + half])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The effects by name, with statsmodels' columns."""
        values = self.margeff, self.margeff_se, self.tvalues, self.pvalues, self.conf_int(alpha)
        columns = ["dy/dx", "Std. Err.", "z", "Pr(>|z|)", "Conf. Int. Low", "Cont. Int. Hi."]
        return pd.DataFrame(np.column_stack(values), self._names, columns)

    def summary(self, alpha: float = 0.05) -> Document:
        """The table of effects, and what they assume."""
        effects = Effects(self._names, self.margeff, self.margeff_se, self._df)
        table = effects_table(effects, self.conf_int(alpha), alpha, "dy/dx")
        notes = ["The mean derivative of E[y] in each true regressor, dummies included."]
        if self._assumption:
            notes.append(f"Beyond the fit, assumes {self._assumption}.")
        return Document("Average Marginal Effects", (table,), tuple(notes))

    def __repr__(self) -> str:
        return str(self.summary())
