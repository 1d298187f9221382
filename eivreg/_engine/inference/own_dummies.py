"""Resampling clusters when some regressors belong to single clusters, as their dummies do.

A cluster that is left out takes such a column with it, and one that is drawn twice needs it twice.
So those columns are treated as fixed effects, and are absorbed in each draw.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from eivreg._data.algebra import partialling
from eivreg._data.algebra.moments import lengths
from eivreg._data.algebra.regression import Regression
from eivreg._data.effects.demeaning import before_demeaning, demean
from eivreg._data.rows.blocks import Block, Columns, MemoryRows, Origin
from eivreg._data.rows.layout import ONES, RESPONSE, Layout
from eivreg._data.sample.sample import Problem
from eivreg._engine.estimate import Estimate
from eivreg._engine.inference.leave_out import ALONE, Units
from eivreg._types import Array, Indices, Labels

# Returns the user's coefficients for one draw.
Estimator = Callable[[Problem], Array]


@dataclass(frozen=True)
class _OwnColumns:
    """Cluster-specific regressors, in the form of absorbed effects. The constant goes with them.

    Within each cluster the rows of `basis` are orthogonal under the weights, or are zero.
    """

    codes: Indices
    basis: Array
    # Whether the constant lies outside the span of these columns.
    lacks_constant: bool = False

    def _sums(self, values: Array) -> Array:
        return np.asarray(np.bincount(self.codes, values), float)[self.codes]

    def _projections(self, weights: Array | None) -> list[tuple[Array, Array]]:
        """Each basis vector, with the weights that give its coefficient."""
        weighted = self.basis if weights is None else self.basis * weights
        squares = [self._sums(a * b) for a, b in zip(self.basis, weighted, strict=True)]
        return list(
            zip(self.basis, weighted / np.where(np.array(squares) > 0, squares, 1), strict=True)
        )

    def _demean_own(self, values: Array, weights: Array | None) -> None:
        for vector, dual in self._projections(weights):
            for row in values:
                row -= vector * self._sums(dual * row)

    def constant(self, weights: Array | None) -> tuple[Array, Array]:
        """The constant's residual on these columns, and the weights that give its coefficient."""
        left = np.ones(len(self.codes))
        self._demean_own(left[None], weights)
        weighted = left if weights is None else left * weights
        return left, weighted / max(float(weighted @ left), 1e-300) * self.lacks_constant

    @property
    def rank(self) -> int:
        counts = [np.count_nonzero(np.bincount(self.codes, row * row)) for row in self.basis]
        return int(np.sum(counts)) + self.lacks_constant

    @property
    def counted(self) -> int:
        return self.rank

    def nested_in(self, clusters: Sequence[Labels]) -> int:
        return self.rank - 1

    def demean(self, values: Array, weights: Array | None) -> None:
        self._demean_own(values, weights)
        if self.lacks_constant:
            left, dual = self.constant(weights)
            values -= np.outer(values @ dual, left)

    def leverage(self, weights: Array | None) -> tuple[Array, Array]:
        pairs = self._projections(weights)
        own = np.sum([vector * dual for vector, dual in pairs], axis=0)
        squares = np.sum([v * w * self._sums(d * e) for v, d in pairs for w, e in pairs], axis=0)
        of_constant = np.multiply(*self.constant(weights)) if self.lacks_constant else 0
        return own + of_constant, 1 - 2 * own + squares - of_constant

    def take(
        self, chosen: Indices, clusters: Indices | None, labels: Labels | None
    ) -> tuple[Indices, "_OwnColumns"]:
        codes = self.codes[chosen] if clusters is None else clusters
        return np.arange(len(chosen)), replace(self, codes=codes, basis=self.basis[:, chosen])


def _find(regression: Regression, rows: MemoryRows, clusters: Units) -> _OwnColumns | None:
    """Find the combinations of the controls whose leverage lies wholly inside one cluster."""
    leverage = clusters.sums(rows.collect(partialling.leverage(regression)))
    if leverage.max() < 1 - ALONE:
        return None
    root = np.sqrt(rows.collect(lambda block: block.weighted(np.ones(block.size))))
    controls = (rows.collect(regression.scorer(regression.controls)) * root / np.sqrt(rows.nobs)).T
    codes, basis = np.empty(rows.nobs, np.intp), np.zeros((0, rows.nobs))
    for units, positions in clusters.by_size():
        codes[positions] = units[:, None]
        vectors, singular, _ = np.linalg.svd(controls[positions], full_matrices=False)
        is_own = singular**2 > 1 - ALONE
        count = int(is_own.sum(axis=1).max())
        basis = np.vstack([basis, np.zeros((max(count - len(basis), 0), rows.nobs))])
        basis[:count, positions] = (vectors * is_own[:, None]).transpose(2, 0, 1)[:count]
    if not len(basis):
        return None
    found = _OwnColumns(codes, basis / root)
    return replace(found, lacks_constant=bool(np.abs(found.constant(rows.weights)[0]).max() > 1e-6))


