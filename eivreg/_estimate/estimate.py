"""What an estimator returns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol, TypeAlias

import numpy as np

from eivreg._algebra.regression import Regression
from eivreg._instruments.conditions import Conditions
from eivreg._instruments.system import InstrumentSystem
from eivreg._rows.blocks import Block, Scorer
from eivreg._rows.check import Check
from eivreg._rows.dependence import Dependence
from eivreg._rows.tally import Tally
from eivreg._statistic import Statistic
from eivreg._types import Array, Indices

Details: TypeAlias = tuple[tuple[str, str], ...]


@dataclass(frozen=True)
class FromSums:
    """Resampled fits from sums that are taken once for each row or cluster."""

    terms: Scorer
    size: int
    # From the sums, how often each draw has each unit, and the draws' rows: the user's
    # coefficients, or NaN for a draw that needs a fit of its own.
    params: Callable[[Array, Array, Array], Array]


class StatedErrors(Protocol):
    """The error covariance of [X, y] that the user described, in working units."""

    @property
    def mean(self) -> Array: ...

    @property
    def constant(self) -> Array:
        """The entries that are the same in every row."""

    @property
    def scale(self) -> float:
        """The factor by which the data say that the covariance must be multiplied."""

    @property
    def is_per_row(self) -> bool: ...

    @property
    def is_replicated(self) -> bool: ...

    @property
    def is_reliability(self) -> bool: ...

    def varying(self, block: Block) -> list[tuple[int, int, Array]]:
        """The entries that differ by row, each with its position."""

    def times(self, vector: Array, varying: list[tuple[int, int, Array]]) -> Array:
        """Each row's covariance times a vector."""


@dataclass(frozen=True)
class Estimate:
    """Working coefficients, and all that covariances and diagnostics need to know of them."""

    regression: Regression
    coefficients: Array
    # The inverse Jacobian times a row's score. Its mean is the estimation error, to first order.
    # Applying the Jacobian before summing squares keeps the digits in ill-conditioned designs.
    influence: Scorer | None
    # Covariances that rest on a model of the errors, or else the reason that one is not valid.
    model_based: Mapping[str, Callable[[], Array] | str]
    assumptions: str
    details: Details = ()
    notes: tuple[str, ...] = ()
    # Notes that are also raised as warnings.
    warnings: tuple[str, ...] = ()
    # Short forms of notes that a comparison table must repeat.
    cautions: tuple[str, ...] = ()
    # The values of the members that the method declares, and its own tests.
    statistics: Mapping[str, Any] = field(default_factory=dict)
    tests: tuple[Statistic, ...] = ()
    # The checks of assumptions that only this method makes.
    checks: tuple[Callable[[], Tally[Check]], ...] = ()
    # The mean square of y that the true regressors leave, if the method estimates it.
    unexplained: float | None = None
    is_consistent: bool = True
    has_equation_error: bool = True
    instruments: InstrumentSystem | None = None
    conditions: Conditions | None = None
    # The coefficients at which GMM weights were formed, if not the final ones.
    weighted_at: Array | None = None
    errors: StatedErrors | None = None
    # Whether the errors' size came from replicates, if `errors` no longer shows it.
    used_replicates: bool = False
    # Why the residuals do not reveal the size of the errors, if they do not.
    implies_no_errors: str = ""
    # The same coefficients on the sample's own rows, for a method that fits other rows.
    on_sample: "Estimate | None" = None
    # The equation's variance, in the user's units, at which the chi-squared sum meets each target.
    scatter: Callable[[Array], Array] | None = None
    # The user's coefficients, if a round trip through working units would blur them.
    exact_params: Array | None = None
    # A kind of covariance under which the method has intervals of its own, given alpha.
    intervals: tuple[str, Callable[[float], Array]] | None = None
    # Further rows for the summary, given what computes the covariance of the working slopes.
    figures: Callable[[Dependence, Callable[[], Array]], Tally[Details]] | None = None
    # The multiple of the errors' covariance that the regression's moments hold, if it is not 1.
    error_share: float | None = None
    # The regressors that set a row's leverage, by default [W, X]: variables of the regression, or
    # else what computes them and their mean cross-products.
    effective: Array | Callable[[], tuple[Scorer, Array]] | None = None
    # Whether the estimate depends on weights that a few rows can rule, which no leverage shows.
    is_reweighted: bool = False
    # For a method of several stages: its own scores with each row, or each cluster under this key,
    # left out.
    left_out: Callable[[str | None], Scorer] | None = None
    # The degrees of freedom of its covariance, if they are fewer than the rows suggest.
    df: int | None = None
    # A root of the covariance that outside estimates add, with one column for each.
    outside: Callable[[], Array] | None = None
    # The slopes without some rows, if that is quicker than a new fit; it may return None.
    slopes_without: Callable[[Indices], Array | None] | None = None

    @property
    def scores(self) -> Scorer:
        assert self.influence is not None
        return self.influence

    @property
    def params(self) -> Array:
        exact = self.exact_params
        return self.regression.params(self.coefficients) if exact is None else exact

    @cached_property
    def implied_errors(self) -> Array:
        """The covariance of uncorrelated errors in [X, y] under which the slopes are right."""
        regression = self.regression
        leak = regression.inner(regression.centred[:, :-1], regression.residual(self.coefficients))
        return np.diag(np.append(-leak / self.slopes, 0)) / (self.error_share or 1)

    @property
    def slopes(self) -> Array:
        return self.coefficients[self.regression.n_free :]
