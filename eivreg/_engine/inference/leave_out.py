"""HC3: the sum of squares of the changes in the estimate when each row or cluster is left out."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from eivreg._data.algebra.regression import Regression
from eivreg._data.effects.demeaning import LEVERAGE
from eivreg._data.rows.blocks import Block, MemoryRows, Rows, Scorer, shared
from eivreg._data.rows.dependence import Dependence, Independent, Meat, require_clusters
from eivreg._data.rows.tally import Tally
from eivreg._engine.estimate import Estimate
from eivreg._exceptions import EIVError, NotAvailableError
from eivreg._statistic import satterthwaite_df
from eivreg._types import Array, Indices

# For GMM, the number of the most outlying rows or clusters that are left out by a real refit.
REFITTED = 40
# A leverage within this of 1 means that the row or cluster alone determines a coefficient.
ALONE = 1e-9

# Takes the positions of some rows, and returns the user's coefficients from those alone.
Refit = Callable[[Indices], Array]


@dataclass(frozen=True)
class Units:
    """The rows of a sample, grouped into the units that are left out."""

    # The positions of the rows, sorted by unit, and where each unit starts among them.
    order: Indices
    starts: Indices
    sizes: Indices

    @classmethod
    def of(cls, rows: Rows, key: str | None) -> "Units":
        if key is None:
            return cls.by_code(np.arange(rows.nobs))
        units = cls.by_code(np.unique(rows.extras[key], return_inverse=True)[1])
        require_clusters(key, len(units))
        return units

    @classmethod
    def by_code(cls, codes: Indices) -> "Units":
        sizes = np.bincount(codes)
        return cls(np.argsort(codes, kind="stable"), sizes.cumsum() - sizes, sizes)

    def on_first_rows(self, values: Array) -> Array:
        """Put each unit's column of `values` at the unit's first row, with zeros elsewhere."""
        per_row = np.zeros((len(values), len(self.order)))
        per_row[:, self.order[self.starts]] = values
        return per_row

    def __len__(self) -> int:
        return len(self.sizes)

    def rows(self, unit: int) -> Indices:
        return self.order[self.starts[unit] : self.starts[unit] + self.sizes[unit]]

    def others(self, unit: int) -> Indices:
        return np.delete(np.arange(len(self.order)), self.rows(unit))

    def sums(self, values: Array) -> Array:
        return np.add.reduceat(values[..., self.order], self.starts, axis=-1)

    def by_size(self) -> Iterator[tuple[Indices, Indices]]:
        """The units of each size, with one row of positions for each."""
        for size in np.unique(self.sizes):
            units = np.flatnonzero(self.sizes == size)
            yield units, self.order[self.starts[units, None] + np.arange(size)]


def _whitened(estimate: Estimate) -> tuple[Scorer, Array]:
    """The effective regressors, whitened so that their squares add up to a row's leverage.

    Also returns L, the Cholesky factor of their cross-products: the whitening is by L^-1.
    """
    if _whitened in estimate.derived:
        return estimate.derived[_whitened]
    effective, coordinates = estimate.leave_out.effective, estimate.coordinates
    if callable(effective):
        own, gram = effective()
        lower = np.linalg.cholesky(gram * coordinates.nobs)
        scorer = _times(np.linalg.inv(lower), own)
    elif isinstance(coordinates, Regression):
        vectors = coordinates.variables[:, :-1] if effective is None else effective
        lower = np.linalg.cholesky(coordinates.inner(vectors, vectors) * coordinates.nobs)
        scorer = coordinates.scorer(vectors @ np.linalg.inv(lower).T)
    else:
        raise NotAvailableError(
            "The method gives no leverages, which HC3 needs. Use cov_type='jackknife'."
        )

    def whitened(block: Block) -> Array:
        values, weights = scorer(block), block.weights
        return values if weights is None else values * np.sqrt(weights)

    return estimate.derived.setdefault(_whitened, (shared(whitened), lower))


def _times(matrix: Array, scorer: Scorer) -> Scorer:
    return lambda block: matrix @ scorer(block)


def row_inflation(leverages: Array) -> Array:
    """1 / (1 - leverage), by which leaving a row out moves the estimate more than its influence.

    It is 0 for a row that determines a coefficient alone, since no residual shows its error.
    """
    left = 1 - leverages
    return 1 / (left if left.min() > ALONE else np.where(left > ALONE, left, np.inf))


def inflation(estimate: Estimate, slopes_only: bool = False) -> Scorer:
    """The `row_inflation` of each row's leverage, in all coefficients or in the slopes alone."""
    whitened, is_demeaned = _whitened(estimate)[0], estimate.coordinates.is_demeaned
    most = estimate.leave_out.max_leverage
    first = estimate.coordinates.n_controls if slopes_only else int(is_demeaned)

    def factor(block: Block) -> Array:
        values = whitened(block)[first:]
        leverages = np.einsum("ij,ij->j", values, values)
        if is_demeaned and not slopes_only:
            leverages += block.extra(LEVERAGE)
        return row_inflation(leverages if most is None else np.minimum(leverages, most))

    return factor


def partial_leverages(estimate: Estimate, combinations: Array) -> Scorer:
    """Each row's partial leverage for each combination of coefficients, unweighted and unscaled."""
    whitened, lower = _whitened(estimate)
    mapping = combinations @ np.linalg.inv(lower).T

    def of_rows(block: Block) -> Array:
        squares, weights = np.square(mapping @ whitened(block)), block.weights
        return squares if weights is None else squares / weights

    return of_rows


