"""Finding the root that continues the naive fit.

Corrected equations can have several roots, or none, and the norm of a logit's vanishes at
infinity. So the root is followed from the naive fit by continuation: the share of the errors that
the equations allow for rises from 0 to 1 in strides.
"""

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from eivreg._data.rows.blocks import Block, Columns, MemoryRows, Rows, all_at_once
from eivreg._data.rows.tally import Tally
from eivreg._engine.equations.equations import Equations, Point
from eivreg._exceptions import EIVError
from eivreg._types import Array

# The error that is allowed in a root, and in one on the path that leads to it.
_TOLERANCE = 1e-9
_PATH_TOLERANCE = 1e-5
# A step this short that does not shrink is rounding noise.
_ROUNDING_STEP = 1e-7
_NEWTON_STEPS = 12
_CLIMBING_STEPS = 60
_SHORTEST_STRIDE = 1 / 256
_MIN_PILOT_ROWS = 8000
_PILOT_ROWS_PER_COEFFICIENT = 100


class _SearchError(EIVError):
    """A family catches these to name the cause. One that escapes pickles as a public error."""

    def __reduce__(self) -> tuple[type[EIVError], tuple[str]]:
        return EIVError, (str(self),)


class NoMaximumError(_SearchError):
    """The likelihood keeps rising, or is flat, in this direction of the coefficients."""

    def __init__(self, direction: Array, is_flat: bool) -> None:
        super().__init__("The likelihood has no maximum.")
        self.direction, self.is_flat = direction, is_flat


class NoRootError(_SearchError):
    """The root could be followed only as far as this share of the errors."""

    def __init__(self, share: float) -> None:
        super().__init__("The estimating equations have no root.")
        self.share = share


def roots(naive: Equations, corrected: Sequence[Equations], size: int) -> list[Point]:
    """The naive fit, and the root of each of the corrected equations, with `size` coefficients.

    In a large sample they are found on a pilot subsample, and completed by Newton's method on all
    rows. If either step fails, the whole search is made on all rows.
    """
    rows, every = naive.rows, [naive, *corrected]
    count = max(_MIN_PILOT_ROWS, _PILOT_ROWS_PER_COEFFICIENT * size)
    if (rows.nobs > 2 * count or not rows.is_in_memory) and naive.has_pilot:
        some = pilot(rows, count)
        with suppress(NoMaximumError, NoRootError):
            starts, metric = _search([each.on(some) for each in every])
            if found := _newton(every, starts, metric, _TOLERANCE):
                return found
    return _search(every)[0]


def _search(every: Sequence[Equations]) -> tuple[list[Point], Array]:
    naive, information = _maximum(every[0])
    metric = information / information.diagonal().mean()
    return [naive, *(_follow(each, naive, metric) for each in every[1:])], metric


def _is_done(size: float, previous: float, tolerance: float) -> bool:
    """Whether to stop. A step leaves an error of at most its length times its rate of decay."""
    return size * size < tolerance * min(previous, 1) if previous < np.inf else size < tolerance


def _maximum(equations: Equations) -> tuple[Point, Array]:
    """The naive fit, which maximises the likelihood, and the information matrix there."""
    point, previous = Point(equations.start(), 0.0), np.inf
    score, jacobian = equations.linearised(point).take()
    step = np.zeros(len(score))
    for count in range(_CLIMBING_STEPS):
        if not np.isfinite(jacobian).all():
            break
        values, axes = np.linalg.eigh(-jacobian)
        if values[0] <= (1e-14 if count else 1e-11) * values[-1] or values[-1] <= 0:
            raise NoMaximumError(step if count else axes[:, 0], not count)
        step = axes @ (score @ axes / values)
        size = math.hypot(*step) / max(math.hypot(*point.coefficients), 1)
        if _is_done(size, previous, _TOLERANCE) or _ROUNDING_STEP > size >= previous:
            return Point(point.coefficients + step, 0.0), -jacobian
        slope, previous = score @ step, size
        for _ in range(_CLIMBING_STEPS):
            trial = Point(point.coefficients + step, 0.0)
            score, jacobian = equations.linearised(trial).take()
            # Far past the top, the likelihood falls more steeply than it rose.
            if score @ step > -slope / 2 or size < _ROUNDING_STEP:
                break
            step = step / 2
        point = trial
    raise NoMaximumError(step, False)


def _follow(equations: Equations, point: Point, metric: Array) -> Point:
    """Follow the root from the naive fit as the share of the errors grows to 1."""
    stride = equations.stride
    while point.share < 1:
        start = point._replace(share=min(point.share + stride, 1))
        if found := _newton(
            [equations], [start], metric, _PATH_TOLERANCE if start.share < 1 else _TOLERANCE
        ):
            point = found[0]
        elif (stride := stride / 2) < _SHORTEST_STRIDE:
            raise NoRootError(point.share)
    return point


def _newton(
    every: Sequence[Equations], starts: Sequence[Point], metric: Array, tolerance: float
) -> list[Point] | None:
    """Several roots in the same passes, or None unless each step is shorter than the last."""
    points, previous = list(starts), dict.fromkeys(range(len(every)), np.inf)
    for _ in range(_NEWTON_STEPS):
        found = Tally.of_all([every[i].linearised(points[i]) for i in previous]).take()
        for i, (score, jacobian) in zip(list(previous), found, strict=True):
            # The determinant changes its sign where the root turns back.
            if not np.isfinite(jacobian).all() or np.linalg.slogdet(-jacobian)[0] <= 0:
                return None
            step = np.linalg.solve(-jacobian, score)
            size, last = float(np.sqrt(step @ metric @ step)), previous.pop(i)
            if not size < max(last, _ROUNDING_STEP):
                return None
            points[i] = points[i]._replace(coefficients=points[i].coefficients + step)
            if size < last and not _is_done(size, last, tolerance):
                previous[i] = size
        if not previous:
            return points
    return None


def pilot(rows: Rows, size: int) -> MemoryRows:
    """A subsample of about `size` rows, in memory. On Dask each partition gives its share."""
    share = size / rows.nobs

    def some(part: MemoryRows) -> list[tuple[Array, Array | None, dict[str, Array]]]:
        chosen = part.thinned(math.ceil(share * part.nobs))
        return [(chosen.raw().collect(Block.values)[1:], chosen.weights, dict(chosen.extras))]

    parts = rows.sum(all_at_once(some))
    assert parts is not None
    values, weights, extras = zip(*parts, strict=True)
    joined = np.hstack(values)
    own = np.concatenate(weights) if rows.is_weighted else None
    return MemoryRows(
        (Columns.of(joined),),
        rows.origin,
        joined.shape[1],
        weights=own,
        mean_weight=1.0 if own is None else float(own.mean()),
        extras={key: np.concatenate([each[key] for each in extras]) for key in extras[0]},
    )
