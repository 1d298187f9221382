"""Equations in the joint cumulants K of [X, y], with W partialled out.

For every s with two or more positive entries, K(s + e_y) = sum_j b_j K(s + e_j). Each cumulant and
each of its scores is linear in the rows' monomials. So one pass gives their sums and
cross-products, and every later step, even one that leaves rows out, is algebra on those.
"""

import itertools
from dataclasses import dataclass, replace
from functools import lru_cache
from math import comb

import numpy as np

from eivreg._data.algebra.partialling import share_in_rows
from eivreg._data.algebra.regression import Regression
from eivreg._data.rows.blocks import Block, Scorer, shared
from eivreg._data.rows.dependence import Dependence, Meat
from eivreg._data.rows.layout import ONES
from eivreg._data.rows.tally import Tally, together
from eivreg._data.sample.sample import Problem
from eivreg._linear.instruments.higher_moments import NOTHING_LEFT
from eivreg._types import Array, Indices, Mask


@dataclass(frozen=True)
class Monomials:
    """All monomials of the variables up to some order, lowest first, and how they relate."""

    powers: Indices
    # Each monomial is an earlier one times a variable.
    parents: tuple[tuple[int, int], ...]
    # The monomial times, and over, each variable; 0 where there is none.
    raised: Indices
    lowered: Indices
    # For each pair of monomials, the binomial coefficient and the quotient.
    binomials: Array
    quotients: Indices
    # The monomials s of the equations.
    equations: Indices

    def fill(self, variables: Array, first: Array | Mask | float, out: Array) -> None:
        """Write `first` times each monomial of the variables."""
        out[0] = first
        for row, (parent, variable) in enumerate(self.parents, 1):
            np.multiply(out[parent], variables[variable], out=out[row])

    def times(self, matrix: Array, shift: Array | float = 0.0) -> Array:
        """The matrices that multiply a polynomial below the top order by each of `matrix @ t +
        shift`.
        """
        size, lower = len(self.powers), np.flatnonzero(self.raised[:, 0])
        times = np.zeros((len(matrix), size, size))
        times[:, lower[:, None], self.raised[lower]] = matrix[:, None, :]
        times[:, lower, lower] = np.reshape(shift, (-1, 1))
        return times

    def expanded(self, times: Array) -> Array:
        """The monomials of the variables that `times` multiplies by, as polynomials."""
        change = np.eye(len(self.powers), times.shape[1])
        for row, (parent, variable) in enumerate(self.parents, 1):
            change[row] = change[parent] @ times[variable]
        return change

    def change(self, matrix: Array) -> Array:
        """The monomials of `matrix @ t`, as combinations of those of t."""
        return self.expanded(self.times(matrix))


@lru_cache(maxsize=8)
def monomials_of(size: int, max_order: int) -> Monomials:
    words = [
        word
        for order in range(max_order + 1)
        for word in itertools.combinations_with_replacement(range(size), order)
    ]
    powers = np.array([[word.count(j) for j in range(size)] for word in words])
    index = {tuple(power): i for i, power in enumerate(powers.tolist())}

    def find(wanted: Indices) -> Indices:
        flat = [index.get(tuple(power), 0) for power in wanted.reshape(-1, size).tolist()]
        return np.array(flat).reshape(wanted.shape[:-1])

    unit = np.eye(size, dtype=np.intp)
    pascal = np.array([[comb(a, b) for b in range(max_order + 1)] for a in range(max_order + 1)])
    binomials = pascal[powers[:, None], powers[None]].prod(axis=2).astype(np.float64)
    quotients = np.zeros(binomials.shape, dtype=np.intp)
    top, bottom = np.nonzero(binomials)
    quotients[top, bottom] = find(powers[top] - powers[bottom])
    lowered = find(powers[:, None] - unit)
    return Monomials(
        powers,
        tuple((int(lowered[i, word[-1]]), word[-1]) for i, word in enumerate(words) if word),
        find(powers[:, None] + unit),
        lowered,
        binomials,
        quotients,
        np.flatnonzero(((powers > 0).sum(axis=1) > 1) & (powers.sum(axis=1) < max_order)),
    )


