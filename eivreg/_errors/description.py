"""The user's description of the measurement errors, validated and put in a standard form."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from eivreg import _arguments
from eivreg._data.rows.layout import RESPONSE, Layout
from eivreg._data.sample.sample import Request, Requests
from eivreg._data.table.matrices import by_pair, require_semidefinite
from eivreg._data.table.names import locate
from eivreg._errors.class_errors import ClassErrors
from eivreg._exceptions import SpecificationError
from eivreg._types import Array

DESCRIPTIONS = ("reliability", "error_cov", "error_sd", "error_cv")


@dataclass(frozen=True)
class ErrorDescription:
    """The errors of the mismeasured regressors and then of the response, in the user's units."""

    option: str
    names: list[str]
    constant: Array
    # The extra that holds each per-row entry of the upper triangle.
    per_row: Mapping[tuple[int, int], str] = field(default_factory=dict)
    reliability: Mapping[int, float] = field(default_factory=dict)
    replicated: tuple[int, ...] = ()
    names_response: bool = False
    # Error correlations for per-row standard deviations. Each is a number or the key of an extra.
    correlations: Mapping[tuple[int, int], float | str] = field(default_factory=dict)
    # Coefficients of variation: each error's standard deviation as a share of the true value.
    variation: Mapping[int, float] = field(default_factory=dict)
    # Whether the per-row entries are only unbiased estimates, so that a variance may be negative.
    is_derived: bool = False
    # Further per-row entries, for the columns built from misclassified variables.
    by_class: tuple[ClassErrors, ...] = ()

    def moved(self, variable: int, change: float) -> "ErrorDescription":
        """Return a copy with `change` added to one variable's stated reliability or error size."""
        if variable in self.reliability:
            return replace(
                self,
                reliability={**self.reliability, variable: self.reliability[variable] + change},
            )
        if variable in self.variation:
            return replace(
                self, variation={**self.variation, variable: self.variation[variable] + change}
            )
        constant = self.constant.copy()
        if self.option == "error_sd" and (sd := np.sqrt(constant[variable, variable])):
            constant[variable] *= 1 + change / sd
            constant[:, variable] *= 1 + change / sd
        elif self.option == "error_cov":
            constant[variable, variable] += change
        return replace(self, constant=constant)

    def uncertainty_in_words(self, uncertainty: Mapping[int, float]) -> tuple[str, str]:
        listed = "; ".join(f"{self.names[j]}: {stderr:g}" for j, stderr in uncertainty.items())
        return "Std err of the stated size", listed

    @property
    def is_per_row(self) -> bool:
        return bool(self.per_row or self.correlations or self.variation or self.by_class)

    @property
    def with_stated_size(self) -> list[int]:
        """The regressors for which the call states an error that is not zero."""
        return [
            j
            for j in range(len(self.names) - 1)
            if self.constant[j, j]
            or (j, j) in self.per_row
            or self.variation.get(j)
            or self.reliability.get(j, 1) < 1
        ]

    @property
    def has_covariances(self) -> bool:
        is_constant = bool(np.triu(self.constant, 1).any())
        return is_constant or bool(self.correlations) or any(i != j for i, j in self.per_row)

    @property
    def is_estimated(self) -> bool:
        """Whether the error variances are themselves computed from the sample."""
        return bool(self.replicated) or any(r < 1 for r in self.reliability.values())


def _refuse_nonlinear(layout: Layout) -> None:
    if layout.nonlinear:
        inner, outer = layout.nonlinear
        raise SpecificationError(
            f"{inner!r} is mismeasured and also enters {outer!r}. The error of a power or an "
            "interaction depends on the true values, which this method cannot allow for. Use "
            "method='corrected'."
        )


def equal_errors(layout: Layout) -> ErrorDescription:
    _refuse_nonlinear(layout)
    names = layout.named((*layout.mismeasured, RESPONSE))
    return ErrorDescription("error_cov", names, np.eye(len(names)), names_response=True)


