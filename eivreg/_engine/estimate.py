"""What an estimator returns: coefficients, each row's influence on them, and words."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeAlias, TypeVar

from eivreg._data.algebra.coordinates import Coordinates
from eivreg._data.algebra.predictor import Predictor
from eivreg._data.algebra.regression import Regression
from eivreg._data.rows.blocks import Block, Scorer
from eivreg._data.rows.tally import Tally
from eivreg._engine.parts import LeaveOut, Linear, Moments, OwnCovariance
from eivreg._errors.expansion import ErrorProneVariables
from eivreg._exceptions import NotAvailableError
from eivreg._types import Array

T = TypeVar("T")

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
class Estimate:
    """Every estimate has the first four fields. The others are for the methods that need them."""

    coordinates: Coordinates
    # In those coordinates.
    coefficients: Array
    # The inverse Jacobian times a row's score. Its mean is the estimation error, to first order.
    # Applying the Jacobian before summing squares keeps the digits in ill-conditioned designs.
    influence: Scorer
    words: Words

    linear: Linear | None = None
    moments: Moments | None = None
    own_covariance: OwnCovariance = field(default_factory=OwnCovariance)
    leave_out: LeaveOut = field(default_factory=LeaveOut)
    # The values of the members that the method declares.
    statistics: Mapping[str, Any] = field(default_factory=dict)
    # What the estimator found on its way and a check would need, each of a class of its own.
    evidence: tuple[object, ...] = ()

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
        if isinstance(self.coordinates, Predictor):
            return self.coordinates.regression
        if not isinstance(self.coordinates, Regression):
            raise NotAvailableError("This needs a linear regression, and the fit is not one.")
        return self.coordinates

    @property
    def described(self) -> ErrorProneVariables | None:
        """The variables whose errors the user described, which terms may be built from."""
        linear = self.linear
        if linear is None or linear.errors is None:
            return self.found(ErrorProneVariables)
        return self.found(ErrorProneVariables) or ErrorProneVariables(
            linear.regression, linear.errors
        )

    def saying(self, **words: Any) -> "Estimate":
        """The same estimate with some of its words replaced."""
        return replace(self, words=replace(self.words, **words))

    def at(self, coefficients: Array) -> "Estimate":
        """The same estimate with other coefficients."""
        moved, linear = replace(self, coefficients=coefficients), self.linear
        if linear is None:
            return moved
        if linear.regression is not self.coordinates:
            coefficients = linear.regression.working(moved.params)
        return replace(moved, linear=replace(linear, coefficients=coefficients))

    def found(self, kind: type[T]) -> T | None:
        """The evidence of this class, if there is any."""
        for each in self.evidence:
            if isinstance(each, kind):
                return each
        return None
