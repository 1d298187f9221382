"""The data-generating process of a Monte Carlo study."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from eivreg import _arguments
from eivreg._data.table.dtypes import require_numbers
from eivreg._data.table.matrices import constant_covariance
from eivreg._data.table.names import locate, quote
from eivreg._data.table.table import Table
from eivreg._errors.description import check_reliability
from eivreg._errors.misclassification import ConfusionMatrix
from eivreg._exceptions import SpecificationError
from eivreg._types import Array

RESPONSE = "y"
TRUE_SUFFIX = "_true"
CHECKED_SUFFIX = "_checked"
_PILOT_ROWS = 200_000  # generated rows from which the regressors' covariance is estimated
_MAX_PILOT_CALLS = 2000  # the most calls of the generator to get those rows

Sampler: TypeAlias = Callable[[np.random.Generator, int], Array]

# Each has mean 0 and variance 1.
_DISTRIBUTIONS: dict[str, Sampler] = {
    "normal": lambda random, n: random.standard_normal(n),
    "uniform": lambda random, n: random.uniform(-math.sqrt(3), math.sqrt(3), n),
    "laplace": lambda random, n: random.laplace(0, math.sqrt(0.5), n),
    "exponential": lambda random, n: random.standard_exponential(n) - 1,
}


def _sampler(given: Any, option: str) -> Sampler:
    if not hasattr(given, "rvs"):
        return _DISTRIBUTIONS[_arguments.choice(option, given, _DISTRIBUTIONS)]
    mean, sd = given.mean(), given.std()
    if not 0 < sd < math.inf:
        raise SpecificationError(f"{option} needs a distribution with a finite, positive variance.")
    return lambda random, n: (given.rvs(size=n, random_state=random) - mean) / sd


@dataclass(frozen=True)
class SimulationDesign:
    regressors: Table | Callable[[np.random.Generator], Any]
    names: list[str]
    intercept: float
    slopes: Array
    equation_sd: float
    equation_sampler: Sampler
    # The errors of the regressors and then y are `error_root` times draws of unit variance.
    error_root: Array
    error_samplers: list[Sampler]
    # The columns that hold per-row standard deviations.
    row_sd: Mapping[int, str]
    confusions: Mapping[int, ConfusionMatrix] = field(default_factory=dict)
    # The size of the validation sample.
    validated: int = 0

    @property
    def formula(self) -> str:
        """The default formula: mismeasured regressors before the bar, and the rest in exog()."""
        noisy = [
            bool(size) or j in self.confusions for j, size in enumerate(self.error_root.diagonal())
        ]
        *terms, response = (
            f"validated({quote(name)}, {quote(name + CHECKED_SUFFIX)})"
            if is_noisy and self.validated
            else quote(name)
            for name, is_noisy in zip([*self.names, RESPONSE], noisy, strict=True)
        )
        before, after = (
            [t for t, n in zip(terms, noisy, strict=False) if n == side] for side in (True, False)
        )
        if not before or not after:
            return f"{response} ~ {' + '.join(before + after)}"
        return f"{response} ~ {' + '.join(before)} | exog({' + '.join(after)})"

    def truth(self, term: str) -> tuple[str, float]:
        """The name under which a term is reported, and its true coefficient."""
        if match := re.fullmatch(rf"validated\((.+), \1{CHECKED_SUFFIX}\)", term):
            term = match[1]
        for suffix in (TRUE_SUFFIX, CHECKED_SUFFIX):
            if term not in self.names and term.removesuffix(suffix) in self.names:
                term = term.removesuffix(suffix)
        known = dict(zip(self.names, self.slopes.tolist(), strict=True), Intercept=self.intercept)
        return term, known.get(term, 0.0)

    @property
    def columns(self) -> set[str]:
        given = self.regressors.names if isinstance(self.regressors, Table) else []
        names = [*self.names, RESPONSE]
        return {
            *given,
            *(name + end for name in names for end in ("", TRUE_SUFFIX, CHECKED_SUFFIX)),
        }

    def table(self, random: np.random.Generator) -> Table:
        given = self.regressors
        return given if isinstance(given, Table) else Table.of(given(random))

    def draw(self, random: np.random.Generator) -> tuple[Table, Table]:
        """Draw one sample. Also return it without measurement errors or equation error."""
        table = self.table(random)
        true, nobs = _true_values(table, self.names), len(table)
        signal = self.intercept + self.slopes @ true
        response = signal + self.equation_sd * self.equation_sampler(random, nobs)
        units = np.zeros((len(self.error_root), nobs))
        for j in np.flatnonzero(self.error_root.diagonal()).tolist():
            units[j] = self.error_samplers[j](random, nobs)
        for j, column in self.row_sd.items():
            units[j] *= _true_values(table, [column])[0]
        observed = np.vstack([true, response]) + self.error_root @ units
        columns = {name + TRUE_SUFFIX: row for name, row in zip(self.names, true, strict=True)}
        names = [*self.names, RESPONSE]
        for j, confusion in self.confusions.items():
            observed[j] = _recorded(confusion, true[j], random)
        if self.validated:
            if self.validated > nobs:
                raise SpecificationError(
                    f"validation={self.validated} is more than the {nobs} rows."
                )
            is_validated = random.permutation(nobs) < self.validated
            validation = np.where(is_validated, np.vstack([true, response]), np.nan)
            columns |= {
                name + CHECKED_SUFFIX: row for name, row in zip(names, validation, strict=True)
            }
        table = table.with_columns(columns)
        return (
            table.with_columns(dict(zip(names, observed, strict=True))),
            table.with_columns(dict(zip(names, [*true, signal], strict=True))),
        )


def _recorded(confusion: ConfusionMatrix, true: Array, random: np.random.Generator) -> Array:
    classes = np.array(confusion.classes, dtype=float)
    thresholds = confusion.rates.cumsum(axis=1)[(true[:, None] == classes).argmax(axis=1), :-1]
    return classes[(random.random((len(true), 1)) >= thresholds).sum(axis=1)]


def with_labels(
    design: SimulationDesign, misclassification: Any, validation: Any
) -> SimulationDesign:
    """Add misclassified regressors and a validation sample to the design."""
    if not isinstance(misclassification or {}, Mapping):
        raise SpecificationError("misclassification must be a dict, by the name of the regressor.")
    confusions = {}
    for name, given in (misclassification or {}).items():
        j = locate(name, design.names, "misclassification", "in params")
        if design.error_root[j, j]:
            raise SpecificationError(f"The error of {name!r} is described twice. Give only one.")
        true = _true_values(design.table(np.random.default_rng(0)), [design.names[j]])[0]
        confusions[j] = ConfusionMatrix.of(design.names[j], given, np.unique(true).tolist())
    count = 0 if validation is None else _arguments.integer("validation", validation, 1)
    return replace(design, confusions=confusions, validated=count)


def _true_values(table: Table, names: list[str]) -> Array:
    columns = [require_numbers(table.column(name, "The design"), name) for name in names]
    for name, column in zip(names, columns, strict=True):
        if not np.isfinite(column).all():
            raise SpecificationError(
                f"The design's {name!r} has missing or infinite values. Drop them."
            )
    return np.array(columns)


def _population(regressors: Any, names: list[str]) -> Array:
    """The covariance of the true regressors, from the given frame or from many generated rows."""
    if isinstance(regressors, Table):
        true = _true_values(regressors, names)
    else:
        # A fixed seed keeps the design the same whatever the study's seed is.
        random, rows = np.random.default_rng(0), 0
        parts: list[Array] = []
        while rows < _PILOT_ROWS and len(parts) < _MAX_PILOT_CALLS:
            parts.append(_true_values(Table.of(regressors(random)), names))
            rows += parts[-1].shape[1]
        true = np.hstack(parts)
    if true.shape[1] < len(names) + 2:
        raise SpecificationError(
            f"The design has {true.shape[1]} rows, too few for its regressors."
        )
    covariance = np.atleast_2d(np.cov(true, bias=True))
    if (constant := np.ptp(true, axis=1) == 0).any():
        raise SpecificationError(
            f"The design's {names[constant.argmax()]!r} is constant. Give the intercept as "
            "params['Intercept']."
        )
    if np.linalg.eigvalsh(np.atleast_2d(np.corrcoef(true)))[0] < 1e-14:
        raise SpecificationError(
            f"The design's {_arguments.quoted(names)} are collinear. Drop one."
        )
    return covariance


def _equation_sd(rsquared: Any, variance: Any, explained: float) -> float:
    if (rsquared is None) == (variance is None):
        raise SpecificationError("Give exactly one of rsquared and equation_variance.")
    if variance is not None:
        return math.sqrt(_arguments.number("equation_variance", variance, 0))
    share = _arguments.number("rsquared", rsquared)
    if not 0 < share <= 1:
        raise SpecificationError(f"rsquared must lie in (0, 1], not {rsquared!r}.")
    if not explained:
        raise SpecificationError(
            "No rsquared can be reached when every slope is 0. Give equation_variance."
        )
    return math.sqrt(explained * (1 - share) / share)


def _errors(
    sizes: Mapping[str, Any], names: list[str], variances: Array
) -> tuple[Array, dict[int, str]]:
    """Return the error covariance, and the columns that hold per-row standard deviations."""
    given = {option: value for option, value in sizes.items() if value is not None}
    if len(given) > 1:
        raise SpecificationError(
            f"The errors are described twice, by {' and '.join(given)}. Give one."
        )
    among = f"in params, nor {RESPONSE!r}"
    if "error_cov" in given:
        return constant_covariance(given["error_cov"], names, among), {}
    diagonal, row_sd = np.zeros(len(names)), {}
    for option, values in given.items():
        if not isinstance(values, Mapping):
            raise SpecificationError(f"{option} must be a dict, as in {{{names[0]!r}: 0.8}}.")
        for name, value in values.items():
            j, label = locate(name, names, option, among), f"{option}[{name!r}]"
            if option == "reliability":
                diagonal[j] = variances[j] * (1 / check_reliability(value, label) - 1)
            elif isinstance(value, str):
                diagonal[j], row_sd[j] = 1, value
            else:
                diagonal[j] = _arguments.number(label, value, 0) ** 2
    return np.diag(diagonal), row_sd


def _symmetric_root(covariance: Array) -> Array:
    """A square root that leaves uncorrelated errors unmixed, so each keeps its distribution."""
    sd = np.sqrt(covariance.diagonal())
    if not np.triu(covariance, 1).any():
        return np.diag(sd)
    divisor = np.where(sd > 0, sd, 1)
    eigenvalues, vectors = np.linalg.eigh(covariance / np.outer(divisor, divisor))
    return sd[:, None] * (vectors * np.sqrt(np.maximum(eigenvalues, 0))) @ vectors.T


def build_design(
    regressors: Any,
    params: Any,
    rsquared: Any,
    equation_variance: Any,
    sizes: Mapping[str, Any],
    error_dist: Any,
    equation_dist: Any,
) -> SimulationDesign:
    if not isinstance(params, Mapping | pd.Series):
        raise SpecificationError("params must be a dict of true coefficients, by name.")
    values = {name: _arguments.number(f"params[{name!r}]", value) for name, value in params.items()}
    intercept, names = values.pop("Intercept", 0.0), list(values)
    if not names or RESPONSE in names:
        raise SpecificationError(
            f"params must name at least one regressor, and none may be called {RESPONSE!r}, "
            "which is the simulated dependent variable."
        )
    if not callable(regressors):
        regressors = Table.kept(regressors, names)
        regressors = regressors.with_columns(
            dict(zip(names, _true_values(regressors, names), strict=True))
        )
    slopes, covariance = np.array(list(values.values())), _population(regressors, names)
    explained = float(slopes @ covariance @ slopes)
    equation_sd = _equation_sd(rsquared, equation_variance, explained)
    variables = [*names, RESPONSE]
    variances = np.append(covariance.diagonal(), explained + equation_sd**2)
    errors, row_sd = _errors(sizes, variables, variances)
    shapes = [error_dist] * len(variables)
    if isinstance(error_dist, Mapping):
        shapes = ["normal"] * len(variables)
        for name, shape in error_dist.items():
            shapes[locate(name, variables, "error_dist", "in params")] = shape
    return SimulationDesign(
        regressors,
        names,
        intercept,
        slopes,
        equation_sd,
        _sampler(equation_dist, "equation_dist"),
        _symmetric_root(errors),
        [_sampler(shape, "error_dist") for shape in shapes],
        row_sd,
    )
