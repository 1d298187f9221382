"""What a fit found, as plain data. Nothing here needs the rows."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd

from eivreg._algebra.regression import direction
from eivreg._effects.sweeping import UNIT
from eivreg._estimate.estimate import Estimate
from eivreg._exceptions import EIVError, NotAvailableError
from eivreg._fit.request import Estimator
from eivreg._inference import hypotheses, implied
from eivreg._inference.covariance import MODEL_BASED, Covariance, CovarianceChoice
from eivreg._rows.layout import ONES
from eivreg._statistic import Effects, Statistic, critical_value
from eivreg._types import Array

_FEW_CLUSTERS = 30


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
    scale: float
    rsquared: float
    # What the fit implies about the errors, in the user's units, or the reason why it does not.
    implied: Mapping[str, Any]
    # The members that the method declares.
    statistics: Mapping[str, Any]
    # Words for the summary and for comparison tables.
    labels: Mapping[str, str]
    details: tuple[tuple[str, str], ...]
    notes: tuple[str, ...]
    cautions: tuple[str, ...]
    # Where the method has intervals of its own: those at 95%, or the reason why there are none.
    own_intervals: Array | str | None = None

    @cached_property
    def stderrs(self) -> Array:
        return self.covariance.stderrs()

    @property
    def df_tests(self) -> int:
        """The denominator degrees of freedom of t and F tests."""
        clusters = self.covariance.clusters
        usual = min(clusters) - 1 if clusters else self.df_resid
        return min(usual, self.covariance.df or usual)

    @property
    def df_t(self) -> int | None:
        return self.df_tests if self.use_t else None

    @property
    def effects(self) -> Effects:
        return Effects(self.names, self.params, self.stderrs, self.df_t)

    def intervals(self, alpha: float) -> Array:
        if self.cov_type == "bootstrap" and self.covariance.draws is not None:
            return np.quantile(self.covariance.draws, [alpha / 2, 1 - alpha / 2], axis=0).T
        half = critical_value(alpha, self.df_t) * self.stderrs
        return np.column_stack([self.params - half, self.params + half])

    def implies(self, name: str) -> Any:
        if isinstance(value := self.implied[name], str):
            raise NotAvailableError(value)
        return value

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
            raise NotAvailableError("There is no F test: the model has only a constant.")
        restrictions = hypotheses.Restrictions(matrix, np.zeros(len(matrix)), self.names)
        try:
            return hypotheses.wald_test(
                restrictions, self.params, self.covariance, self.df_tests or None
            )
        except EIVError as error:
            raise NotAvailableError(f"There is no F test of all slopes. {error}") from None

    @property
    def index(self) -> pd.Index:
        return _labels(tuple(self.names)).copy(deep=True)

    def zero_sum_test(self, chosen: Sequence[int], value: float) -> Statistic:
        if not chosen:
            raise NotAvailableError("There are no slopes to sum: the model has only a constant.")
        matrix = np.eye(len(self.names))[list(chosen)].sum(axis=0, keepdims=True)
        restrictions = hypotheses.Restrictions(matrix, np.array([value]), self.names)
        return hypotheses.wald_test(
            restrictions, self.params, self.covariance, self.df_t, "Zero-sum test"
        )


@lru_cache(maxsize=16)
def _labels(names: tuple[str, ...]) -> pd.Index:
    """pandas takes a twentieth of a small fit's time to infer their dtype."""
    return pd.Index(list(names))


