"""What the sampling error of a table of counts adds to the covariance of corrected least squares.

The equations are the sum of w (t~ e - c Omega a) = 0, with t the surrogates, t~ those partialled,
a = (-b, 1), and c how much a row's error counts. For one misclassified variable, let s and S be the
surrogates and their true products without it, and d the columns' values in each true class. Then
t = s R^-1 d, and Omega = t t' - S R^-1 (d d'). So the derivative in R^-1 takes only a few sums over
each recorded class, where moving each of the table's cells would take a fit.
"""

from typing import NamedTuple

import numpy as np

from eivreg._data.algebra.regression import Regression, direction
from eivreg._data.rows.blocks import Scorer
from eivreg._data.sample.sample import Problem
from eivreg._errors.expansion import Expansion, Sigma
from eivreg._errors.known_errors import KnownErrors
from eivreg._progress import with_progress
from eivreg._types import Array


class CorrectedEquations(NamedTuple):
    """The estimating equations of one corrected fit, in the coordinates of its regression."""

    regression: Regression
    coefficients: Array
    # The bread, which is the inverse of minus their Jacobian, and each row's c.
    bread: Array
    counted: Scorer


def covariance_root(
    problem: Problem,
    expansion: Expansion,
    sigma: Sigma,
    category: int,
    equations: CorrectedEquations,
) -> Array:
    """A square root of the covariance that one variable's table of counts adds."""
    confusion = expansion.confusions[category]
    derivatives = _derivatives(problem, expansion, sigma, category, equations)
    matrix = np.zeros((derivatives.shape[2],) * 2)
    # A change g in the rates of one true class moves R^-1 by minus its column times g' R^-1.
    for column, covariance in zip(confusion.inverse.T, confusion.covariances(), strict=True):
        moves = confusion.inverse @ np.tensordot(column, derivatives, 1) @ equations.bread
        moves -= moves.mean(axis=0)
        matrix += moves.T @ covariance @ moves
    variances, axes = np.linalg.eigh(matrix)
    return axes * np.sqrt(np.maximum(variances, 0)) / equations.regression.nobs


def _derivatives(
    problem: Problem,
    expansion: Expansion,
    sigma: Sigma,
    category: int,
    equations: CorrectedEquations,
) -> Array:
    """The derivatives of the equations in R^-1, by recorded class, true class and equation."""
    regression, inverse = equations.regression, expansion.confusions[category].inverse
    n_controls, units = regression.n_controls, regression.units
    rest = expansion.without(category).surrogates(problem, sigma)
    constant = rest.errors.constant / np.outer(units, units)
    known = KnownErrors(rest.errors, units, constant, constant)
    rows = regression.rows.with_extras(rest.extras)
    ones, recorded = np.ones(len(inverse)), rows.extras[expansion.recorded[category]]
    true = np.array([column.of_class.get(category, ones) for column in expansion.columns])
    combination = direction(equations.coefficients[n_controls:])
    in_residual = true * combination[:, None]
    variables = regression.scorer(
        np.column_stack([regression.variables[:, :-1], regression.residual(equations.coefficients)])
    )
    found = np.zeros((len(inverse), len(equations.coefficients), len(inverse)))
    for own in with_progress(range(len(inverse)), "the table's error"):
        positions = np.flatnonzero(recorded == own)
        for block in rows.part(positions).blocks():
            at, values, counted = positions[block.span], variables(block), equations.counted(block)
            others = np.array([np.broadcast_to(each, rows.nobs)[at] for each in rest.values])
            others = others / units[:, None]
            surrogates, mass = others * (true @ inverse[own])[:, None], block.weighted(counted)
            products = (others * mass) @ others.T - known.total(mass, known.varying(block))
            with_residual = others @ block.weighted(
                values[-1] - counted * (combination @ surrogates)
            )
            values[n_controls:-1] -= counted * surrogates[:-1]
            found[own] += block.weighted(values[:-1]) @ others.T @ in_residual
            found[own, n_controls:] += (true * (with_residual[:, None] + products @ in_residual))[
                :-1
            ]
    return found.transpose(0, 2, 1)
