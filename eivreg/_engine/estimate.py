"""What an estimator returns: the coefficients, their influence function, and the words for them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Self, TypeAlias, TypeVar

from eivreg._data.algebra import partialling
from eivreg._data.algebra.coordinates import Coordinates
from eivreg._data.algebra.regression import Regression
from eivreg._data.rows.blocks import Block, Scorer
from eivreg._data.rows.tally import Tally
from eivreg._engine.checks.check import Check
from eivreg._errors.expansion import ErrorProneVariables
from eivreg._errors.known_errors import KnownErrors
from eivreg._exceptions import NotAvailableError
from eivreg._types import Array, Indices

E = TypeVar("E", bound="Estimate")

# Rows of the summary, each a label and its text.
Details: TypeAlias = tuple[tuple[str, str], ...]
# From combinations of the user's coefficients to their covariance in the fit.
CovarianceOf: TypeAlias = Callable[[Array], Array]


def no_influence(block: Block) -> Array:
    """Stands in for the influence function of an estimator that has none, such as a median."""
    raise NotAvailableError("This estimator has no influence function.")


@dataclass(frozen=True)
class Words:
    """What the summary says of an estimate."""

    # Completes the sentence "Assumes ...".
    assumptions: str
    details: Details = ()
    notes: tuple[str, ...] = ()
    # Notes that are also raised as warnings.
    warnings: tuple[str, ...] = ()
    # Short forms of notes that a comparison table must repeat.
    cautions: tuple[str, ...] = ()
    # Further details, which need the covariance or a pass over the rows.
    later_details: Callable[[CovarianceOf], Tally[Details]] | None = None
    # In place of the method's title, if it chose between estimators.
    title: str = ""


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
    # The most that a leverage may count for, if the method bounds it.
    max_leverage: float | None = None
    # For a method of several stages: its own scores with each row, or each cluster under this key,
    # left out.
    scores: Callable[[str | None], Scorer] | None = None
    # For a method whose weights a few far rows can rule, which no leverage shows: each row's
    # squared distance from the centre.
    distances: Scorer | None = None
    # The orthonormal variables that those weights are made of, if there are such.
    in_weights: Scorer | None = None
    # The slopes without some rows, if that is quicker than a new fit; it may return None.
    slopes_without: Callable[[Indices], Array | None] | None = None


@dataclass(frozen=True)
class Estimate:
    """Every estimate has the first four fields. The others are for the methods that need them.

    A family whose results need more defines a subclass.
    """

    coordinates: Coordinates
    # In those coordinates.
    coefficients: Array
    # The inverse Jacobian times a row's score. Its mean is the estimation error, to first order.
    # Applying the Jacobian before summing squares keeps the digits in ill-conditioned designs.
    influence: Scorer
    words: Words

    linear: Linear | None = None

    own_covariance: OwnCovariance = field(default_factory=OwnCovariance)
    leave_out: LeaveOut = field(default_factory=LeaveOut)
    # The values of the members that the method declares.
    statistics: Mapping[str, Any] = field(default_factory=dict)
    # The checks that this method attaches, each with the data that it needs.
    checks: tuple[Check, ...] = ()
    # The variables whose errors were described, where those are not the regressors of `linear`.
    error_prone: ErrorProneVariables | None = None

    @staticmethod
    def of_draw(coordinates: Coordinates, coefficients: Array) -> "Estimate":
        """The coefficients alone, which is all that a bootstrap or jackknife draw needs."""
        return Estimate(coordinates, coefficients, no_influence, Words(""))

    @cached_property
    def derived(self) -> dict[object, Any]:
        """What has been made of this estimate, for several checks to share."""
        return {}

    @property
    def params(self) -> Array:
        return self.coordinates.params(self.coefficients)

    @property
    def slopes(self) -> Array:
        return self.coefficients[self.coordinates.n_controls :]

    @property
    def regression(self) -> Regression:
        """The coordinates, or least squares on the same rows if they are a linear predictor's."""
        return self.coordinates.least_squares

    @property
    def described(self) -> ErrorProneVariables | None:
        """The variables whose errors the user described, which terms may be built from."""
        if self.error_prone or self.linear is None or self.linear.errors is None:
            return self.error_prone
        return ErrorProneVariables(self.linear.regression, self.linear.errors)

    def saying(self, **words: Any) -> Self:
        """The same estimate with some of its words replaced."""
        return replace(self, words=replace(self.words, **words))

    def checking(self, *checks: Check) -> Self:
        """The same estimate with these checks attached too."""
        return replace(self, checks=(*self.checks, *checks))

    def extended(self, subclass: type[E], **added: Any) -> E:
        """The same estimate as an instance of a subclass, with the fields that this adds."""
        own = {each.name: getattr(self, each.name) for each in fields(Estimate)}
        return subclass(**own, **added)

    def at(self, coefficients: Array) -> Self:
        """The same estimate with other coefficients."""
        moved, linear = replace(self, coefficients=coefficients), self.linear
        if linear is None:
            return moved
        if linear.regression is not self.coordinates:
            coefficients = linear.regression.working(moved.params)
        return replace(moved, linear=replace(linear, coefficients=coefficients))
