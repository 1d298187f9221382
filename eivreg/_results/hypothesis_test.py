"""The public result of a test. Imported on first use, because its base class is slow to import."""

from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from eivreg import _arguments
from eivreg._exceptions import NotAvailableError
from eivreg._results.report.document import Document
from eivreg._results.report.summary import effects_table
from eivreg._statistic import Effects, Statistic, critical_value
from eivreg._types import Array


class HypothesisTest(ContrastResults):
    """The result of any test, with the attributes of statsmodels' ``ContrastResults``.

    Attributes
    ----------
    statistic, pvalue : float
        Arrays for a ``t_test`` of several restrictions.
    df : int, (int, int) or None
        The degrees of freedom: a pair for F, None for the normal.
    distribution : {"F", "chi2", "t", "norm"}
    null : str
        The null hypothesis, in words or as equations.
    estimate, stderr, tvalue : float
        Of the quantity tested; arrays if there are several.
    tvalues, pvalues : Series
        For each quantity tested on its own, such as each regressor in an EV test.
    """

    __module__ = "eivreg"

    def __getstate__(self) -> dict[str, Any]:
        return asdict(self._statistic)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Format 1 holds the object itself.
        statistic = state.get("_statistic") or Statistic.from_record(state)
        HypothesisTest.__init__(self, statistic)

    def __init__(self, statistic: Statistic) -> None:
        self._statistic = statistic
        self.statistic = np.asarray(statistic.value, dtype=np.float64)[()]
        self.pvalue = np.asarray(statistic.pvalue, dtype=np.float64)[()]
        self.df, self.null = statistic.df, statistic.null
        self.distribution = statistic.distribution
        if statistic.distribution == "F":
            self.fvalue, (self.df_num, self.df_denom) = self.statistic, statistic.df
        else:
            self.df_denom = statistic.df

    @property
    def _effects(self) -> Effects:
        if self._statistic.effects is None:
            raise NotAvailableError(f"The {self._statistic.name} tests no single estimate.")
        return self._statistic.effects

    @property
    def effect(self) -> Array:
        return self._effects.estimates.copy()

    @property
    def sd(self) -> Array:
        return self._effects.stderrs.copy()

    @property
    def estimate(self) -> Any:
        return self.effect.squeeze()[()]

    @property
    def stderr(self) -> Any:
        return self.sd.squeeze()[()]

    @property
    def tvalue(self) -> Any:
        return self._effects.tvalues.squeeze()[()]

    @property
    def tvalues(self) -> pd.Series:
        return pd.Series(self._effects.tvalues, self._effects.names)

    @property
    def pvalues(self) -> pd.Series:
        return pd.Series(self._effects.pvalues, self._effects.names)

    def conf_int(self, alpha: float = 0.05) -> Array:
        """The interval estimate ± critical value * stderr, one row for each quantity tested."""
        half = critical_value(_arguments.probability("alpha", alpha), self._effects.df) * self.sd
        return np.column_stack([self.effect - half, self.effect + half])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The estimate, standard error, t value, p-value and interval of each quantity tested."""
        effects, letter = self._effects, "z" if self._effects.df is None else "t"
        columns = [effects.estimates, effects.stderrs, effects.tvalues, effects.pvalues]
        labels = ["coef", "std err", letter, f"P>|{letter}|", "Conf. Int. Low", "Conf. Int. Upp."]
        return pd.DataFrame(
            np.column_stack([*columns, self.conf_int(alpha)]), effects.names, labels
        )

    def summary(self, alpha: float = 0.05) -> Document:
        """The test as text, LaTeX, HTML or CSV."""
        statistic, notes, tables = self._statistic, [f"Null hypothesis: {self.null}"], []
        if np.ndim(self.statistic) == 0:
            notes.append(f"{statistic.label} = {self.statistic:.4f}, p = {self.pvalue:.4g}")
        if statistic.effects is not None:
            tables.append(effects_table(statistic.effects, self.conf_int(alpha), alpha))
        return Document(statistic.name, tuple(tables), tuple(notes))

    def __str__(self) -> str:
        return str(self.summary())

    __repr__ = __str__
