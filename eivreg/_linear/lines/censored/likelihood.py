"""The likelihood of Kelly's (2007) model, in which the true x is a mixture of normals.

In each component the two readings are bivariate normal. A measured one contributes its density,
and a limited one the probability of lying beyond its limit.
"""

import math
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from eivreg._data.rows.blocks import Rows, Scorer
from eivreg._data.rows.tally import Tally
from eivreg._engine.equations.equations import Equations, Point
from eivreg._linear.lines.points import LinePoints
from eivreg._types import Array

_LOG_ROOT = math.log(2 * math.pi) / 2
_MIN_PROBABILITY = 1e-13


class MixtureParameters(NamedTuple):
    # The coefficients of the controls, with the constant first, and then the slope of the true x.
    line: Array
    scatter: Array
    # The regression of the true x on the controls other than the constant.
    trend: Array
    # For each mixture component. The first one's logit is 0, and is left out.
    means: Array
    log_variances: Array
    logits: Array

    @classmethod
    def split(cls, vector: Array, n_controls: int) -> "MixtureParameters":
        count = (len(vector) - 2 * n_controls) // 3
        ends = accumulate([0, n_controls + 1, 1, n_controls - 1, count, count, count - 1])
        return cls(*(vector[start:stop] for start, stop in pairwise(ends)))

    @property
    def shares(self) -> Array:
        logits = np.concatenate([[0.0], self.logits])
        odds = np.exp(logits - logits.max())
        return odds / odds.sum()


def _given(p: Array, q: Array, rho: Array, sign: Array) -> tuple[Array, Array, Array, Array]:
    """Where p is measured: the log-likelihood, and its derivatives in p, q and rho.

    `sign` is 1 where q is an upper limit, -1 where it is a lower one, and else 0.
    """
    from scipy import special

    root = np.sqrt(1 - rho * rho)
    u = (q - rho * p) / root
    value, slope, of_root = -u * u / 2 - _LOG_ROOT - np.log(root), -u, rho / root**2
    if (limited := sign != 0).any():
        beyond = sign[limited] * u[:, limited]
        value[:, limited], of_root[:, limited] = special.log_ndtr(beyond), 0
        slope[:, limited] = sign[limited] * np.exp(-(beyond**2) / 2 - _LOG_ROOT - value[:, limited])
    in_rho = slope * (rho * q - p) / root**3 + of_root
    return value - p * p / 2 - _LOG_ROOT, -p - slope * rho / root, slope / root, in_rho


def _corner(h: Array, k: Array, rho: Array) -> tuple[Array, Array, Array, Array]:
    """The same for the probability that both lie below their limits, by Owen's T."""
    from scipy import special

    h, k, root = np.where(h == 0, 1e-12, h), np.where(k == 0, 1e-12, k), np.sqrt(1 - rho * rho)
    u, v = (k - rho * h) / root, (h - rho * k) / root
    probability = (special.ndtr(h) + special.ndtr(k) - (h * k < 0)) / 2
    probability -= special.owens_t(h, u / h) + special.owens_t(k, v / k)
    inverse = (probability > _MIN_PROBABILITY) / (
        probability := np.maximum(probability, _MIN_PROBABILITY)
    )
    first, second = (
        np.exp(-h * h / 2 - _LOG_ROOT) * inverse,
        np.exp(-k * k / 2 - _LOG_ROOT) * inverse,
    )
    in_rho = first * np.exp(-u * u / 2 - _LOG_ROOT) / root
    return np.log(probability), first * special.ndtr(u), second * special.ndtr(v), in_rho