def describe_errors(
    options: Mapping[str, Any], layout: Layout, requests: Requests
) -> ErrorDescription:
    """Read the options that describe the errors, and request the per-row values that they name."""
    _refuse_nonlinear(layout)
    given = [option for option in DESCRIPTIONS if options.get(option) is not None]
    if len(given) > 1:
        raise SpecificationError(
            f"The errors are described twice, by {' and '.join(given)}. Give only one of them."
        )
    option = given[0] if given else "error_cov"
    names = layout.named((*layout.mismeasured, RESPONSE))
    replicated = tuple((*layout.mismeasured, RESPONSE).index(each) for each in layout.replicated)
    entries = _entries(option, options[option], layout, names) if given else {}

    constant, per_row, reliability, variation = np.zeros((len(names),) * 2), {}, {}, {}
    for (i, j), value in entries.items():
        subject = repr(names[i]) if i == j else repr((names[i], names[j]))
        label = f"{option}[{subject}]"
        if i in replicated or j in replicated:
            raise SpecificationError(
                f"The error of {subject} is described twice, by its replicates and by {option}. "
                f"Leave it out of {option}."
            )
        if option == "reliability":
            reliability[i] = check_reliability(value, label)
        elif option == "error_cv":
            variation[i] = _variation(value, label)
        elif _is_per_row(value):
            per_row[i, j] = label
            requests[label] = Request(value, "number")
        else:
            size = _constant(value, label)
            if i == j and size < 0:
                raise SpecificationError(f"{label} is negative ({size:g}). It must be 0 or more.")
            constant[i, j] = constant[j, i] = size**2 if option == "error_sd" else size

    absent = [n for i, n in enumerate(names[:-1]) if (i, i) not in entries and i not in replicated]
    if absent:
        raise SpecificationError(
            f"No error is described for {_arguments.quoted(absent)}. Give it, as in "
            f"error_sd={{{absent[0]!r}: 0.5}}, or as error_cov= or, for corrected, reliability=. "
            "A variance of 0 says that it is error-free."
        )
    last = len(names) - 1
    names_response = (last, last) in entries or last in replicated
    description = ErrorDescription(
        option,
        names,
        constant,
        per_row,
        reliability,
        replicated,
        names_response,
        variation=variation,
    )
    if options.get("error_corr") is not None:
        description = _correlated(description, options["error_corr"], layout, requests)
    if not description.is_per_row:
        require_semidefinite(
            description.constant, names, "error_corr" if option == "error_sd" else option
        )
    return description


def read_uncertainty(given: Any, description: ErrorDescription) -> dict[int, float]:
    """Read the standard error of each variable's stated reliability or error size."""
    names, found = description.names, {}
    if given is not None and not isinstance(given, Mapping):
        if len(names) != 2:
            raise SpecificationError(
                "uncertainty must say which variable it is about, as in {'x': 0.03}."
            )
        given = {names[0]: given}
    for name, value in (given or {}).items():
        j = locate(name, names, "uncertainty", "a variable with a stated reliability or error size")
        if (j, j) in description.per_row or j in description.replicated:
            raise SpecificationError(
                f"uncertainty is for one stated number, and the error of {name!r} is given by row "
                "or estimated from replicates, whose uncertainty is already allowed for."
            )
        found[j] = _arguments.number(f"uncertainty[{name!r}]", value, 0)
    return found


def _is_per_row(value: Any) -> bool:
    return isinstance(value, str) or hasattr(value, "npartitions") or np.ndim(value) > 0


def _variation(value: Any, label: str) -> float:
    if _is_per_row(value):
        raise SpecificationError(f"{label} must be one number. For errors by row, use error_sd.")
    if not 0 <= (share := _constant(value, label)) < 1:
        hint = f" For {share:g}%, write {share / 100:g}." if share >= 1 else ""
        raise SpecificationError(f"{label} must be a share in [0, 1), not {share:g}.{hint}")
    return share


