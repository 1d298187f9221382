"""The distribution of y given the linear predictor eta."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache

import numpy as np

from eivreg._types import Array

_NODES = 8


@cache
def normal_nodes(count: int = _NODES) -> tuple[Array, Array]:
    """Gauss-Hermite nodes and weights for the mean over a standard normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


class Distribution(ABC):
    @abstractmethod
    def link(self, mean: float) -> float: ...

    @abstractmethod
    def mean(self, eta: Array) -> Array: ...

    @abstractmethod
    def slopes(self, eta: Array) -> tuple[Array, Array]:
        """The first two derivatives of the mean."""

    @abstractmethod
    def derivatives(self, y: Array, eta: Array) -> tuple[Array, Array]:
        """The first two derivatives of the log-likelihood."""

    def averaged(self, y: Array, eta: Array, shifts: Array, weights: Array) -> tuple[Array, Array]:
        """Sum those derivatives over the shifts of eta, once for each row of `weights`."""
        first, second = self.derivatives(y, eta + shifts)
        return weights @ first, weights @ second

    def baseline(self, offset: Array | float) -> Array | float:
        """The function of the offset whose mean `constant` needs."""
        return offset

    def constant(self, mean: float, baseline: float) -> float:
        """Roughly the intercept of a model without regressors, from the mean of y."""
        return self.link(min(max(mean, 1e-6), 1 - 1e-6)) - baseline


class Logit(Distribution):
    def link(self, mean: float) -> float:
        return math.log(mean / (1 - mean))

    def mean(self, eta: Array) -> Array:
        with np.errstate(over="ignore"):
            return 1 / (1 + np.exp(-eta))

    def slopes(self, eta: Array) -> tuple[Array, Array]:
        p = self.mean(eta)
        return p * (1 - p), p * (1 - p) * (1 - 2 * p)

    def derivatives(self, y: Array, eta: Array) -> tuple[Array, Array]:
        p = self.mean(eta)
        return y - p, p * (p - 1)

    def averaged(self, y: Array, eta: Array, shifts: Array, weights: Array) -> tuple[Array, Array]:
        # Rows that share their shifts then need one exponential each.
        p = np.exp(-shifts) * np.exp(-eta)
        p += 1
        means = weights @ np.reciprocal(p, out=p)
        return np.outer(weights.sum(axis=1), y) - means, weights @ np.square(p, out=p) - means


class Probit(Distribution):
    def link(self, mean: float) -> float:
        from scipy import special

        return float(special.ndtri(mean))

    def mean(self, eta: Array) -> Array:
        from scipy import special

        return special.ndtr(eta)

    def slopes(self, eta: Array) -> tuple[Array, Array]:
        density = np.exp(-eta * eta / 2) / math.sqrt(2 * math.pi)
        return density, -eta * density

    def derivatives(self, y: Array, eta: Array) -> tuple[Array, Array]:
        if not (y * (1 - y)).any():
            return self._of_sign(2 * y - 1, eta)
        ones, zeros = self._of_sign(1.0, eta), self._of_sign(-1.0, eta)
        return y * ones[0] + (1 - y) * zeros[0], y * ones[1] + (1 - y) * zeros[1]

    def _of_sign(self, sign: Array | float, eta: Array) -> tuple[Array, Array]:
        from scipy import special

        # The inverse Mills ratio, which erfcx gives even where its two parts would underflow.
        first = sign * math.sqrt(2 / math.pi) / special.erfcx(eta * (-sign * math.sqrt(0.5)))
        return first, -first * (first + eta)


class Poisson(Distribution):
    def link(self, mean: float) -> float:
        return math.log(mean)

    def mean(self, eta: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.exp(eta)

    def slopes(self, eta: Array) -> tuple[Array, Array]:
        return self.mean(eta), self.mean(eta)

    def derivatives(self, y: Array, eta: Array) -> tuple[Array, Array]:
        mean = self.mean(eta)
        return y - mean, -mean

    def baseline(self, offset: Array | float) -> Array | float:
        return np.exp(offset)

    def constant(self, mean: float, baseline: float) -> float:
        return self.link((mean or 1e-6) / baseline)


@dataclass(frozen=True)
class Misclassified(Distribution):
    """A binary y that is misclassified.

    The probability of a recorded 1 is 1 - specificity + (sensitivity + specificity - 1) times that
    of a true 1.
    """

    true: Distribution
    sensitivity: float
    specificity: float

    @property
    def _span(self) -> float:
        return self.sensitivity + self.specificity - 1

    def link(self, mean: float) -> float:
        return self.true.link(mean)

    def mean(self, eta: Array) -> Array:
        return 1 - self.specificity + self._span * self.true.mean(eta)

    def slopes(self, eta: Array) -> tuple[Array, Array]:
        first, second = self.true.slopes(eta)
        return self._span * first, self._span * second

    def derivatives(self, y: Array, eta: Array) -> tuple[Array, Array]:
        sign, (first, second) = 2 * y - 1, self.slopes(eta)
        # Both links are symmetric, which keeps a small probability precise.
        by_error = np.where(y > 0, 1 - self.specificity, 1 - self.sensitivity)
        probability = np.maximum(by_error + self._span * self.true.mean(sign * eta), 1e-300)
        slope = sign * first / probability
        return slope, sign * second / probability - slope * slope


DISTRIBUTIONS = {"logit": Logit(), "probit": Probit(), "poisson": Poisson()}
