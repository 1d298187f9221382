"""What a fit found, as plain data. Nothing here needs the rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd

from eivreg._engine.checks.check import CheckResult
from eivreg._engine.inference import hypotheses
from eivreg._engine.inference.covariance import Covariance
from eivreg._engine.least_squares.figures import LinearStatistics
from eivreg._exceptions import EIVError, NotAvailableError
from eivreg._statistic import Effects, Statistic, critical_value
from eivreg._types import Array


@dataclass(frozen=True, eq=False)
class Answer:
    method: str
    title: str
    cov_type: str
    use_t: bool
    names: list[str]
    params: Array
    covariance: Covariance
    # The positions of all coefficients but the intercept.
    slopes: list[int]
    # The coefficients that add up to a constant, in a model without an intercept of its own.
    constant: Array | None
    nobs: int
    df_resid: int
    df_model: int
    linear: LinearStatistics | None
    # The members that the method declares.
    statistics: Mapping[str, Any]
    # Words for the summary and for comparison tables.
    labels: Mapping[str, str]
    details: tuple[tuple[str, str], ...]
    notes: tuple[str, ...]
    cautions: tuple[str, ...]
    # Where the method has intervals of its own: those at 95%, or the reason why there are none.
    own_intervals: Array | str | None = None
    # Whether the tests and checks were made. A simulation skips them, and format 1 lacks them.
    is_checked: bool = False
    # Both in the order of the summary.
    tests: Mapping[str, Statistic] = field(default_factory=dict)
    checks: Mapping[str, CheckResult] = field(default_factory=dict)
    # Those of the failed checks, then any others.
    warnings: tuple[str, ...] = ()
    # Why a test broke down, or a check was not made.
    failures: tuple[str, ...] = ()
    verdict: str = "Checks: none could be made, so the assumptions are untested."

    @cached_property
    def stderrs(self) -> Array:
        return self.covariance.stderrs()

    def df_tests(self, combinations: Array | None = None) -> float:
        """The denominator degrees of freedom of tests of these combinations, or of any."""
        return self.covariance.df_tests(self.df_resid, combinations)

    def df_t(self, combinations: Array | None = None) -> float | None:
        return self.df_tests(combinations) if self.use_t else None

    @property
    def effects(self) -> Effects:
        df = self.covariance.df_each(self.df_resid) if self.use_t else None
        return Effects(self.names, self.params, self.stderrs, df)

    def intervals(self, alpha: float) -> Array:
        if self.cov_type == "bootstrap" and self.covariance.draws is not None:
            return np.quantile(self.covariance.draws, [alpha / 2, 1 - alpha / 2], axis=0).T
        half = critical_value(alpha, self.effects.df) * self.stderrs
        return np.column_stack([self.params - half, self.params + half])

    def require_linear(self) -> LinearStatistics:
        if self.linear is None:
            raise NotAvailableError(f"This needs a linear fit, which {self.method!r} is not.")
        return self.linear

    @cached_property
    def f_test(self) -> Statistic:
        """The test that the regressors explain nothing beyond a constant."""
        matrix = np.eye(len(self.names))[self.slopes]
        if self.constant is not None:
            # Dummies that add up to the constant may all be equal under the null.
            pivot = int(np.abs(self.constant).argmax())
            matrix[:, pivot] -= self.constant / self.constant[pivot]
            matrix = np.delete(matrix, pivot, axis=0)
        if not len(matrix):
            raise NotAvailableError("There is no F test: the model has no slopes.")
        restrictions = hypotheses.Restrictions(matrix, np.zeros(len(matrix)), self.names)
        try:
            return hypotheses.wald_test(
                restrictions, self.params, self.covariance, self.df_tests(matrix) or None
            )
        except EIVError as error:
            raise NotAvailableError(f"There is no F test of all slopes. {error}") from None

    @property
    def index(self) -> pd.Index:
        return _labels(tuple(self.names)).copy(deep=True)

    def zero_sum_test(self, chosen: Sequence[int], value: float) -> Statistic:
        if not chosen:
            raise NotAvailableError(
                "There are no slopes to sum: the model is a curve, or has only a constant."
            )
        matrix = np.eye(len(self.names))[list(chosen)].sum(axis=0, keepdims=True)
        restrictions = hypotheses.Restrictions(matrix, np.array([value]), self.names)
        return hypotheses.wald_test(
            restrictions, self.params, self.covariance, self.df_t(matrix), "Zero-sum test"
        )


@lru_cache(maxsize=16)
def _labels(names: tuple[str, ...]) -> pd.Index:
    """pandas takes a twentieth of a small fit's time to infer their dtype."""
    return pd.Index(list(names))
