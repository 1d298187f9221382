"""The scores of a GLM's rows.

With S a row's error covariance and b the coefficients, s = S b and q = b' S b throughout.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, reduce
from itertools import starmap
from typing import NamedTuple, Self, TypeAlias

import numpy as np

from eivreg._data.rows.blocks import Block, MemoryRows, Scorer, add, weighted_products
from eivreg._data.rows.tally import Tally
from eivreg._engine.equations.equations import Point
from eivreg._nonlinear.distributions import normal_nodes
from eivreg._nonlinear.equations import OnReadings
from eivreg._nonlinear.readings import Cases
from eivreg._types import Array


class ScoreTerms(NamedTuple):
    scores: Array
    # The effective regressors, which set a row's leverage.
    effective: Callable[[], Array]
    # Takes the rows' weights, and returns the Jacobian of the weighted sum of the scores.
    jacobian: Callable[[Array], Array] | None = None


Score: TypeAlias = Callable[[Cases, Point], ScoreTerms]


def ordinary(cases: Cases, point: Point) -> ScoreTerms:
    """The score of the likelihood, which takes the regressors as exact."""
    w = cases.design
    first, second = cases.distribution.derivatives(cases.y, cases.eta(point.coefficients))
    return ScoreTerms(
        w * first,
        lambda: w * np.sqrt(np.abs(second)),
        lambda weights: weighted_products(w, weights * second, w),
    )


def conditional(cases: Cases, point: Point) -> ScoreTerms:
    """A logit's conditional score (Stefanski and Carroll 1987): (y - p) d, with d = w + (y - 1/2)
    s.
    """
    if (errors := cases.errors) is None:
        return ordinary(cases, point)
    half = cases.y - 0.5
    pull = half * errors.times(point.coefficients)
    d = cases.design + pull
    residual, second = cases.distribution.derivatives(
        cases.y, point.coefficients @ d + cases.offset
    )
    return ScoreTerms(
        d * residual,
        lambda: d * np.sqrt(-second),
        lambda weights: (
            weighted_products(d, weights * second, d + pull)
            + errors.total(weights * residual * half)
        ),
    )


def nakamura(cases: Cases, point: Point) -> ScoreTerms:
    """Poisson's corrected score (Nakamura 1990): y w - (w - s) exp(b'w - q/2)."""
    if (errors := cases.errors) is None:
        return ordinary(cases, point)
    b, s = point.coefficients, errors.times(point.coefficients)
    v, h = cases.design - s, np.exp(cases.eta(b) - b @ s / 2)
    return ScoreTerms(
        cases.y * cases.design - h * v,
        lambda: v * np.sqrt(h),
        lambda weights: errors.total(weights * h) - weighted_products(v, weights * h, v),
    )


def tilted(partialled: Scorer, cases: Cases, point: Point) -> ScoreTerms:
    """Poisson's score, weighted by exp(-t b'm) and then corrected. m is the centred mismeasured w.

    It is g u - h v, with g = y exp(-t b'm - t^2 q/2), h = exp(b'w - t b'm - (1 - t)^2 q/2),
    u = w + t s and v = w - (1 - t) s. The tilt t grows to 1/2 with the share of the errors.
    `partialled` gives what the working regressors lack of m.
    """
    b, w, errors, tilt = point.coefficients, cases.design, cases.errors, point.share / 2
    s, m = errors.times(b) if errors else np.zeros((len(b), 1)), np.zeros_like(w)
    n_controls = len(w) - len(lacking := partialled(cases.block))
    m[n_controls:] = w[n_controls:] + lacking
    u, v, q = w + tilt * s, w - (1 - tilt) * s, b @ s
    g = cases.y * np.exp(-tilt * (b @ m) - tilt**2 * q / 2)
    h = np.exp(cases.eta(b) - tilt * (b @ m) - (1 - tilt) ** 2 * q / 2)

    def jacobian(weights: Array) -> Array:
        own = -tilt * weighted_products(u, weights * g, m + tilt * s)
        own -= weighted_products(v, weights * h, w - tilt * m - (1 - tilt) ** 2 * s)
        return own + errors.total(weights * (tilt * g + (1 - tilt) * h)) if errors else own

    # A very low reading has leverage through g, as a very high one has through h.
    return ScoreTerms(g * u - h * v, lambda: v * np.sqrt(tilt * g + (1 - tilt) * h), jacobian)


def with_noise(multiple: float, cases: Cases, point: Point) -> ScoreTerms:
    """SIMEX's score: the likelihood's, averaged over added errors of this relative variance.

    They add a normal term of variance multiple * q to b'w, so one quadrature serves.
    """
    if (errors := cases.errors) is None or not multiple:
        return ordinary(cases, point)
    w, s = cases.design, errors.times(point.coefficients)
    # The floor lets the limit at q = 0 come out by itself.
    root = np.sqrt(np.maximum(point.coefficients @ s, 0) + 1e-14)
    u, (nodes, moments) = s / root, _quadrature(multiple)
    a, c = cases.distribution.averaged(
        cases.y, cases.eta(point.coefficients), nodes * root, moments
    )

    def with_u(left: Array, weights: Array) -> Array:
        if u.shape[1] > 1:
            return weighted_products(left, weights, u)
        return np.outer(left @ weights if left.shape[1] > 1 else left * weights.sum(), u)

    def jacobian(weights: Array) -> Array:
        along, both = weights * a[1] / root, with_u(w, weights * c[1])
        plain = weighted_products(w, weights * c[0], w) + both + both.T
        return plain + with_u(u, weights * c[2] - along) + errors.total(along)

    scores = w * a[0]
    scores[errors.n_controls :] += u[errors.n_controls :] * a[1]
    return ScoreTerms(scores, lambda: w * np.sqrt(np.abs(c[0])), jacobian)


@cache
def _quadrature(variance: float) -> tuple[Array, Array]:
    """A column of Gauss-Hermite nodes, and their weights times their powers 0, 1 and 2."""
    nodes, weights = normal_nodes()
    nodes = math.sqrt(variance) * nodes
    return nodes[:, None], weights * nodes ** np.c_[[0, 1, 2]]


def rescaled(cases: Cases, point: Point) -> ScoreTerms:
    """A probit's score on calibrated regressors, whose index is b'x / sqrt(1 + q)."""
    if (errors := cases.errors) is None:
        return ordinary(cases, point)
    s = errors.times(point.coefficients)
    scale = np.sqrt(1 + point.coefficients @ s)
    index = cases.eta(point.coefficients) / scale
    gradient = (cases.design - index * s / scale) / scale
    first, second = cases.distribution.derivatives(cases.y, index)
    return ScoreTerms(gradient * first, lambda: gradient * np.sqrt(-second))


@dataclass(frozen=True)
class RowWise(OnReadings):
    """Equations in which each score depends on its own row only, so that any blocks will do."""

    score: Score
    stride: float = 0.25
    has_jacobian: bool = True

    @property
    def has_pilot(self) -> bool:
        return True

    def on(self, rows: MemoryRows) -> Self:
        return replace(self, rows=rows)

    def _terms(self, block: Block, point: Point) -> Iterator[tuple[Cases, ScoreTerms]]:
        for cases in self.readings.cases(block, point.share):
            # A step that overflows is refused by its result.
            with np.errstate(all="ignore"):
                terms = self.score(cases, point)
            yield cases, terms

    def _shared(self, block: Block, point: Point) -> list[tuple[Cases, ScoreTerms]]:
        """`_terms`, computed once for all the sums of a pass."""
        key = id(self), point.share, point.coefficients.tobytes()
        if key not in block.shared:
            # A block whose cache held the block itself would stay in memory after its pass.
            bare, found = Block(block.rows, block.span, block.size), self._terms(block, point)
            block.shared[key] = [(cases._replace(block=bare), terms) for cases, terms in found]
        return block.shared[key]

    def scores(self, point: Point) -> Scorer:
        return lambda block: reduce(
            add, (cases.counted(terms.scores) for cases, terms in self._shared(block, point))
        )

    def effective(self, point: Point) -> Scorer:
        return lambda block: reduce(
            add, (cases.counted(terms.effective()) for cases, terms in self._shared(block, point))
        )

    def mean(self, point: Point) -> Tally[Array]:
        def total(block: Block) -> Array:
            with np.errstate(all="ignore"):
                return reduce(add, (t.scores @ c.weights for c, t in self._terms(block, point)))

        return Tally(self.rows, total, lambda found: found / self.rows.nobs)

    def linearised(self, point: Point) -> Tally[tuple[Array, Array]]:
        if not self.has_jacobian:
            return super().linearised(point)

        def of_case(cases: Cases, terms: ScoreTerms) -> tuple[Array, Array]:
            assert terms.jacobian is not None
            weights = cases.weights
            with np.errstate(all="ignore"):
                return terms.scores @ weights, terms.jacobian(weights)

        return Tally(
            self.rows,
            lambda block: reduce(add, starmap(of_case, self._shared(block, point))),
            lambda found: (found[0] / self.rows.nobs, found[1] / self.rows.nobs),
        )

    def start(self) -> Array:
        """The start: the fit of an intercept alone, as far as the controls span one."""

        def sums(block: Block) -> Array:
            cases = self.readings.recorded(block)
            baseline = np.broadcast_to(cases.distribution.baseline(cases.offset), block.size)
            return np.vstack([cases.y, baseline, cases.design]) @ cases.weights

        mean, baseline, *totals = self.rows.sum(sums) / self.rows.nobs
        is_exact = np.arange(len(totals)) < self.readings.predictor.n_controls
        return self.readings.distribution.constant(mean, baseline) * np.array(totals) * is_exact
