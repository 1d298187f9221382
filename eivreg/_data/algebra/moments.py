"""Features of a row, and their mean cross-products.

A variable is held as a vector of coefficients on the features. With R the triangular root of the
cross-products, `R @ vector` behaves like that variable's column in every inner product, so the
estimators work on a handful of numbers instead of on n rows.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from eivreg._data.rows.blocks import Block, Rows, Scorer, cross_products, mapped
from eivreg._data.rows.tally import Tally, together
from eivreg._exceptions import EIVError
from eivreg._types import Array

# Above this condition number, use QR: Cholesky on cross-products loses twice as many digits.
_MAX_CHOLESKY_CONDITION = 500.0
_MAX_DIRECT_QR_ROWS = 48  # matrices up to this height go to LAPACK directly


@dataclass(frozen=True)
class Features:
    """The columns whose cross-products are needed.

    They are the sample's variables, then extras, then products of those, then `built` columns.
    """

    variables: int
    extras: tuple[str, ...] = ()
    products: tuple[tuple[int, int], ...] = ()
    # Writes the `built` columns into its last argument, given the block and the variables.
    build: Callable[[Block, Array, Array], None] | None = None
    built: int = 0
    # The number of trailing features that are allowed to be collinear with the others.
    auxiliary: int = 0

    @property
    def size(self) -> int:
        return self.variables + len(self.extras) + len(self.products) + self.built

    def __call__(self, block: Block) -> Array:
        """The features of each row. They are shared within a pass, so do not write to them."""
        if id(self) not in block.shared:
            block.shared[id(self)] = self._compute(block)
        return block.shared[id(self)]

    def _compute(self, block: Block) -> Array:
        values = block.values(spare=self.size - self.variables)
        for row, key in enumerate(self.extras, self.variables):
            values[row] = block.extra(key)
        self.multiply(values)
        if self.build:
            self.build(block, values[: self.variables], values[self.size - self.built :])
        return values

    def multiply(self, values: Array) -> None:
        """Fill in the products."""
        for row, (left, right) in enumerate(self.products, self.variables + len(self.extras)):
            np.multiply(values[left], values[right], out=values[row])

    def root_weighted(self, block: Block) -> Array:
        values, weights = self(block), block.weights
        return values if weights is None else values * np.sqrt(weights)

    def cross_products(self, block: Block) -> Array:
        return cross_products(self.root_weighted(block))

    def scorer(self, vectors: Array) -> Scorer:
        """Return a scorer of the variables whose coefficients on the features are `vectors`."""
        # Most variables involve only the sample's own columns, which come first.
        count = self.size if vectors[self.variables :].any() else self.variables
        mapping = vectors[:count].T.copy()
        return lambda block: mapped(mapping, self(block)[:count])

    def products_of(self, left: Array, right: Array, shift: Array | None = None) -> Scorer:
        """Score a row by each variable in `left` times each in `right`, plus those in `shift`."""
        count, width = left.shape[1], right.shape[1]
        parts = [left, right] if shift is None else [left, right, shift]
        mapping = np.concatenate(parts, axis=1).T.copy()

        def score(block: Block) -> Array:
            values = mapped(mapping, self(block))
            if width == 1:
                scores = values[:count]
                scores *= values[count]
            else:
                scores = values[count : count + width, None] * values[:count]
                scores = scores.reshape(-1, block.size)
            if shift is not None:
                scores += values[count + width :]
            return scores

        return score


def triangular(matrix: Array) -> Array:
    """The square R of a QR decomposition."""
    height, width = matrix.shape
    if width <= height <= _MAX_DIRECT_QR_ROWS and width:
        from scipy.linalg.lapack import dgeqrf

        # numpy's wrapper takes several times as long as the QR itself, which slows a bootstrap.
        return dgeqrf(matrix)[0][:width] * _upper(width)
    root = np.asarray(np.linalg.qr(matrix, mode="r"))
    return np.vstack([root, np.zeros((width - height, width))]) if height < width else root


@cache
def _upper(size: int) -> Array:
    return np.triu(np.ones((size, size)))


def lengths(matrix: Array) -> Array:
    """The length of each column."""
    return np.sqrt((matrix * matrix).sum(axis=0))


@dataclass(frozen=True)
class _Root:
    """The R factor of some rows. Adding two gives the R factor of their rows combined."""

    matrix: Array

    def __add__(self, other: "_Root") -> "_Root":
        return _Root(triangular(np.vstack([self.matrix, other.matrix])))


def _completed(root: Array, inverse: Array, gram: Array) -> Array:
    """Extend the root of the leading cross-products to all, even if the rest are singular."""
    count, full = len(root), np.zeros_like(gram)
    full[:count, :count], full[:count, count:] = root, inverse.T @ gram[:count, count:]
    eigenvalues, vectors = np.linalg.eigh(
        gram[count:, count:] - full[:, count:].T @ full[:, count:]
    )
    full[count:, count:] = triangular((vectors * np.sqrt(np.maximum(eigenvalues, 0))).T)
    return full


def _cross_products(rows: Rows, features: Features) -> Tally[Array]:
    known, size = rows.known, features.size
    is_plain = not (features.extras or features.built)
    if known and is_plain and features.products == known.products[: len(features.products)]:
        return Tally.without_pass(lambda: known.sums[:size, :size])
    return Tally(rows, features.cross_products, lambda total: total)


def moment_root(rows: Rows, features: Features, also: Tally[None] | None = None) -> Array:
    """Upper-triangular R with R'R the weighted mean cross-products of the features.

    `also` is a check that would need a pass over the data, and shares this one instead.
    """
    if rows.root is not None:
        return rows.root

    tallies: list[Tally[Any]] = [_cross_products(rows, features), *filter(None, [also])]
    sums, *_ = [finish() for finish in together(tallies)]
    gram = sums / rows.nobs
    if not np.isfinite(gram).all():
        raise EIVError(
            "The data hold values so extreme that their powers overflow. Look for a missing-value "
            "code such as 1e99, and set it to NaN."
        )
    try:
        count = features.size - features.auxiliary
        root = np.linalg.cholesky(gram[:count, :count]).T
        inverse = np.linalg.inv(root)
        if (inverse * inverse).sum(axis=1) @ gram.diagonal()[:count] < _MAX_CHOLESKY_CONDITION**2:
            return _completed(root, inverse, gram) if features.auxiliary else root
    except np.linalg.LinAlgError:
        pass
    total = rows.sum(lambda block: _Root(triangular(features.root_weighted(block).T)))
    return total.matrix / np.sqrt(rows.nobs)