@dataclass(frozen=True)
class Likelihood(Equations):
    rows: Rows
    points: LinePoints
    # The controls, each row's weight, and the signs of the limits on x and y.
    controls: Array
    weights: Array
    signs: Array
    # Where Newton's method begins.
    near: Array | None = None

    def _standard(self, p: Array, q: Array, rho: Array) -> Array:
        (of_x, of_y), found = self.signs, np.array(_given(p, q, rho, self.signs[1]))
        if (only := (of_x != 0) & (of_y == 0)).any():
            value, in_q, in_p, in_rho = _given(q[:, only], p[:, only], rho[:, only], of_x[only])
            found[..., only] = value, in_p, in_q, in_rho
        if (both := of_x * of_y != 0).any():
            a, b = of_x[both], of_y[both]
            value, in_h, in_k, in_rho = _corner(
                a * p[:, both], b * q[:, both], a * b * rho[:, both]
            )
            found[..., both] = value, a * in_h, b * in_k, a * b * in_rho
        return found

    def of_rows(self, vector: Array) -> tuple[Array, Array]:
        """Each row's log-likelihood, and its score with a share of the penalty's."""
        at, points, (has_x, has_y) = (
            MixtureParameters.split(vector, len(self.controls)),
            self.points,
            self.signs == 0,
        )
        b, s, true_variances = at.line[-1], at.scatter[0], np.exp(at.log_variances)[:, None]
        mean_x = at.means[:, None] + at.trend @ self.controls[1:]
        var_x, var_y = true_variances + points.xx, b * b * true_variances + s * s + points.yy
        sd_x, sd_y = np.sqrt(var_x), np.sqrt(var_y)
        p, q = (
            (points.x - mean_x) / sd_x,
            (points.y - at.line[:-1] @ self.controls - b * mean_x) / sd_y,
        )
        rho = np.clip((b * true_variances + points.xy) / (sd_x * sd_y), 1e-15 - 1, 1 - 1e-15)
        value, in_p, in_q, in_rho = self._standard(p, q, rho)
        value += np.log(at.shares)[:, None] - has_x * np.log(sd_x) - has_y * np.log(sd_y)
        top = value.max(axis=0)
        posterior = np.exp(value - top)
        posterior /= (total := posterior.sum(axis=0))
        # The derivatives in each component's means, variances and covariance.
        d_y = -posterior * in_q / sd_y
        d_x = b * d_y - posterior * in_p / sd_x
        d_xx = -posterior * (in_p * p + in_rho * rho + has_x) / (2 * var_x)
        d_yy = -posterior * (in_q * q + in_rho * rho + has_y) / (2 * var_y)
        d_xy = posterior * in_rho / (sd_x * sd_y)
        scores = np.vstack(
            [
                self.controls * d_y.sum(axis=0),
                (d_y * mean_x + (2 * b * d_yy + d_xy) * true_variances).sum(axis=0),
                2 * s * d_yy.sum(axis=0),
                self.controls[1:] * d_x.sum(axis=0),
                d_x,
                (d_xx + b * b * d_yy + b * d_xy) * true_variances,
                (posterior - at.shares[:, None])[1:],
            ]
        )
        return top + np.log(total), scores + self._penalty(vector)[1][:, None]

    def moments(self, vector: Array) -> Array:
        """The first four moments of each y's normal score given x. A limit only bounds it."""
        from scipy import special

        of_x, sign = self.signs
        below, above = (
            replace(self, signs=np.array([of_x, np.full(len(sign), side)])).of_rows(vector)[0]
            for side in (1.0, -1.0)
        )
        tail = np.minimum(below, above) - np.logaddexp(below, above)
        z = np.sign(above - below) * special.ndtri_exp(tail)
        # The moments of a truncated normal, by their recursion.
        edge = sign * np.exp(-z * z / 2 - _LOG_ROOT - special.log_ndtr(sign * z))
        found = [np.ones(len(z)), -edge]
        for k in 2, 3, 4:
            found.append((k - 1) * found[k - 2] - z ** (k - 1) * edge)
        return np.where(sign == 0, z ** np.arange(1, 5)[:, None], found[1:])

    def _penalty(self, vector: Array) -> tuple[float, Array]:
        """The penalty per row, and its gradient. It keeps a component from collapsing."""
        at, nobs = MixtureParameters.split(vector, len(self.controls)), self.rows.nobs
        gradient, count = np.zeros(len(vector)), len(at.means)
        if count == 1:
            return 0.0, gradient
        precisions, shares = np.exp(-at.log_variances), at.shares
        gradient[1 - 2 * count : 1 - count] = (precisions - 1) / nobs
        gradient[1 - count :] = 1 - count * shares[1:]
        value = np.log(shares).sum() - (precisions + at.log_variances).sum() / nobs
        return value / nobs, gradient / nobs

    def loss(self, vector: Array) -> tuple[float, Array]:
        """Minus the mean penalised log-likelihood, and its gradient."""
        values, scores = self.of_rows(vector)
        value = values @ self.weights / self.rows.nobs + self._penalty(vector)[0]
        if not np.isfinite(value + scores.sum()):
            return 1e10, np.zeros(len(vector))
        return -float(value), -scores @ self.weights / self.rows.nobs

    def scores(self, point: Point) -> Scorer:
        scores = self.of_rows(point.coefficients)[1]
        return lambda block: scores[:, block.span]

    def mean(self, point: Point) -> Tally[Array]:
        return Tally.without_pass(lambda: -self.loss(point.coefficients)[1])

    def effective(self, point: Point) -> Scorer:
        return lambda block: np.vstack([self.controls[:, block.span], self.points.x[block.span]])

    def start(self) -> Array:
        assert self.near is not None
        return self.near
