"""The figures that only a linear fit has: R-squared, and what it implies about the errors."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

from eivreg._data.algebra.regression import direction
from eivreg._engine.estimate import Linear
from eivreg._engine.least_squares import implied
from eivreg._engine.least_squares.scatter import UncertainScatter
from eivreg._exceptions import NotAvailableError

T = TypeVar("T")


@dataclass(frozen=True)
class LinearStatistics:
    """In the user's units. Text in place of a figure is the reason why there is none."""

    scale: float
    rsquared: float
    rsquared_within: float | str
    reliability: dict[str, float] | str
    equation_variance: float | str
    scatter_about_truth: float | str
    # The variance that stated errors give a residual, if the equation has an error beside them.
    stated_variance: float | None = None
    # Whether the method solved for the scatter, and whether solving for it needs the rows.
    is_scatter_solved: bool = False
    is_uneven: bool = False
    # The multiple of df_resid that a weighted sum of squared residuals really has.
    left_by_weights: float = 1.0
    response_line: tuple[float, float] | None = None
    # The degrees of freedom of the equation's variance, once they are known.
    scatter_df: float | None = None
    # The CV of a new reading of y, if its error is in proportion to it.
    response_cv: float = 0.0
    # What the variance of a single reading of y has beyond that of a mean of replicates.
    averaged_out: float = 0.0
    # What predictions need of the rows, in results that were stored without them.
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


def required(figure: T | str) -> T:
    if isinstance(figure, str):
        raise NotAvailableError(figure)
    return figure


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