@dataclass(frozen=True)
class MonomialTerms:
    """What is summed over the rows: the monomials of t, then each column of W times each of t.

    t is [X, y] made orthonormal, since the monomials of y and of a close fit to it would cancel.
    """

    regression: Regression
    monomials: Monomials
    # [X, y] = mixing @ t, and the same for their monomials.
    mixing: Array
    change: Array
    scorer: Scorer
    # The columns of W whose coefficients the scores allow for.
    controls: Scorer
    n_controls: int

    @classmethod
    def of(cls, problem: Problem, regression: Regression, max_order: int) -> "MonomialTerms":
        size = regression.n_mismeasured + 1
        monomials = monomials_of(size, max_order)
        mixing = np.eye(size) if regression.is_exact else regression.factor.T
        variables = regression.scorer(regression.variables[:, -size:] @ np.linalg.inv(mixing).T)
        columns = _adjusted_for(regression, problem.has_many_controls)
        controls = shared(regression.scorer(columns))
        count = len(monomials.powers)
        n_controls = columns.shape[1]
        left = None
        if problem.has_many_controls:
            regression, left = share_in_rows(regression)

        def scorer(block: Block) -> Array:
            values, out = variables(block), np.empty((count + n_controls * size, block.size))
            np.multiply(
                controls(block)[:, None],
                values,
                out=out[count:].reshape(n_controls, size, block.size),
            )
            if left is None:
                monomials.fill(values, 1.0, out)
            else:
                # Rescale so that the errors are homoskedastic. A row that is fitted exactly has no
                # error left.
                share = left(block)
                monomials.fill(
                    values / np.sqrt(np.maximum(share, NOTHING_LEFT)), share > NOTHING_LEFT, out
                )
            return out

        return cls(
            regression,
            monomials,
            mixing,
            monomials.change(mixing),
            shared(scorer),
            controls,
            n_controls,
        )

    def totals(self, dependence: Dependence) -> "Totals":
        rows, scorer, controls, count = (
            self.regression.rows,
            self.scorer,
            self.controls,
            len(self.change),
        )

        def sums(block: Block) -> tuple[Array, Array]:
            values = scorer(block)
            return values @ block.weighted(np.ones(block.size)), values[:count] @ block.weighted(
                controls(block)
            ).T

        tallies = [Tally(rows, sums, lambda totals: totals), dependence.tally(rows, scorer)]
        (total, with_controls), meat = (finish() for finish in together(tallies))
        return Totals(total / rows.nobs, with_controls / rows.nobs, meat)

    def without(self, totals: "Totals", chosen: Indices) -> "Totals | None":
        """The totals less one row or cluster, or None if too few digits would be left."""
        rows, count = self.regression.rows.in_memory("Leaving rows out"), len(self.change)
        part = replace(rows.take(chosen), mean_weight=rows.mean_weight)
        values = part.collect(lambda block: block.weighted(self.scorer(block)))
        total, with_controls = values.sum(axis=1), values[:count] @ part.collect(self.controls).T
        matrix = totals.meat.matrix - np.outer(total, total) / rows.nobs
        if (matrix.diagonal() < 1e-7 * totals.meat.matrix.diagonal()).any():
            return None
        return Totals(
            totals.means - total / rows.nobs,
            totals.with_controls - with_controls / rows.nobs,
            Meat(matrix, totals.meat.clusters),
        )


def _adjusted_for(regression: Regression, has_many_controls: bool) -> Array:
    """The orthonormal columns of W whose estimated coefficients the scores allow for.

    Cumulants ignore a shift. And the coefficients of many dummies, like fixed effects, are not
    estimated well enough for their first-order effect to mean anything.
    """
    layout = regression.layout
    if not has_many_controls:
        return regression.controls[:, int(layout.error_free[0] == ONES) :]
    effects = [variable for variable in layout.error_free if variable in (ONES, *layout.dummies)]
    if (regression.n_controls - len(effects)) ** 2 > regression.nobs:
        return regression.controls[:, :0]
    spanned = regression.inner(regression.controls, np.eye(regression.features.size)[:, effects])
    return regression.controls @ np.linalg.qr(spanned, mode="complete")[0][:, len(effects) :]


@dataclass(frozen=True)
class Totals:
    means: Array
    # The mean product of each monomial with each column of W.
    with_controls: Array
    meat: Meat


@dataclass(frozen=True)
class CumulantEquations:
    """The equations, each a row of cumulants, with the influence of a data row on each cumulant."""

    terms: MonomialTerms
    totals: Totals
    means: Array
    # Indexed by equation, variable and term.
    influences: Array
    # The covariance matrix of [X, y].
    second: Array
    uses_higher_moments: bool = True
    uses_response: bool = True

    @classmethod
    def of(cls, terms: MonomialTerms, totals: Totals) -> "CumulantEquations":
        monomials, count, weight = terms.monomials, len(terms.change), totals.means[0]
        moments = terms.change @ totals.means[:count] / weight
        # Row s holds the Appell polynomial of s, which is the influence of a row on K(s).
        appell = np.linalg.inv(monomials.binomials * moments[monomials.quotients])
        used = monomials.raised[monomials.equations]
        cumulants = appell[monomials.equations] @ moments[monomials.raised]
        second = appell[monomials.raised[0]] @ moments[monomials.raised]
        appell = appell @ terms.change / weight
        # Moving variable j along a column w of W changes K(s) by s_j times the cumulant of s - e_j,
        # w.
        along = (appell @ totals.with_controls)[monomials.lowered[used]] * monomials.powers[used][
            ..., None
        ]
        partialling = -(along.swapaxes(2, 3) @ terms.mixing).reshape(*used.shape, -1)
        # The products with W have mean zero, unless rows were left out after the partialling.
        cumulants += partialling @ totals.means[count:]
        return cls(
            terms, totals, cumulants, np.concatenate([appell[used], partialling], axis=2), second
        )

    @property
    def regression(self) -> Regression:
        return self.terms.regression

    def mixed(self, mix: Array) -> "CumulantEquations":
        return replace(
            self, means=mix.T @ self.means, influences=np.tensordot(mix.T, self.influences, 1)
        )

    def _scores(self, directions: Array, mix: Array) -> Array:
        along = self.influences.swapaxes(1, 2) @ directions[self.regression.n_controls :]
        return (mix.T @ along.transpose(2, 0, 1)).reshape(-1, along.shape[1])

    def scorer(self, directions: Array, mix: Array, centred: bool) -> Scorer:
        # An influence has mean zero, so these scores are centred in any case.
        scores, terms = self._scores(directions, mix), self.terms.scorer
        return lambda block: scores @ terms(block)

    def meat(
        self, dependence: Dependence, directions: Array, mix: Array, centred: bool = False
    ) -> Tally[Meat]:
        """The totals were taken under the fit's own dependence, which is the only one used."""
        scores, meat = self._scores(directions, mix), self.totals.meat
        return Tally.without_pass(lambda: replace(meat, matrix=scores @ meat.matrix @ scores.T))
