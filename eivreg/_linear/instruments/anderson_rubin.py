"""A confidence set for one slope that stays valid when identification is weak."""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from eivreg._data.algebra.regression import direction
from eivreg._data.rows.dependence import Dependence, Meat, whitener
from eivreg._exceptions import EIVError, SpecificationError
from eivreg._linear.instruments.conditions import Conditions
from eivreg._statistic import Statistic
from eivreg._types import Array


@dataclass(frozen=True)
class ConfidenceSet:
    """A union of closed intervals. It supports ``value in confidence_set``.

    Attributes
    ----------
    intervals : tuple of (float, float)
        Disjoint and in increasing order. An end may be infinite, and there may be none.
    alpha : float
        One minus the confidence level.
    name : str
        The regressor whose slope the set is for.
    note : str
        A caution, if the set is narrow or empty because the instruments nearly fail the J test.
    """

    __module__ = "eivreg"

    intervals: tuple[tuple[float, float], ...]
    alpha: float
    name: str
    note: str = ""

    def __contains__(self, value: float) -> bool:
        return any(low <= value <= high for low, high in self.intervals)

    @property
    def is_empty(self) -> bool:
        """Whether every slope is rejected, which speaks against the instruments."""
        return not self.intervals

    @property
    def is_bounded(self) -> bool:
        """Whether every end is finite. If not, the data barely identify the slope."""
        return all(math.isfinite(end) for interval in self.intervals for end in interval)

    def __str__(self) -> str:
        pieces = " or ".join(f"[{low:.6g}, {high:.6g}]" for low, high in self.intervals)
        return (
            f"{100 * (1 - self.alpha):g}% Anderson-Rubin set for {self.name}: {pieces or 'empty'}"
            + (f"\n{self.note}" if self.note else "")
        )


def with_caution(found: ConfidenceSet, overid: object) -> ConfidenceSet:
    """Add a note if the set is narrow only because J, the statistic's minimum, is large."""
    if (
        not isinstance(overid, Statistic)
        or overid.pvalue >= 2 * found.alpha
        or not found.is_bounded
    ):
        return found
    note = (
        f"The set is {'empty' if found.is_empty else 'narrow'} because the instruments disagree "
        f"(J test p = {overid.pvalue:.2g}), not because the slope is known precisely."
    )
    return replace(found, note=note)


def anderson_rubin(conditions: Conditions, dependence: Dependence, alpha: float) -> ConfidenceSet:
    """All b with n g(b)' S(b)^-1 g(b) below the chi-squared critical value, found exactly."""
    from scipy import linalg, special

    regression, count = conditions.regression, len(conditions.means)
    if regression.n_mismeasured != 1:
        raise SpecificationError(
            f"The Anderson-Rubin set is for one mismeasured regressor, and this fit has "
            f"{regression.n_mismeasured}. Move the others into exog() if they are exact."
        )
    if regression.is_exact:
        raise EIVError("The Anderson-Rubin set does not apply: the fit is exact.")
    # Measure b from the OLS slope, in residual standard deviations, to keep the digits.
    origin = regression.factor[0, 1] / regression.factor[0, 0]
    unit = abs(regression.factor[1, 1])
    directions = np.column_stack(
        [
            direction(regression.with_slopes(np.array([origin]))) / unit,
            np.eye(regression.n_controls + 2)[-2],
        ]
    )
    meat = conditions.meat(dependence, directions, np.eye(count)).take()
    at_origin = Meat(meat.matrix[:count, :count], meat.clusters)
    whiten = np.kron(
        np.eye(2), whitener(at_origin, "The Anderson-Rubin set", "Use fewer instruments.")
    )
    means = whiten @ (conditions.means @ directions[regression.n_controls :]).T.ravel()
    covariance, critical = whiten @ meat.matrix @ whiten.T, special.chdtri(count, alpha)

    # The statistic equals c where c S(b) - n g(b) g(b)' is singular: a quadratic eigenproblem.
    pencil = critical * covariance - regression.nobs * np.outer(means, means)
    (constant, cross), (_, square) = (np.hsplit(half, 2) for half in np.vsplit(pencil, 2))
    zero, identity = np.zeros((count, count)), np.eye(count)
    roots = linalg.eigvals(
        np.block([[zero, identity], [-constant, cross + cross.T]]),
        np.block([[identity, zero], [zero, square]]),
    )
    roots = roots[np.isfinite(roots)]
    ends = [-math.inf, *np.unique(roots.real[np.abs(roots.imag) <= 1e-9 * np.abs(roots)]), math.inf]

    def accepts(b: float) -> bool:
        mix: Array = np.hstack([identity, -b * identity])
        moments = mix @ means
        return (
            regression.nobs * moments @ np.linalg.solve(mix @ covariance @ mix.T, moments)
            <= critical
        )

    scale = regression.units[1] / regression.units[0]
    intervals: list[tuple[float, float]] = []
    for low, high in itertools.pairwise(ends):
        if accepts(math.tan((math.atan(low) + math.atan(high)) / 2)):
            start, stop = (float((origin + unit * end) * scale) for end in (low, high))
            if intervals and intervals[-1][1] == start:
                start = intervals.pop()[0]
            intervals.append((start, stop))
    return ConfidenceSet(
        tuple(intervals), alpha, regression.layout.names[regression.layout.mismeasured[0]]
    )
