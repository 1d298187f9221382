"""The parts that only some estimates have."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

from eivreg._data.algebra import partialling
from eivreg._data.algebra.regression import Regression
from eivreg._data.rows.blocks import Scorer
from eivreg._errors.known_errors import KnownErrors
from eivreg._linear.instruments.conditions import Conditions
from eivreg._linear.instruments.system import InstrumentSystem
from eivreg._types import Array, Indices


@dataclass(frozen=True)
class Linear:
    """The fitted linear equation on the sample's own rows, and what it takes the errors to be.

    Residuals, R-squared, reliabilities, true values and predictions come from this.
    """

    regression: Regression
    coefficients: Array
    # The errors that the user described. Without them, the residuals imply their size.
    errors: KnownErrors | None = None
    is_consistent: bool = True
    has_equation_error: bool = True
    # Why the residuals do not reveal the size of the errors, if they do not.
    implies_no_errors: str = ""
    # Whether to allow for what the error-free columns take of the errors. By default, if the
    # problem is crowded.
    by_leverage: bool | None = None
    # The mean square of y that the true regressors leave, if the method estimates it.
    unexplained: float | None = None
    # The equation's variance, in the user's units, at which the chi-squared sum meets each target.
    scatter: Callable[[Array], Array] | None = None
    # The degrees of freedom of that variance, if the method knows them.
    scatter_df: float | None = None
    # The CV of a reading of y, if its error is in proportion to it and `errors` do not say so.
    response_cv: float = 0.0
    # If y is misclassified: the intercept and slope that turn it into the y of the regression.
    response_line: tuple[float, float] | None = None

    @property
    def slopes(self) -> Array:
        return self.coefficients[self.regression.n_controls :]

    @cached_property
    def error_share(self) -> float:
        """The multiple of the errors' covariance that the regression's moments hold."""
        return partialling.share_in_sums(self.regression) if self.by_leverage else 1.0

    @property
    def left_by_weights(self) -> float:
        """The multiple of `df_resid` that a weighted sum of squared residuals really has."""
        if not self.by_leverage:
            return 1.0
        return self.error_share / partialling.unweighted_share(self.regression)


@dataclass(frozen=True)
class Moments:
    """The conditions behind an estimate, on which the EV, J and identification tests rest."""

    conditions: Conditions
    instruments: InstrumentSystem | None = None
    # The coefficients at which GMM weights were formed, if not the final ones.
    weighted_at: Array | None = None


@dataclass(frozen=True)
class OwnCovariance:
    """What the influence alone does not tell about the uncertainty."""

    # By cov_type, those that rest on a model of the errors, or else the reason why one is invalid.
    formulas: Mapping[str, Callable[[], Array] | str] = field(default_factory=dict)
    # A root of the covariance that outside estimates add, with one column for each.
    external: Callable[[], Array] | None = None
    # The degrees of freedom, if they are fewer than the rows suggest.
    df: int | None = None
    # Those of each of the user's coefficients, given their variances, where they may be fewer yet.
    dfs: Callable[[Array], Array] | None = None
    # A cov_type under which the method has intervals of its own, given alpha.
    intervals: tuple[str, Callable[[float], Array]] | None = None


@dataclass(frozen=True)
class LeaveOut:
    """How the estimate moves when a row or a cluster is left out, for HC3."""

    # The regressors that set a row's leverage: what computes them and their mean cross-products.
    # For a linear regression they may be some of its variables, and by default they are [W, X].
    effective: Callable[[], tuple[Scorer, Array]] | Array | None = None
    # For a method of several stages: its own scores with each row, or each cluster under this key,
    # left out.
    scores: Callable[[str | None], Scorer] | None = None
    # For a method whose weights a few far rows can rule, which no leverage shows: each row's
    # squared distance from the centre.
    distances: Scorer | None = None
    # The slopes without some rows, if that is quicker than a new fit; it may return None.
    slopes_without: Callable[[Indices], Array | None] | None = None
