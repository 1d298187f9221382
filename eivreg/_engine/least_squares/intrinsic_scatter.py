"""The intrinsic scatter: the variance s^2 of the equation's error, beside stated errors.

With m the variance that the stated errors give a row's residual e, the sum of e^2 / (s^2 + m) is
chi-squared on the residual degrees of freedom. Solving it for s^2 at that number gives the
estimate, and at the distribution's quantiles an interval.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import TypeAlias

import numpy as np

from eivreg._data.algebra.regression import direction
from eivreg._data.rows.blocks import Block
from eivreg._engine.estimate import Linear
from eivreg._types import Array

_MAX_STEPS = 100
# A mixture that stands for the uncertainty of s^2: the possible variances of a new observation, the
# factor on the variance of its mean that goes with each, and their weights.
UncertainScatter: TypeAlias = tuple[Array, Array, Array]


def sums(squares: Array, stated: Array, variances: Array) -> Array:
    """For each candidate s^2, the chi-squared sum and minus its derivative in s^2."""
    inverse = 1 / np.maximum(variances[:, None] + stated, 1e-100)
    return np.stack([inverse @ squares, (inverse * inverse) @ squares])


def solve(evaluate: Callable[[Array], Array], targets: Array) -> Array:
    """The s^2 at which the chi-squared sum meets each target, or 0 if it is below it already.

    The sum's reciprocal is concave and nearly linear, so Newton's steps on it rise to the root.
    """
    variances = np.zeros(len(targets))
    for _ in range(_MAX_STEPS):
        totals, slopes = evaluate(variances)
        steps = np.maximum(totals / targets - 1, 0) * totals / np.maximum(slopes, 1e-300)
        variances = variances + steps
        if (steps <= 1e-12 * variances).all():
            break
    return variances


def from_rows(linear: Linear, targets: Array) -> Array:
    """The s^2 at which a fit's chi-squared sum meets each target, in the user's units."""
    if linear.scatter is not None:
        return linear.scatter(targets)
    regression, known = linear.regression, linear.errors
    assert known is not None
    combination = direction(linear.slopes)
    residuals = regression.scorer(regression.residual(linear.coefficients)[:, None])

    def part(variances: Array, block: Block) -> Array:
        stated = combination @ known.times(combination, known.varying(block))
        squares = block.weighted(np.square(residuals(block)[0]))
        return sums(squares, np.broadcast_to(stated, block.size), variances)

    targets = targets * linear.left_by_weights
    found = solve(lambda at: regression.rows.sum(lambda block: part(at, block)), targets)
    return found * regression.units[-1] ** 2


def effective_df(df: float, count: float, squares: float, fourths: float) -> float:
    """The degrees of freedom of s^2, from sums of powers of the standardised residuals.

    The samples whose variance is too low are those that show least of the tails, so the excess
    kurtosis counts twice.
    """
    excess = count * fourths / squares**2 - 3 if squares else 0.0
    return df / (1 + max(excess, 0))


def df_from_rows(linear: Linear, variance: float) -> float:
    """`effective_df` for a fit whose s^2 is `variance`, in the user's units."""
    regression, known, combination = linear.regression, linear.errors, direction(linear.slopes)
    assert known is not None
    residuals = regression.scorer(regression.residual(linear.coefficients)[:, None])

    def moments(block: Block) -> Array:
        stated = combination @ known.times(combination, known.varying(block))
        total = np.maximum(stated + variance / regression.units[-1] ** 2, 1e-100)
        squares = block.weighted(np.square(residuals(block)[0]) / total)
        return np.array([squares.sum(), squares @ squares])

    return effective_df(regression.df_resid, regression.nobs, *regression.rows.sum(moments))


def interval_targets(df: int, effective: float, alpha: float) -> Array:
    """The targets that give an interval for s^2, if the sum has mean `df` and `effective` df."""
    return quantiles(effective, np.array([alpha / 2, 1 - alpha / 2])) * df / effective


def quantiles(df: float, shares: Array) -> Array:
    """The values that chi-squared exceeds with these probabilities."""
    from scipy import special

    return special.chdtri(df, shares)


@lru_cache
def nodes() -> tuple[Array, Array]:
    """Probabilities and weights for averaging over the chi-squared distribution."""
    from scipy import special

    points, weights = np.polynomial.hermite_e.hermegauss(24)
    is_used = weights > 1e-9
    return special.ndtr(points[is_used]), weights[is_used] / weights[is_used].sum()


def mixture_quantile(variances: Array, weights: Array, alpha: float) -> Array:
    """The half-width that holds 1 - alpha of a mixture of normals, for each row of `variances`."""
    from scipy import special

    sds = np.sqrt(np.maximum(variances, 1e-300))
    low, high = (-special.ndtri(alpha / 2) * ends(sds, axis=1) for ends in (np.min, np.max))
    for _ in range(45):
        middle = (low + high) / 2
        is_short = special.ndtr(-middle[:, None] / sds) @ weights > alpha / 2
        low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    return high
