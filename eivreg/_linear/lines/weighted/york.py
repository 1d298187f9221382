"""Weighted regression with per-row errors: York's line, for any number of regressors."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from eivreg._data.algebra.moments import Features
from eivreg._data.algebra.regression import Regression, direction, regress
from eivreg._data.effects.demeaning import reweighted
from eivreg._data.rows.blocks import Block
from eivreg._engine.estimate import Estimate
from eivreg._engine.inference.resampling import FromCounts
from eivreg._errors.description import ErrorDescription
from eivreg._errors.known_errors import KnownErrors, apply_errors
from eivreg._exceptions import EIVError
from eivreg._linear.lines.points import LinePoints
from eivreg._types import Array

MAX_STEPS = 200
# A line counts as vertical beyond so many standard deviations of y for one of x.
VERTICAL = 1e7
_MAX_POINTS_IN_DRAWS = 5000
_ANGLES = 128
_DRAW_STEPS = 8


class Sums(NamedTuple):
    """Means over the rows. The gradient and Hessian are those of half the objective."""

    objective: float
    descent: Array
    hessian: Array
    # The cross-products of the estimated true regressors, each over its residual's variance.
    information: Array


@dataclass(frozen=True)
class RowModel:
    """The residual, its variance and the true regressors of each row, at given coefficients."""

    features: Features
    known: KnownErrors
    mapping: Array
    combination: Array

    @classmethod
    def at(cls, regression: Regression, known: KnownErrors, coefficients: Array) -> "RowModel":
        mapping = np.vstack([regression.variables[:, :-1].T, regression.residual(coefficients)])
        return cls(
            regression.features, known, mapping, direction(coefficients[regression.n_controls :])
        )

    def _parts(
        self, block: Block, varying: list[tuple[int, int, Array]]
    ) -> tuple[Array, Array, Array, Array]:
        mapped = self.mapping @ self.features(block)
        pull = self.known.times(self.combination, varying)
        variance = self.combination @ pull
        if variance.min() <= 0:
            raise zero_variance(int((variance <= 0).sum()))
        true, ratio = mapped[:-1], mapped[-1] / variance
        errors = pull[:-1] * ratio
        true[len(true) - len(errors) :] -= errors
        return true, errors, ratio, variance

    def scores(self, block: Block) -> Array:
        true, _, ratio, _ = self._parts(block, self.known.varying(block))
        return true * ratio

    def precisions(self, block: Block) -> Array:
        return block.weighted(1 / self._parts(block, self.known.varying(block))[3])

    def slants(self, block: Block) -> Array:
        """The regressors less twice their revealed errors, whose products are in the Hessian."""
        true, errors, _, _ = self._parts(block, self.known.varying(block))
        true[len(true) - len(errors) :] -= errors
        return true

    def effective(self, block: Block) -> Array:
        true, _, _, variance = self._parts(block, self.known.varying(block))
        return true / np.sqrt(variance)

    def sums(self, block: Block) -> tuple[float, Array, Array, Array]:
        varying = self.known.varying(block)
        true, errors, ratio, variance = self._parts(block, varying)
        squared, descent = block.weighted(ratio * ratio), true @ block.weighted(ratio)
        root_precision = np.sqrt(block.weighted(1 / variance))
        true *= root_precision
        information = true @ true.T
        mismeasured = slice(len(true) - len(errors), None)
        true[mismeasured] -= errors * root_precision
        hessian = true @ true.T
        hessian[mismeasured, mismeasured] -= self.known.total(squared, varying)[:-1, :-1]
        return float(squared @ variance), descent, hessian, information


def minimise(
    regression: Regression, known: KnownErrors, starts: Sequence[Array]
) -> tuple[Array, Sums]:
    """The lowest minimum that Newton's method reaches from any start."""
    found, failures = [], []
    for start in starts:
        try:
            found.append(_newton(regression, known, start))
        except EIVError as error:
            failures.append(error)
    if not found:
        raise failures[0]
    found.sort(key=lambda each: each[1].objective)
    coefficients, sums = found[0]
    for other, rival in found[1:]:
        distinct = np.abs(other - coefficients).max() > 1e-4 * max(1, np.abs(coefficients).max())
        if distinct and rival.objective < sums.objective * (1 + 1e-10):
            raise not_unique()
    if np.abs(coefficients).max() > VERTICAL:
        raise vertical(regression, coefficients[regression.n_controls :])
    if np.linalg.eigvalsh(sums.hessian)[0] <= 1e-9 * np.linalg.eigvalsh(sums.information)[0]:
        raise not_unique()
    return coefficients, sums


def with_effects(
    regression: Regression, known: KnownErrors, coefficients: Array
) -> tuple[Regression, KnownErrors, Array, Sums]:
    """The minimum over the fixed effects too. Their weights depend on the slopes."""
    rows, layout = regression.rows.in_memory("Absorbing"), regression.layout
    assert rows.effects is not None
    for _ in range(MAX_STEPS):
        params = regression.params(coefficients)
        model = RowModel.at(regression, known, coefficients)
        weights = regression.rows.collect(model.precisions)
        regression = regress(reweighted(rows, weights), layout)
        known, start = apply_errors(known.description, regression), regression.working(params)
        coefficients, sums = _newton(regression, known, start)
        if np.abs(coefficients - start)[1:].max() < 1e-9 * max(1, np.abs(start).max()):
            break
    else:
        raise _not_converged()
    # Minimising over the fixed effects lowers the objective's curvature by the part that they
    # explain.
    model, demeaned = RowModel.at(regression, known, coefficients), regression.rows
    whole, weights = demeaned.collect(model.slants), demeaned.collect(model.precisions)
    left = whole.copy()
    rows.effects.demean(left, weights)
    explained = (whole - left)[1:] * np.sqrt(weights / rows.nobs)
    sums.hessian[1:, 1:] -= explained @ explained.T
    sums.hessian[0, 1:] = sums.hessian[1:, 0] = 0
    return regression, known, coefficients, sums