def _independent(candidates: Array, sizes: Array) -> list[int]:
    """The candidates that earlier ones do not span. `sizes` are their lengths before demeaning."""
    kept: list[int] = []
    basis = np.empty((0, candidates.shape[1]))
    for j in np.flatnonzero(lengths(candidates.T) > 1e-7 * sizes).tolist():
        rest = candidates[j] - (basis @ candidates[j]) @ basis
        if (size := np.linalg.norm(rest)) > 1e-7 * sizes[j]:
            kept.append(j)
            basis = np.vstack([basis, rest / size])
    return kept


def absorb_own_columns(
    problem: Problem, estimate: Estimate, estimator: Estimator, clusters: Units
) -> tuple[Problem, Estimator] | None:
    """The same problem with such columns absorbed, or None if there are none.

    Also returns the function that takes a draw of it to the user's coefficients. The coefficients
    of the clusters' own dummies vary only through the others, as in the clustered covariance.
    """
    regression, layout = estimate.regression, problem.layout
    rows = regression.rows.in_memory("Resampling")
    is_plain = regression.has_constant and not (
        layout.is_demeaned or layout.lewbel or layout.validated
    )
    if not is_plain or (effects := _find(regression, rows, clusters)) is None:
        return None
    values = rows.raw().collect(Block.values)
    demeaned = values.copy()
    effects.demean(demeaned, rows.weights)
    exact = list(layout.error_free)
    kept = [exact[j] for j in _independent(demeaned[exact], lengths(values[exact].T))]
    variables = [RESPONSE, *layout.mismeasured, *kept, *layout.instruments]
    reduced = MemoryRows(
        (Columns.of(values[variables]),),
        _origin(rows, variables),
        rows.nobs,
        None,
        rows.weights,
        rows.mean_weight,
        problem.rows.in_memory("Resampling").extras,
    )
    narrow = replace(
        problem,
        rows=demean(reduced, effects),
        layout=_renumbered(layout, variables, kept, effects.rank),
    )

    # Each demeaned regressor, and the constant's residual, combines the original regressors.
    columns = np.vstack([demeaned[[*layout.mismeasured, *kept]], effects.constant(rows.weights)[0]])
    original = regression.scorer(regression.variables[:, :-1])
    gram = regression.beside_identity(regression.moments[:-1, :-1]) * rows.nobs
    working = np.linalg.solve(
        gram, rows.collect(lambda block: block.weighted(original(block))) @ columns.T
    )
    mapping = regression.basis @ working / regression.units[-1]
    # The constant's coefficient in each variable is held at its value in the whole sample.
    constants = values[variables[: len(columns)]] @ effects.constant(rows.weights)[1]

    def coefficients(draw: Problem) -> Array:
        slopes, drawn = estimator(draw), draw.rows.in_memory("Resampling")
        if not effects.lacks_constant:
            return np.append(slopes, 0)
        assert isinstance(drawn.effects, _OwnColumns)
        before = before_demeaning(drawn).raw().collect(Block.values)[1 : len(columns) + 1]
        moved = before @ drawn.effects.constant(drawn.weights)[1] - constants
        return np.append(slopes, moved[0] - moved[1:] @ slopes)

    offset = regression.params(estimate.coefficients) - mapping @ coefficients(narrow)
    return narrow, lambda draw: offset + mapping @ coefficients(draw)


def _renumbered(layout: Layout, variables: list[int], kept: list[int], rank: int) -> Layout:
    def new(old: Sequence[int]) -> tuple[int, ...]:
        return tuple(variables.index(variable) + 1 for variable in old)

    return replace(
        layout,
        names=(layout.names[ONES], *layout.named(tuple(variables))),
        coefficients=new([*layout.mismeasured, *kept]),
        mismeasured=new(layout.mismeasured),
        error_free=(ONES, *new(kept)),
        instruments=new(layout.instruments),
        categorical=new(layout.categorical),
        replicated=new(layout.replicated),
        dummies=new([variable for variable in kept if variable in layout.dummies]),
        partialled=rank - 1,
        is_demeaned=True,
    )


def _origin(rows: MemoryRows, variables: list[int]) -> Origin:
    """An origin without centring, since the absorbed columns need not span the constant."""
    origin = rows.origin
    return Origin(
        np.zeros(len(variables) + 1), np.r_[1, np.hypot(origin.center, origin.scale)[variables]]
    )
