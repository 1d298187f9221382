"""What the results of the GLM and of Cox's model share."""

import numpy as np
import pandas as pd

from eivreg import _arguments
from eivreg._exceptions import NotAvailableError
from eivreg._results.report.document import TextTable, number
from eivreg._results.results import Results


class RatioResults(Results):
    """Results whose coefficients are the logs of ratios."""

    @property
    def _ratio_name(self) -> str | None:
        """Such as "odds ratio", or None if the coefficients are not logs of any."""
        return None

    def ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """The odds, rate or hazard ratio for one unit of each regressor: exp(b).

        Returns
        -------
        DataFrame
            ``ratio``, ``lower`` and ``upper``. The intercept's row holds the odds or the rate at
            regressors of zero.
        """
        if self._ratio_name is None:
            raise NotAvailableError(
                "A probit's coefficients are not the logs of ratios. Use get_margeff(), or "
                "family='logit'."
            )
        intervals = self._fit.intervals(_arguments.probability("alpha", alpha))
        with np.errstate(over="ignore"):
            values = np.exp(np.column_stack([self._answer.params, intervals]))
        return pd.DataFrame(values, self._answer.index, ["ratio", "lower", "upper"])

    def _further_tables(self, alpha: float) -> list[TextTable]:
        answer = self._answer
        if not (self._ratio_name and answer.slopes):
            return []
        header = ["", self._ratio_name, f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        values = self.ratios(alpha).to_numpy()
        rows = [[answer.names[j], *map(number, values[j])] for j in answer.slopes]
        return [TextTable(header, rows, "lrrr")]