def _newton(regression: Regression, known: KnownErrors, coefficients: Array) -> tuple[Array, Sums]:
    def evaluate(point: Array) -> Sums:
        totals = regression.rows.sum(RowModel.at(regression, known, point).sums)
        return Sums._make(total / regression.nobs for total in totals)

    sums = evaluate(coefficients)
    for _ in range(MAX_STEPS):
        size = max(1.0, np.abs(coefficients).max())
        if size > VERTICAL:
            return coefficients, sums
        # Away from the minimum the Hessian may be indefinite; its mirror image still descends.
        eigenvalues, vectors = np.linalg.eigh(sums.hessian)
        curvature = np.maximum(np.abs(eigenvalues), 1e-300)
        step = vectors @ (sums.descent @ vectors / curvature)
        if np.abs(step).max() < 1e-11 * size:
            return coefficients + step, sums
        step *= min(1.0, 10 * size / np.abs(step).max())
        for _ in range(40):
            trial = evaluate(coefficients + step)
            if trial.objective <= sums.objective * (1 + 1e-12):
                break
            step /= 2
        if np.abs(step).max() < 1e-7 * size and trial.objective >= sums.objective:
            # Rounding now hides any further gain.
            return coefficients + step, trial
        coefficients, sums = coefficients + step, trial
    raise _not_converged()


def _not_converged() -> EIVError:
    return EIVError(
        f"Weighted regression did not converge in {MAX_STEPS} steps. Check the per-row errors, "
        "and that the variables are related at all."
    )


def vertical(regression: Regression, slopes: Array) -> EIVError:
    layout = regression.layout
    name = layout.names[layout.mismeasured[int(np.abs(slopes).argmax())]]
    return EIVError(
        f"The best-fitting line is vertical: {name!r} is unrelated to {layout.names[1]!r} and its "
        "stated error accounts for all of its spread. Check the errors, or swap the two variables."
    )


def not_unique() -> EIVError:
    return EIVError(
        "The best-fitting line is not unique: given the stated errors, the data scatter equally "
        "in more than one direction. Check the errors, and that the variables are related at all."
    )


def zero_variance(count: int) -> EIVError:
    return EIVError(
        f"At least {count} row(s) have no error in any variable that matters to the line, so "
        "their weight would be infinite. Give those rows a small error in the dependent variable."
    )


def york_draws(estimate: Estimate, errors: ErrorDescription) -> FromCounts | None:
    """Many resampled York lines at once.

    Each draw's objective is scanned over all angles. If it has just one minimum, Newton's method
    finds it; any other draw gets a fit of its own.
    """
    regression, linear = estimate.regression, estimate.linear
    if not (linear and linear.errors and regression.layout.is_line) or regression.is_exact:
        return None
    if errors.is_estimated or errors.variation or regression.nobs > _MAX_POINTS_IN_DRAWS:
        return None
    points = LinePoints.of(regression, linear.errors)
    given = regression.rows.whole().weighted(np.ones(regression.nobs))
    slopes = np.tan((np.arange(_ANGLES) + 0.5) * np.pi / _ANGLES - np.pi / 2)
    heights = points.y - slopes[:, None] * points.x
    precisions = 1 / np.maximum([points.stated(each) for each in slopes], 1e-100)
    terms = np.vstack([precisions, precisions * heights, precisions * heights**2]).T

    def params(counts: Array) -> Array:
        counts = counts * given
        totals, firsts, seconds = np.split(counts @ terms, 3, axis=1)
        scanned = seconds - firsts**2 / totals
        is_dip = (scanned < np.roll(scanned, 1, 1)) & (scanned <= np.roll(scanned, -1, 1))
        slope = start = slopes[scanned.argmin(axis=1)]
        for _ in range(_DRAW_STEPS):
            intercept, step = _newton_for_draws(points, counts, slope)
            slope = slope + step
            if (is_settled := np.abs(step) < 1e-11 * np.maximum(np.abs(slope), 1)).all():
                break
        is_near = np.abs(np.arctan(slope) - np.arctan(start)) < np.pi / _ANGLES
        found = np.column_stack([intercept, slope]) @ regression.basis.T + regression.offset
        return np.where((is_settled & is_near & (is_dip.sum(axis=1) == 1))[:, None], found, np.nan)

    return FromCounts(params)


def _newton_for_draws(points: LinePoints, counts: Array, slope: Array) -> tuple[Array, Array]:
    """For each draw: the best intercept at its slope, and the step of the slope."""
    b = slope[:, None]
    pull = b * points.xx - points.xy
    variances = points.yy + b * (pull - points.xy)
    weights, heights = counts / variances, points.y - b * points.x
    totals = weights.sum(axis=1)
    intercept = (weights * heights).sum(axis=1) / totals
    ratios = (heights - intercept[:, None]) / variances
    descent = (counts * ratios * (points.x + pull * ratios)).sum(axis=1)
    slants = points.x + 2 * pull * ratios
    curvature = (weights * slants**2 - counts * ratios**2 * points.xx).sum(axis=1)
    return intercept, descent / (curvature - (weights * slants).sum(axis=1) ** 2 / totals)
