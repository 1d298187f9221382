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
# Takes linear combinations of the user's coefficients, and returns their covariance in the fit.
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
    # Further rows of the summary, which need the covariance or a pass over the rows.
    later_details: Callable[[CovarianceOf], Tally[Details]] | None = None
    # Replaces the method's title, where the method chose between estimators.
    title: str = ""


@dataclass(frozen=True)
class Linear:
    """The fitted linear equation on the sample's own rows, and what it takes the errors to be.

    Residuals, R-squared, reliabilities, true values and predictions come from this.
    """

    regression: Regression
    coefficients: Array
    # The errors that the user described. If there are none, the residuals imply their size.
    errors: KnownErrors | None = None
    is_consistent: bool = True
    has_equation_error: bool = True
    # Why the residuals do not reveal the size of the errors, if they do not.
    implies_no_errors: str = ""
    # Whether to allow for the share of each row's error that the controls absorb, which is its
    # leverage. By default this is done when there are many controls.
    by_leverage: bool | None = None
    # The mean square of y that the true regressors leave unexplained, if the method estimates it.
    unexplained: float | None = None
    # Takes target values of the chi-squared sum of the residuals, and returns the variance of the
    # equation's error at which the sum meets each, in the user's units.
    scatter: Callable[[Array], Array] | None = None
    # The degrees of freedom of that variance, if the method knows them.
    scatter_df: float | None = None
    # The coefficient of variation of a reading of y, if it has one that `errors` does not hold.
    response_cv: float = 0.0
    # For a misclassified y, the intercept and slope that turn it into its unbiased surrogate.
    response_line: tuple[float, float] | None = None

    @property
    def slopes(self) -> Array:
        return self.coefficients[self.regression.n_controls :]

    @cached_property
    def error_share(self) -> float:
        """The share of the errors' covariance that is left in the regression's second moments."""
        return partialling.share_in_sums(self.regression) if self.by_leverage else 1.0

    @property
    def left_by_weights(self) -> float:
        """The expected weighted sum of squared residuals, as a multiple of the unweighted one."""
        if not self.by_leverage:
            return 1.0
        return self.error_share / partialling.unweighted_share(self.regression)


@dataclass(frozen=True)
class OwnCovariance:
    """What a method knows about its uncertainty beyond the influence function."""

    # By cov_type, a function that gives the model-based covariance, or why it is invalid.
    formulas: Mapping[str, Callable[[], Array] | str] = field(default_factory=dict)
    # Gives a square root of the covariance that external estimates add, with a column for each.
    external: Callable[[], Array] | None = None
    # The degrees of freedom, if they are fewer than the rows suggest.
    df: int | None = None
    # Takes the variances of the user's coefficients, and returns the degrees of freedom of each.
    dfs: Callable[[Array], Array] | None = None
    # A cov_type under which the method has intervals of its own, and their function of alpha.
    intervals: tuple[str, Callable[[float], Array]] | None = None


@dataclass(frozen=True)
class LeaveOut:
    """How the estimate moves when a row or a cluster is left out, for HC3."""

    # The effective regressors, which set a row's leverage. Either a function that returns their
    # scorer and their mean cross-products, or variables of the regression. The default is [W, X].
    effective: Callable[[], tuple[Scorer, Array]] | Array | None = None
    # The most that a leverage may count for, if the method bounds it.
    max_leverage: float | None = None
    # For an estimator of several stages: gives its scores with each row left out, or each cluster
    # under the key that it is given.
    scores: Callable[[str | None], Scorer] | None = None
    # Each row's squared distance from the centre of the data. It is for GMM, whose weight matrix a
    # few outlying rows can dominate without having a high leverage.
    distances: Scorer | None = None
    # The orthonormal instruments behind that weight matrix, if there are any.
    in_weights: Scorer | None = None
    # Gives the slopes without some rows more quickly than a new fit, or None if it cannot.
    slopes_without: Callable[[Indices], Array | None] | None = None


@dataclass(frozen=True)
class Estimate:
    """Every estimate has the first four fields. The others are for the methods that need them.

    A family whose results need more defines a subclass.
    """

    coordinates: Coordinates
    # The working coefficients, in those coordinates.
    coefficients: Array
    # The influence function: the inverse Jacobian times a row's score. Its mean is the estimation
    # error, to first order. Applying the Jacobian before summing squares keeps precision in
    # ill-conditioned designs.
    influence: Scorer
    words: Words

    linear: Linear | None = None

    own_covariance: OwnCovariance = field(default_factory=OwnCovariance)
    leave_out: LeaveOut = field(default_factory=LeaveOut)
    # The values of the results' attributes that `Method.statistics` declares.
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
        """A cache for this estimate's leverages, which HC3 and several checks share."""
        return {}

    @property
    def params(self) -> Array:
        return self.coordinates.params(self.coefficients)

    @property
    def slopes(self) -> Array:
        return self.coefficients[self.coordinates.n_controls :]

    @property
    def regression(self) -> Regression:
        """The linear regression behind the coordinates. A non-linear model has one too."""
        return self.coordinates.least_squares

    @property
    def described(self) -> ErrorProneVariables | None:
        """The variables whose errors the user described, with those errors.

        They are usually the mismeasured regressors, but a term such as a square is built from one.
        """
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
