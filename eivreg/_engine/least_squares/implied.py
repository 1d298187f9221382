"""What a fitted linear equation states or implies about the errors, and its R-squared."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from eivreg._data.algebra import partialling
from eivreg._data.algebra.regression import direction
from eivreg._data.effects.demeaning import before_demeaning
from eivreg._data.rows.blocks import Block
from eivreg._engine.estimate import Linear
from eivreg._engine.least_squares import implied
from eivreg._engine.least_squares.intrinsic_scatter import UncertainScatter
from eivreg._exceptions import NotAvailableError
from eivreg._types import Array

T = TypeVar("T")


def error_covariance(linear: Linear, wanted: str) -> Array:
    """The mean covariance of the measurement errors of [X, y], in working units.

    Where none was stated, uncorrelated errors imply Var(V_j) = -mean(x_j * residual) / beta_j.
    """
    if linear.errors is not None:
        return linear.errors.scale * linear.errors.mean
    if linear.implies_no_errors:
        raise NotAvailableError(f"{wanted} is not available, since {linear.implies_no_errors}.")
    if not linear.is_consistent or not linear.slopes.all():
        raise NotAvailableError(
            f"{wanted} needs slopes that are consistent and not zero, and this fit does not "
            "correct for measurement error. Use a method that does, such as 'fuller'."
        )
    regression = linear.regression
    residual_covariance = regression.inner(
        regression.centred[:, :-1], regression.residual(linear.coefficients)
    )
    return np.diag(np.append(-residual_covariance / linear.slopes, 0)) / linear.error_share


def reliability(linear: Linear, within: bool = False) -> Array:
    errors = error_covariance(linear, "The reliability").diagonal()
    if within:
        left = partialling.share_within(linear.regression)
        return (1 - errors * left / linear.regression.within_variances)[:-1]
    return (1 - errors / linear.regression.variances)[:-1]


def equation_variance(linear: Linear) -> float:
    """The variance of the equation's error in working units: s^2 - a'Omega a (Davidson 1975)."""
    if not linear.has_equation_error:
        return 0.0
    if linear.scatter is not None:
        regression = linear.regression
        return float(
            linear.scatter(np.array([regression.df_resid], float))[0] / regression.units[-1] ** 2
        )
    combination = direction(linear.slopes)
    from_errors = combination @ error_covariance(linear, "The equation's variance") @ combination
    whole = linear.regression.residual_variance(linear.coefficients) / linear.left_by_weights
    return whole - float(from_errors)


def scatter_about_truth(linear: Linear) -> float:
    """The variance of an observed y given the true regressors, in working units."""
    if not linear.is_consistent:
        return linear.regression.residual_variance(linear.coefficients)
    if linear.scatter is not None and linear.errors is None:
        return equation_variance(linear)
    of_response = error_covariance(linear, "A prediction interval")[-1, -1]
    return max(equation_variance(linear), 0.0) + float(of_response)


def true_values(linear: Linear) -> Array:
    """The estimated true regressors, x - Omega a (a'x) / Var(a'x) (Davidson 1975, eq. 1.14)."""
    regression, known = linear.regression, linear.errors
    rows = regression.rows.in_memory("true_values()")
    combination, residual = direction(linear.slopes), regression.residual(linear.coefficients)
    mean_pull = error_covariance(linear, "true_values()") @ combination
    # The part of a residual's variance that is not measurement error.
    rest = regression.mean_square(linear.coefficients) / linear.error_share
    rest -= float(combination @ mean_pull)
    rest = rest if linear.has_equation_error else 0.0
    differs = known and (known.is_per_row or (known.is_replicated and rest))

    def errors(block: Block) -> Array:
        pull: Array = mean_pull[:, None]
        extra = rest
        if known and differs:
            pull, extra = known.times(combination, known.varying(block)), max(rest, 0)
        variance, values = combination @ pull + extra, residual @ regression.features(block)
        return pull[:-1] * np.divide(values, variance, out=np.zeros(block.size), where=variance > 0)

    observed = (
        before_demeaning(rows)
        .raw()
        .collect(lambda block: block.values()[list(regression.layout.mismeasured)])
    )
    return observed - rows.collect(errors) * regression.units[:-1, None]


@dataclass(frozen=True)
class LinearStatistics:
    """The statistics of a linear fit, in the user's units.

    Text in place of a number is the reason why the fit has none. Stored results hold these fields
    by name, so they cannot be renamed without a new format.
    """

    scale: float
    rsquared: float
    rsquared_within: float | str
    reliability: dict[str, float] | str
    equation_variance: float | str
    scatter_about_truth: float | str
    # The variance that the stated errors give a residual, if the equation has an error of its own.
    stated_variance: float | None = None
    # Whether the method solved for the intrinsic scatter itself.
    is_scatter_solved: bool = False
    # Whether the stated errors make the residuals heteroskedastic. The scatter then needs rows.
    is_uneven: bool = False
    # The expected weighted sum of squared residuals, as a multiple of the unweighted one.
    left_by_weights: float = 1.0
    response_line: tuple[float, float] | None = None
    # The degrees of freedom of the equation's variance, once they are known.
    scatter_df: float | None = None
    # The coefficient of variation of a new reading of y, if its error is proportional.
    response_cv: float = 0.0
    # By how much the error variance of a single reading of y exceeds that of a mean of replicates.
    averaged_out: float = 0.0
    # What prediction intervals need of the rows, for results that were stored without them.
    uncertainty: UncertainScatter | None = None

    @classmethod
    def of(cls, linear: Linear) -> "LinearStatistics":
        regression, errors, left = linear.regression, linear.errors, linear.unexplained
        unit = float(regression.units[-1]) ** 2
        if left is None:
            left = regression.mean_square(linear.coefficients)
        within: float | str = "Only a model with absorb() has rsquared_within."
        if regression.is_demeaned:
            within = float(1 - left / regression.within_variances[-1])
        stated, is_solved = None, linear.scatter is not None
        if errors and linear.has_equation_error:
            combination = direction(linear.slopes)
            stated = float(combination @ errors.mean @ combination) * unit
        stated_cv = errors.description.variation.get(len(linear.slopes), 0.0) if errors else 0.0
        return cls(
            scale=regression.residual_variance(linear.coefficients) * unit,
            rsquared=float(1 - left / regression.total_squares[-1]),
            rsquared_within=within,
            reliability=_or_reason(lambda: _reliabilities(linear)),
            equation_variance=_or_reason(lambda: implied.equation_variance(linear) * unit),
            scatter_about_truth=_or_reason(lambda: implied.scatter_about_truth(linear) * unit),
            stated_variance=stated,
            is_scatter_solved=stated is not None and is_solved,
            is_uneven=errors is not None
            and (errors.is_per_row or errors.is_replicated or is_solved),
            left_by_weights=linear.left_by_weights,
            response_line=linear.response_line,
            scatter_df=linear.scatter_df,
            response_cv=linear.response_cv or stated_cv,
            averaged_out=_averaged_out(linear) * unit,
        )

    def details(self, linear: Linear) -> Iterator[tuple[str, str]]:
        shares = self.reliability if isinstance(self.reliability, dict) else {}
        if shares and not (linear.errors and linear.errors.is_reliability):
            yield "Implied reliability", _listed(shares)
        if not isinstance(self.rsquared_within, str):
            if shares:
                yield "Within reliability", _listed(_reliabilities(linear, within=True))
            yield "Within R-squared", f"{self.rsquared_within:.3f}"
        if self.stated_variance is not None and not self.is_scatter_solved:
            yield "Equation variance", f"{self.equation_variance:.4g}"


def _averaged_out(linear: Linear) -> float:
    replicates, last = linear.errors and linear.errors.replicates, len(linear.slopes)
    pooled = replicates.pooled.get((last, last)) if replicates else None
    return float(pooled.covariance - pooled.mean) if pooled else 0.0


def required(value: T | str) -> T:
    if isinstance(value, str):
        raise NotAvailableError(value)
    return value


def _or_reason(compute: Callable[[], T]) -> T | str:
    try:
        return compute()
    except NotAvailableError as error:
        return str(error)


def _reliabilities(linear: Linear, within: bool = False) -> dict[str, float]:
    shares = implied.reliability(linear, within).tolist()
    return dict(zip(linear.regression.slope_names, shares, strict=True))


def _listed(shares: dict[str, float]) -> str:
    return "; ".join(f"{name}: {share:.3f}" for name, share in shares.items())
