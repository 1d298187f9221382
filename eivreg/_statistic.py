"""A test statistic with its reference distribution."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from eivreg._types import Array


def two_sided(tvalues: Any, df: float | Array | None) -> Any:
    """p-values from Student's t, or from the normal when `df` is None."""
    from scipy import special

    return 2 * (
        special.ndtr(-np.abs(tvalues)) if df is None else special.stdtr(df, -np.abs(tvalues))
    )


def critical_value(alpha: float, df: float | Array | None) -> Array:
    from scipy import special

    return -(special.ndtri(alpha / 2) if df is None else special.stdtrit(df, alpha / 2))


def df_in_words(df: float) -> str:
    return f"{df:.1f}".removesuffix(".0")


def ratio(estimates: Array, stderrs: Array) -> Array:
    """Return t values. A zero standard error gives infinity, or 0 if the estimate is also 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(estimates == 0, 0.0, estimates / stderrs)


@dataclass(frozen=True)
class Effects:
    """The estimates behind a test, each with its own t value."""

    names: list[str]
    estimates: Array
    stderrs: Array
    df: float | Array | None
    null_values: Array | float = 0.0

    @property
    def tvalues(self) -> Array:
        return ratio(self.estimates - self.null_values, self.stderrs)

    @property
    def pvalues(self) -> Array:
        return two_sided(self.tvalues, self.df)


@dataclass(frozen=True)
class Statistic:
    name: str
    null: str
    value: Any
    distribution: Literal["F", "chi2", "t", "norm"]
    df: Any
    effects: Effects | None = None

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Statistic":
        """The inverse of `dataclasses.asdict`."""
        return cls(**{**record, "effects": record["effects"] and Effects(**record["effects"])})

    @property
    def pvalue(self) -> Any:
        from scipy import special

        if self.distribution == "F":
            return special.fdtrc(*self.df, self.value)
        if self.distribution == "chi2":
            return special.chdtrc(self.df, self.value)
        return two_sided(self.value, self.df)

    @property
    def label(self) -> str:
        """The distribution as it is usually written, such as F(3, 91)."""
        if self.df is None:
            return "z"
        return f"{self.distribution}({', '.join(map(df_in_words, np.atleast_1d(self.df)))})"


def whitening(covariance: Array, tolerance: float = 1e-13) -> Array:
    """L with L C L' = I, for the covariance matrix C.

    A direction whose variance is below `tolerance` times the largest holds only rounding noise. It
    is left out, so L has as many rows as C has rank.
    """
    variances, axes = np.linalg.eigh(covariance)
    used = variances > max(tolerance * variances[-1], 1e-24)
    return (axes[:, used] / np.sqrt(variances[used])).T


def wald(estimates: Array, whiten: Array, nobs: int = 1) -> Statistic:
    """Wald's chi-squared statistic n b' C^-1 b, from the `whitening` of C = n Cov(b)."""
    value = nobs * float(np.square(whiten @ estimates).sum())
    return Statistic("", "", value, "chi2", max(len(whiten), 1))


def satterthwaite_df(variance: Any, its_variance: Any) -> Any:
    """Satterthwaite's (1946) degrees of freedom of an estimated variance V: 2 V^2 / Var(V)."""
    return 2 * variance**2 / np.maximum(its_variance, 1e-300)


def joint(
    name: str, null: str, value: float, count: int, df: float | None, effects: Effects
) -> Statistic:
    """A Wald statistic as F, or as chi-squared when `df` is None."""
    if df is None:
        return Statistic(name, null, value, "chi2", count, effects)
    return Statistic(name, null, value / count, "F", (count, df), effects)


def rank_correlation(first: Array, second: Array) -> float:
    """Spearman's correlation. Under independence, its standard error is 1 / sqrt(n - 1)."""
    ranks = np.array([pd.Series(each).rank() for each in (first, second)]) - (len(first) + 1) / 2
    return float(ranks[0] @ ranks[1] / (np.linalg.norm(ranks, axis=1).prod() or 1))