def answer_of(
    estimate: Estimate,
    covariance: Covariance,
    estimator: Estimator,
    choice: CovarianceChoice,
    use_t: bool,
) -> Answer:
    own = estimate.on_sample or estimate
    regression, coefficients = own.regression, own.coefficients
    layout, unit = regression.layout, float(regression.units[-1]) ** 2
    names = layout.named(layout.mismeasured)
    found = {
        "reliability": _or_reason(
            lambda: dict(zip(names, implied.reliability(estimate).tolist(), strict=True))
        ),
        "equation_variance": _or_reason(lambda: implied.equation_variance(own) * unit),
        "scatter_about_truth": _or_reason(lambda: implied.scatter_about_truth(own) * unit),
    }
    is_corrected = estimate.unexplained is not None
    left = (
        regression.mean_square(coefficients)
        if estimate.unexplained is None
        else estimate.unexplained
    )
    if own.errors and own.has_equation_error:
        combination = direction(own.slopes)
        found["stated_variance"] = float(combination @ own.errors.mean @ combination) * unit
        found["is_scatter_solved"] = own.scatter is not None
        found["is_uneven"] = bool(own.errors.is_per_row or own.errors.is_replicated or own.scatter)
    found["rsquared_within"] = "Only a model with absorb() has rsquared_within."
    if layout.is_swept:
        found["rsquared_within"] = float(1 - left / regression.within_variances[-1])
    return Answer(
        method=estimator.name,
        title=estimator.method.title,
        cov_type=choice.kind,
        use_t=use_t,
        names=layout.named(layout.coefficients),
        params=estimate.params,
        covariance=covariance,
        slopes=[j for j, variable in enumerate(layout.coefficients) if variable != ONES],
        constant=None if ONES in layout.error_free else regression.constant,
        nobs=estimate.regression.nobs,
        df_resid=estimate.regression.df_resid,
        df_model=layout.n_params - layout.partialled - regression.has_constant,
        scale=regression.residual_variance(coefficients) * unit,
        rsquared=float(1 - left / regression.total_squares[-1]),
        implied=found,
        statistics=dict(estimate.statistics),
        labels={
            "cov_type": choice.kind + ", adjusted" * choice.adjusted,
            "rsquared": "Corrected R-squared" if is_corrected else "R-squared",
            "mismeasured": "" if estimator.method.corrects or not names else " (not corrected)",
        },
        details=tuple(_details(estimate, found, covariance, choice)),
        notes=tuple(_notes(estimate, estimator, covariance, choice)),
        cautions=estimate.cautions,
        own_intervals=_own_intervals(estimate, choice),
    )


def _own_intervals(estimate: Estimate, choice: CovarianceChoice) -> Array | str | None:
    if estimate.intervals is None or estimate.intervals[0] != choice.kind:
        return None
    try:
        return estimate.intervals[1](0.05)
    except EIVError as error:
        return str(error)


def _or_reason(compute: Callable[[], Any]) -> Any:
    try:
        return compute()
    except NotAvailableError as error:
        return str(error)


def _details(
    estimate: Estimate, found: Mapping[str, Any], covariance: Covariance, choice: CovarianceChoice
) -> Iterator[tuple[str, str]]:
    yield from estimate.details
    shares, errors = found["reliability"], estimate.errors
    if shares and isinstance(shares, dict) and not (errors and errors.is_reliability):
        yield "Implied reliability", "; ".join(f"{n}: {r:.3f}" for n, r in shares.items())
    if isinstance(found["rsquared_within"], float):
        if shares and isinstance(shares, dict):
            within = zip(shares, implied.reliability(estimate, within=True), strict=True)
            yield "Within reliability", "; ".join(f"{n}: {r:.3f}" for n, r in within)
        yield "Within R-squared", f"{found['rsquared_within']:.3f}"
    if errors and estimate.has_equation_error and not estimate.scatter:
        yield "Equation variance", f"{found['equation_variance']:.4g}"
    if covariance.clusters:
        yield (
            "Clusters",
            " and ".join(map(str, covariance.clusters)) + f" ({UNIT})" * (UNIT in choice.groups),
        )
    if covariance.df:
        yield (
            "Df of t tests",
            str(
                min(
                    covariance.df,
                    estimate.regression.df_resid,
                    *(count - 1 for count in covariance.clusters),
                )
            ),
        )
    if choice.kind == "HAC":
        yield "Lags", f"{choice.lags(estimate.regression.nobs)} (Bartlett kernel)"
    if choice.kind == "bootstrap":
        yield "Bootstrap", f"{choice.reps} draws, seed {choice.seed}, percentile intervals"


def _notes(
    estimate: Estimate, estimator: Estimator, covariance: Covariance, choice: CovarianceChoice
) -> Iterator[str]:
    layout = (estimate.on_sample or estimate).regression.layout
    yield from estimate.notes
    yield f"Assumes {estimate.assumptions}."
    if not (layout.mismeasured or layout.validated) and estimator.method.corrects:
        yield "No regressor is mismeasured, so these are the OLS estimates."
    if (layout.instruments or layout.lewbel) and not estimator.method.uses_outside:
        yield "This method does not use the outside instruments."
    if choice.kind not in MODEL_BASED and estimator.options.get("absolute_errors"):
        yield f"cov_type={choice.kind!r} follows the residuals, and not the errors' absolute size."
    if choice.kind == "linearized":
        yield (
            "Linearized standard errors are York's and ODRPACK's. They are too small unless the "
            "errors are slight next to the spread of the data; cov_type='nonrobust' corrects that."
        )
    if not estimate.regression.rows.has_rows:
        yield "Fitted from a covariance table; the standard errors assume normal variables."
    if covariance.clusters and min(covariance.clusters) < _FEW_CLUSTERS:
        yield f"With fewer than {_FEW_CLUSTERS} clusters, standard errors tend to be too small."