def _correlated(
    description: ErrorDescription, given: Any, layout: Layout, requests: Requests
) -> ErrorDescription:
    names, constant = description.names, description.constant.copy()
    if description.option != "error_sd":
        raise SpecificationError(
            "error_corr goes beside error_sd. With error_cov, give the covariances themselves."
        )
    if not isinstance(given, Mapping) and len(names) == 2:
        given = {tuple(names): given}
    correlations: dict[tuple[int, int], float | str] = {}
    for (i, j), value in _entries("error_corr", given, layout, names).items():
        label = f"error_corr[{names[i]!r}, {names[j]!r}]"
        for k in (i, j):
            if i == j or not (constant[k, k] or (k, k) in description.per_row):
                raise SpecificationError(
                    f"error_corr takes pairs of variables that both have an error_sd, such as "
                    f"{{({names[0]!r}, {names[-1]!r}): 0.5}}, and {label} is not one."
                )
        if _is_per_row(value):
            correlations[i, j], requests[label] = label, Request(value, "number")
            continue
        check_correlations(correlation := _constant(value, label), label)
        if {(i, i), (j, j)} & description.per_row.keys():
            correlations[i, j] = correlation
        else:
            constant[i, j] = constant[j, i] = correlation * np.sqrt(constant[i, i] * constant[j, j])
    return replace(description, constant=constant, correlations=correlations)


def check_correlations(values: Any, label: str) -> None:
    if (size := np.abs(values).max()) > 1:
        raise SpecificationError(
            f"{label} is {size:g} in size, but a correlation lies between -1 and 1. If it is a "
            "covariance, use error_cov."
        )


def _constant(value: Any, label: str) -> float:
    return _arguments.number(
        label, float(value) if isinstance(value, Decimal | np.ndarray) else value
    )


def check_reliability(value: Any, label: str) -> float:
    if isinstance(value, str) or np.ndim(value) > 0:
        raise SpecificationError(
            f"{label} must be one number: it is a share of the variance over all rows. For "
            "errors that differ by row, use error_sd or error_cov."
        )
    share = _constant(value, label)
    if not 0 < share <= 1:
        hint = f" For {share:g}%, write {share / 100:g}." if 1 < share <= 100 else ""
        raise SpecificationError(f"{label} must lie in (0, 1], but it is {share:g}.{hint}")
    return share


def _entries(
    option: str, given: Any, layout: Layout, names: list[str]
) -> dict[tuple[int, int], Any]:
    """Return the stated values, keyed by their position in the upper triangle."""
    if isinstance(given, pd.DataFrame) and option == "error_cov":
        given = by_pair(given, option)
    elif isinstance(given, pd.Series) and all(isinstance(label, str) for label in given.index):
        given = given.to_dict()
    elif not isinstance(given, Mapping) and len(names) == 2:
        # With one mismeasured regressor, a value without a name refers to that regressor.
        given = {names[0]: given}
    if not isinstance(given, Mapping):
        raise SpecificationError(
            f"{option} must say which variable each value belongs to, as in "
            f"{option}={{{names[0]!r}: ...}}."
        )
    known = names + layout.named(layout.error_free)
    entries: dict[tuple[int, int], Any] = {}
    for key, value in given.items():
        pair = key if isinstance(key, tuple) else (key, key)
        if len(pair) != 2 or (option not in ("error_cov", "error_corr") and isinstance(key, tuple)):
            raise SpecificationError(
                f"{option} cannot take the key {key!r}. Pairs go in error_cov or error_corr."
            )
        i, j = sorted(locate(name, known, option, "a variable of the model") for name in pair)
        scalar = np.ndim(value) == 0 and not isinstance(value, str)
        if j >= len(names):
            if scalar and value == (option == "reliability"):
                continue
            raise SpecificationError(
                f"{option} gives an error to {known[j]!r}, which the model treats as error-free. "
                "Move it out of exog(), to before the bar."
            )
        if (i, j) in entries and not np.array_equal(entries[i, j], value):
            raise SpecificationError(
                f"{option} is not symmetric, or repeats itself: it has two values for {key!r}. "
                "Give one."
            )
        entries[i, j] = value
    return entries
