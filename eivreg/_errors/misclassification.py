"""Misclassification matrices, P(recorded class | true class), from rates or a table of counts."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from eivreg import _arguments, _limits
from eivreg._exceptions import EIVError, InfeasibleError, SpecificationError
from eivreg._types import Array, Indices

RATES = ("sensitivity", "specificity")
_TRUE = {"true", "truth", "actual", "gold", "reference"}
_RECORDED = {"pred", "predicted", "prediction", "recorded", "observed", "reported", "proxy"}


def _refuse_transposed(name: str, table: pd.DataFrame, label: str) -> None:
    def truthfulness(axis: pd.Index) -> int:
        words = set(re.split("[^a-z]+", str(axis.name).lower()))
        return 1 if words & _TRUE else -2 if words & _RECORDED else -int(axis.name == name)

    if truthfulness(table.index) < truthfulness(table.columns):
        raise SpecificationError(
            f"{label} needs the true class down, but by its axes' names it is transposed: "
            f"{table.index.name!r} runs down and {table.columns.name!r} across. Pass table.T, or "
            "if it is right as it stands, table.rename_axis(index='true', columns='recorded')."
        )


def require_few_classes(name: str, count: int) -> None:
    if count > _limits.CLASSES:
        raise EIVError(
            f"{name!r} has {count:,} classes, and a misclassified variable may have "
            f"{_limits.CLASSES}. Merge the rare ones; if it is a number, describe it by error_sd."
        )


@dataclass(frozen=True)
class ConfusionMatrix:
    """The misclassification matrix of one categorical variable."""

    name: str
    classes: list[Any]
    # Rows are the true classes, and columns the recorded classes.
    rates: Array
    # The size of the validation sample in each true class, if the rates are estimates.
    counts: Array | None = None

    @classmethod
    def of(cls, name: str, given: Any, seen: list[Any]) -> "ConfusionMatrix":
        """`seen` lists the observed values in order. Of two, the last is the positive class."""
        label = f"misclassification[{name!r}]"
        if isinstance(given, pd.DataFrame):
            return cls._of_table(name, given, seen, label)
        if not isinstance(given, Mapping) or set(given) != set(RATES):
            raise SpecificationError(
                f"{label} must be {{'sensitivity': ..., 'specificity': ...}}, or a DataFrame of "
                "counts or rates with the true class down and the recorded class across."
            )
        sensitivity, specificity = (
            _arguments.number(f"The {rate} of {name!r}", given[rate], 0) for rate in RATES
        )
        if max(sensitivity, specificity) > 1:
            raise SpecificationError(f"{label} takes shares, up to 1. For 80%, write 0.8.")
        if sensitivity + specificity <= 1:
            raise SpecificationError(
                f"The sensitivity and specificity of {name!r} sum to "
                f"{sensitivity + specificity:g}. At 1 the label says nothing, and below 1 it is "
                "reversed: check both values."
            )
        if len(seen) != 2:
            raise EIVError(
                f"A sensitivity and specificity describe two classes, but {name!r} has the values "
                f"{_arguments.quoted(seen)}. Recode the unlisted ones, or give a table."
            )
        return cls(
            name, seen, np.array([[specificity, 1 - specificity], [1 - sensitivity, sensitivity]])
        )

    @classmethod
    def _of_table(
        cls, name: str, table: pd.DataFrame, seen: list[Any], label: str
    ) -> "ConfusionMatrix":
        def as_observed(each: Any) -> Any:
            return next((value for value in seen if value == each or str(value) == str(each)), each)

        _refuse_transposed(name, table, label)
        require_few_classes(name, max(len(table), len(seen)))
        table = table.rename(index=as_observed, columns=as_observed)
        classes = table.index.tolist()
        if (
            not table.index.is_unique
            or len(table.columns) != len(classes)
            or set(table.columns) != set(classes)
        ):
            raise SpecificationError(
                f"{label} must list the same classes, once each, down and across."
            )
        if unlisted := [value for value in seen if value not in classes]:
            raise EIVError(
                f"{name!r} has the value {unlisted[0]!r}, which is unlisted in {label}. Add that "
                "class to the table, or recode it."
            )
        across = table.columns.tolist()
        values = table.apply(pd.to_numeric, errors="coerce").to_numpy(float)[
            :, list(map(across.index, classes))
        ]
        totals = values.sum(axis=1)
        is_rates = np.allclose(totals, 1, atol=0.011)
        if not (np.isfinite(values).all() and values.min() >= 0 and totals.all()) or not (
            is_rates or (values % 1 == 0).all()
        ):
            raise SpecificationError(
                f"{label} must hold whole counts, or rates that add up to 1 along each row, with "
                "the true class down. Every true class needs some."
            )
        rates = values / totals[:, None]
        if np.linalg.slogdet(rates)[0] <= 0 or np.linalg.cond(rates) > 1e9:
            raise SpecificationError(
                f"By {label} the recorded classes say nothing about the true ones, or reverse them "
                "(for two: sensitivity and specificity sum to 1 or less). Check the table."
            )
        return cls(name, classes, rates, None if is_rates else totals)

    @cached_property
    def inverse(self) -> Array:
        return np.linalg.inv(self.rates)

    def unbiased(self, of_class: Array) -> Array:
        """For each recorded class, a value whose mean given the true class is `of_class`."""
        return self.inverse @ of_class

    def check_shares(self, recorded: Indices, weights: Array | None) -> None:
        observed = np.bincount(recorded, weights, len(self.classes))
        observed = observed / observed.sum()
        true = np.linalg.solve(self.rates.T, observed)
        if true.min() <= 0:
            j = int(true.argmin())
            raise InfeasibleError(
                f"The observed shares contradict the misclassification of {self.name!r}: "
                f"{observed[j]:.1%} of the rows are recorded as {self.classes[j]!r}, fewer than "
                "errors alone would give. Check the rates, and which class is the positive one."
            )

    def covariances(self) -> Iterator[Array]:
        """Yield the sampling covariance of each true class's estimated rates."""
        for row, count in zip(self.rates, () if self.counts is None else self.counts, strict=False):
            if not row.all():
                # An empty cell would get zero variance, so add four pseudo-observations.
                row, count = (row * count + 4 / len(row)) / (count + 4), count + 4
            yield (np.diag(row) - np.outer(row, row)) / count

    def in_words(self) -> str:
        source = "" if self.counts is None else f", from {self.counts.sum():,.0f} validated rows"
        if len(self.classes) > 2:
            least = self.rates.diagonal().min()
            return f"{self.name}: {len(self.classes)} classes, {least:.0%} or more right{source}"
        return (
            f"{self.name}: sensitivity {self.rates[1, 1]:.3g} for {self.classes[1]}, specificity "
            f"{self.rates[0, 0]:.3g}{source}"
        )
