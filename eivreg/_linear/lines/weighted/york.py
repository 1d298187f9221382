"""Weighted regression with per-row errors: York's line, for any number of regressors."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from eivreg._data.algebra.moments import Features
from eivreg._data.algebra.regression import Regression, direction, regress
from eivreg._data.effects.demeaning import reweighted
from eivreg._data.rows.blocks import Block
from eivreg._errors.known_errors import KnownErrors, apply_errors
from eivreg._exceptions import EIVError
from eivreg._types import Array

MAX_STEPS = 200
# A slope of this many standard deviations of y per standard deviation of x.
VERTICAL = 1e7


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
    """The minimum over absorbed effects too, whose weights move with the slopes."""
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
    # Minimising over the effects flattens the objective by the part of these that they explain.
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
