"""What a fit found, as plain data. Nothing here needs the rows."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd

from eivreg._algebra.coordinates import Coordinates
from eivreg._effects.sweeping import UNIT
from eivreg._estimate.estimate import Estimate
from eivreg._exceptions import EIVError, NotAvailableError
from eivreg._fit.linear_figures import LinearFigures
from eivreg._fit.request import Estimator
from eivreg._inference import hypotheses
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
    linear: LinearFigures | None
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
        return self.covariance.df_tests(self.df_resid)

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

    @property
    def of_linear(self) -> LinearFigures:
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
    coordinates, linear, words = estimate.coordinates, estimate.linear, estimate.words
    slopes = list(range(coordinates.has_intercept, len(coordinates.names)))
    figures, constant, df_model, details = None, None, len(slopes), words.details
    labels = {
        "cov_type": f"{choice.kind}, adjusted" if choice.adjusted else choice.kind,
        "mismeasured": "",
    }
    if not estimator.method.corrects and coordinates.slope_names:
        labels["mismeasured"] = " (not corrected)"
    if linear:
        regression, layout = linear.regression, linear.regression.layout
        figures = LinearFigures.of(linear)
        details += tuple(figures.details(linear))
        constant = None if ONES in layout.error_free else regression.constant
        df_model = layout.n_params - layout.partialled - regression.has_constant
        labels["rsquared"] = "R-squared" if linear.unexplained is None else "Corrected R-squared"
    return Answer(
        method=estimator.name,
        title=estimator.method.title,
        cov_type=choice.kind,
        use_t=use_t,
        names=coordinates.names,
        params=estimate.params,
        covariance=covariance,
        slopes=slopes,
        constant=constant,
        nobs=coordinates.nobs,
        df_resid=coordinates.df_resid,
        df_model=df_model,
        linear=figures,
        statistics=dict(estimate.statistics),
        labels=labels,
        details=(*details, *_of_covariance(coordinates, covariance, choice)),
        notes=tuple(_notes(estimate, estimator, covariance, choice)),
        cautions=words.cautions,
        own_intervals=_own_intervals(estimate, choice),
    )


def _own_intervals(estimate: Estimate, choice: CovarianceChoice) -> Array | str | None:
    own = estimate.own_covariance.intervals
    if own is None or own[0] != choice.kind:
        return None
    try:
        return own[1](0.05)
    except EIVError as error:
        return str(error)


def _of_covariance(
    coordinates: Coordinates, covariance: Covariance, choice: CovarianceChoice
) -> Iterator[tuple[str, str]]:
    if covariance.clusters:
        counts = " and ".join(map(str, covariance.clusters))
        yield "Clusters", f"{counts} ({UNIT})" if UNIT in choice.groups else counts
    if covariance.df:
        yield "Df of t tests", str(covariance.df_tests(coordinates.df_resid))
    if choice.kind == "HAC":
        yield "Lags", f"{choice.lags(coordinates.nobs)} (Bartlett kernel)"
    if choice.kind == "bootstrap":
        yield "Bootstrap", f"{choice.reps} draws, seed {choice.seed}, percentile intervals"


def _notes(
    estimate: Estimate, estimator: Estimator, covariance: Covariance, choice: CovarianceChoice
) -> Iterator[str]:
    yield from estimate.words.notes
    yield f"Assumes {estimate.words.assumptions}."
    if estimate.linear:
        layout = estimate.linear.regression.layout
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
    if not estimate.coordinates.rows.has_rows:
        yield "Fitted from a covariance table; the standard errors assume normal variables."
    if covariance.clusters and min(covariance.clusters) < _FEW_CLUSTERS:
        yield f"With fewer than {_FEW_CLUSTERS} clusters, standard errors tend to be too small."
