"""Cumulant fits on resampled clusters, from each cluster's sums of the monomials of [W, X, y].

A draw partials W out afresh. That is an affine change of the variables, so its monomials are
combinations of the sample's.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from math import comb

import numpy as np

from eivreg._data.algebra.regression import direction
from eivreg._data.rows.blocks import Block
from eivreg._data.rows.dependence import Meat
from eivreg._data.rows.layout import ONES
from eivreg._engine.inference.resampling import FromSums
from eivreg._exceptions import EIVError
from eivreg._linear.instruments.cumulant.equations import (
    CumulantEquations,
    MonomialTerms,
    Totals,
    monomials_of,
)
from eivreg._types import Array

_MAX_MONOMIALS = 500
# A draw that keeps less of a variable's standard deviation would lose precision in its powers.
_MIN_RELATIVE_SD = 0.2


def cumulant_draws(
    terms: MonomialTerms, solve: Callable[[CumulantEquations], Array]
) -> FromSums | None:
    regression, order = terms.regression, int(terms.monomials.powers.max())
    n_controls, size = terms.n_controls, len(terms.mixing)
    if regression.is_exact or regression.layout.error_free[0] != ONES:
        return None
    if comb(n_controls + size + order, order) > _MAX_MONOMIALS:
        return None
    base, constant = (
        monomials_of(n_controls + size, order),
        regression.means @ regression.controls[:, 0],
    )
    orthonormal = regression.variables[:, -size:] @ np.linalg.inv(terms.mixing).T
    variables = regression.scorer(np.hstack([regression.controls[:, 1:], orthonormal]))

    def monomials(block: Block) -> Array:
        values = np.empty((len(base.powers), block.size))
        base.fill(variables(block), 1.0, values)
        return values

    def one(sums: Array, counts: Array) -> Array:
        means = sums @ counts
        means /= (weight := means[0])
        centre = means[base.raised[0]]
        lower = np.linalg.cholesky(means[base.raised[base.raised[0]]] - np.outer(centre, centre))
        if lower.diagonal().min() < _MIN_RELATIVE_SD:
            raise np.linalg.LinAlgError
        whiten = np.linalg.inv(lower)
        times = base.times(whiten, -whiten @ centre)
        own = terms.monomials.expanded(times[n_controls:])
        mapping = np.vstack([own, *(own[terms.monomials.raised[0]] @ times[:n_controls])])
        scores = mapping @ sums
        meat = Meat(scores * counts @ scores.T / weight, (int(counts.sum()),))
        totals = Totals(mapping @ means, own @ (times[:n_controls] @ means).T, meat)
        mixing = terms.mixing @ lower[n_controls:, n_controls:]
        changed = replace(terms, mixing=mixing, change=terms.monomials.change(mixing))
        slopes = solve(CumulantEquations.of(changed, totals))
        residual = direction(slopes) @ terms.mixing
        controls = residual @ lower[n_controls:, :n_controls] @ whiten[:n_controls, :n_controls]
        intercept = (residual @ centre[n_controls:] - controls @ centre[:n_controls]) / constant
        return regression.params(np.r_[intercept, controls, slopes])

    def params(sums: Array, counts: Array, nobs: Array) -> Array:
        found = np.full((len(counts), len(regression.basis)), np.nan)
        for draw, each in enumerate(counts):
            with suppress(EIVError, np.linalg.LinAlgError):
                found[draw] = one(sums, each)
        return found

    return FromSums(monomials, len(base.powers), params)
