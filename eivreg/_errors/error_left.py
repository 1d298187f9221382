"""The measurement error that remains in a regression's moments once controls are partialled out."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from eivreg._data.algebra import partialling
from eivreg._data.algebra.regression import Regression
from eivreg._data.rows.blocks import Block
from eivreg._errors.known_errors import Entries, KnownErrors
from eivreg._types import Array


class ErrorLeft(NamedTuple):
    # The regression, with the extras that `times` needs added to its rows.
    regression: Regression
    # The errors' contribution to the second moments of [X, y].
    mean: Array
    # Multiplies a vector by each row's contribution to `mean`, including the row's influence on any
    # estimated error variances.
    times: Callable[[Array, Block], Array]


def error_left(regression: Regression, known: KnownErrors, ddof: float | None) -> ErrorLeft:
    """Compute the errors' contribution to the moments of the partialled variables.

    With `ddof`, the error covariance is scaled by (n - ddof) / n. Otherwise each row's is scaled by
    1 - its leverage, and the differences between any replicates are partialled too, which allows
    their errors to be serially correlated.
    """
    nobs = regression.nobs
    if ddof is not None:
        return ErrorLeft(
            regression,
            known.mean * ((nobs - ddof) / nobs),
            lambda vector, block: known.times(vector, known.in_scores(block)),
        )
    leverage, share = partialling.leverage(regression), partialling.share_in_sums(regression)
    regression, serial = between_rows(regression, known)

    def total(block: Block) -> Array:
        found = known.total(block.weighted(1 - leverage(block)), known.in_scores(block, 0.0))
        for i, j, values in serial(block):
            found[i, j] = found[j, i] = found[i, j] + block.weighted(values).sum()
        return found

    def times(vector: Array, block: Block) -> Array:
        left = np.maximum(1 - leverage(block), 1e-100)
        product = known.times(vector, known.in_scores(block, share / left)) * left
        if entries := serial(block):
            product += known.times(vector, entries) - known.times(vector, [])
        return product

    varies = known.is_per_row or known.is_replicated
    mean = regression.rows.sum(total) / nobs if varies else known.mean * share
    return ErrorLeft(regression, mean, times)


def between_rows(
    regression: Regression, known: KnownErrors
) -> tuple[Regression, Callable[[Block], Entries]]:
    """Estimate from replicates the term that is due to errors correlated between rows.

    The term is the products of the replicates' partialled differences, less 1 - leverage times the
    products of the raw differences. Its mean is zero if the errors are independent across rows.
    """
    if (replicates := known.replicates) is None:
        return regression, lambda block: []
    leverage, keys = partialling.leverage(regression), replicates.difference_keys
    regression, residuals = partialling.residuals_of(regression, replicates.differences, keys)

    def entries(block: Block) -> Entries:
        left, raw = 1 - leverage(block), replicates.products(replicates.differences(block))
        return [
            (*pair, products - replicates.pooled[pair].factor * left * raw[pair])
            for pair, products in replicates.products(residuals(block)).items()
        ]

    return regression, entries