def slope_leverages(estimate: Estimate) -> Scorer:
    return partial_leverages(
        estimate, np.eye(len(estimate.coefficients))[estimate.coordinates.n_controls :]
    )


def effective_clusters(leverages: Array) -> Array:
    """The effective number of clusters for each slope: 1 / sum(h^2), and at most G - 1.

    h is a cluster's share of the slope's partial leverage.
    """
    counts = np.square(leverages.sum(axis=1)) / np.square(leverages).sum(axis=1)
    return np.clip(counts, 1, leverages.shape[1] - 1)


def meat(estimate: Estimate, dependence: Dependence, refit: Refit) -> Tally[Meat]:
    """The meat of the HC3 sandwich, for rows or for clusters."""
    rows = estimate.coordinates.rows
    distances = estimate.leave_out.distances
    key = next(iter(dependence.keys), None)
    if estimate.leave_out.scores:
        return dependence.tally(rows, estimate.leave_out.scores(key))
    if key is None and distances is None:
        return Independent().tally(rows, left_out_influence(estimate, None))

    def in_memory() -> Meat:
        held = rows.in_memory("cov_type='HC3' with clusters or with GMM weights")
        units = Units.of(held, key)
        changes = _linear_changes(estimate, held, units if key else None)
        df: float | None = None
        if key and estimate.coordinates.slope_names:
            leverages = slope_leverages(estimate)
            totals = units.sums(held.collect(lambda block: block.weighted(leverages(block))))
            df = float(effective_clusters(totals).min())
        if distances is not None:
            for unit in farthest(distances, held, units, REFITTED):
                changes[:, unit] = exact_change(estimate, units, unit, refit, changes[:, unit])
            df = df if key else _least_df(changes[estimate.coordinates.n_controls :])
        return Meat(changes @ changes.T / rows.nobs, (len(units),) if key else (), df)

    return Tally.without_pass(in_memory)


def df_of_squares(squares: Array, variances: Array) -> Array:
    """The degrees of freedom of each variance, whose random part is the sum of a row of squares."""
    shares = squares / np.maximum(variances, 1e-300)[:, None]
    return satterthwaite_df(1, shares.var(axis=1) * shares.shape[1])


def _least_df(changes: Array) -> int | None:
    """The fewest degrees of freedom among the slopes' variances."""
    squares = np.square(changes)
    return (
        int(df_of_squares(squares, squares.sum(axis=1)).min())
        if squares.var(axis=1).all()
        else None
    )


def _linear_changes(estimate: Estimate, rows: MemoryRows, clusters: Units | None) -> Array:
    """n times the linearised change in the estimate when each row or cluster is left out."""
    influence = estimate.influence
    if clusters is None:
        scores = left_out_influence(estimate, None)
        return rows.collect(lambda block: block.weighted(scores(block)))
    whitened, lower = _whitened(estimate)
    influences = clusters.sums(rows.collect(lambda block: block.weighted(influence(block))))
    return without_clusters(rows.collect(whitened), lower, influences, clusters)


def without_clusters(whitened: Array, lower: Array, influences: Array, clusters: Units) -> Array:
    """The change without each cluster: (I - H)^-1 times its influence, with H its hat matrix."""
    changes = influences.T @ lower
    for units, positions in clusters.by_size():
        _, singular, axes = np.linalg.svd(whitened.T[positions], full_matrices=False)
        gain = row_inflation(singular**2) - 1
        along = np.einsum("uak,uk->ua", axes, changes[units])
        changes[units] += np.einsum("ua,uak->uk", gain * along, axes)
    return np.linalg.solve(lower.T, changes.T)


def left_out_influence(estimate: Estimate, key: str | None) -> Scorer:
    """Influence values whose sum over each row or cluster is n times the change without it."""
    if key is None:
        influence, factor = estimate.influence, inflation(estimate)
        return lambda block: influence(block) * factor(block)
    rows = estimate.coordinates.rows.in_memory("HC3")
    clusters = Units.of(rows, key)
    scores = clusters.on_first_rows(_linear_changes(estimate, rows, clusters))
    scores /= 1 if rows.weights is None else rows.weights / rows.mean_weight
    return lambda block: scores[:, block.span]


def farthest(distances: Scorer, rows: Rows, units: Units, count: int) -> Indices:
    """The units that lie farthest from the centre."""
    # Higher moments weight a row by a high power of its distance.
    totals = units.sums(rows.collect(lambda block: block.weighted(distances(block) ** 3)))
    return np.argpartition(-totals, min(count, len(units)) - 1)[:count]


def exact_change(estimate: Estimate, units: Units, unit: int, refit: Refit, linear: Array) -> Array:
    """n times the change without one unit, by a refit. If that fails, the `linear` one is kept."""
    coordinates, change = estimate.coordinates, linear.copy()
    quicker = estimate.leave_out.slopes_without
    try:
        slopes = quicker(units.rows(unit)) if quicker else None
        if slopes is None:
            slopes = coordinates.working(refit(units.others(unit)))[coordinates.n_controls :]
    except (EIVError, np.linalg.LinAlgError):
        return linear
    change[coordinates.n_controls :] = (estimate.slopes - slopes) * coordinates.nobs
    return change
