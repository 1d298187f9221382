"""How much measurement error remains after partialling out controls and fixed effects.

With M the weighted residual maker and v the errors, the weighted sum of (M v)^2 contains each row's
error variance times w (1 - h), where h is its leverage. This is the share that remains *in sums*. A
single residual also contains part of the other rows' errors, which gives the share that remains *in
rows*. Without weights the two are the same.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from eivreg._data.algebra.regression import Regression
from eivreg._data.effects.demeaning import ERROR_LEFT, LEVERAGE
from eivreg._data.rows.blocks import Block, Scorer, cross_products, shared
from eivreg._types import Array


def _explicit(regression: Regression) -> Scorer:
    """The orthonormal controls, without the constant that represents any fixed effects."""
    return regression.scorer(regression.controls[:, int(regression.is_demeaned) :])


def leverage(regression: Regression) -> Scorer:
    """Each row's leverage in the error-free regressors, including fixed effects."""
    controls, nobs, is_demeaned = _explicit(regression), regression.nobs, regression.is_demeaned

    def of_rows(block: Block) -> Array:
        values = controls(block)
        in_controls = block.weighted(np.einsum("ij,ij->j", values, values)) / nobs
        return np.minimum(in_controls + block.extra(LEVERAGE) if is_demeaned else in_controls, 1)

    return shared(of_rows)


def unweighted_share(regression: Regression) -> float:
    return 1 - regression.layout.exact_rank / regression.nobs


def share_in_sums(regression: Regression) -> float:
    """The weighted mean of 1 - h."""
    if not regression.rows.is_weighted or regression.layout.rough_leverage:
        return unweighted_share(regression)
    return 1 - _weighted_mean(regression, leverage(regression))


def share_within(regression: Regression) -> float:
    """The weighted mean of 1 - h, where h is the leverage in the fixed effects alone."""
    layout = regression.layout
    if not regression.rows.is_weighted or layout.rough_leverage:
        return 1 - (1 + layout.partialled - layout.redundant) / regression.nobs
    return 1 - _weighted_mean(regression, lambda block: block.extra(LEVERAGE))


def _weighted_mean(regression: Regression, values: Scorer) -> float:
    total = regression.rows.sum(lambda block: block.weighted(values(block)).sum())
    return float(total / regression.nobs)


def share_in_rows(regression: Regression) -> tuple[Regression, Scorer]:
    """Return the regression with the extras needed, and the sum of squares of each row of M."""
    if not regression.rows.is_weighted:
        taken = leverage(regression)
        return regression, lambda block: 1 - taken(block)
    controls, rows, nobs = _explicit(regression), regression.rows, regression.nobs
    squared = rows.sum(lambda block: cross_products(block.weighted(controls(block)))) / nobs**2
    is_demeaned, keys = regression.is_demeaned, []
    if is_demeaned and len(squared):
        keys = [f"weighted error-free column {j}" for j in range(len(squared))]
        rows = rows.with_columns(lambda block: block.weighted(controls(block)), keys)

    def left(block: Block) -> Array:
        values = controls(block)
        weighted = np.array([block.extra(key) for key in keys]) if keys else block.weighted(values)
        lost = np.einsum("ij,ij->j", values, 2 * weighted / nobs - squared @ values)
        return np.maximum((block.extra(ERROR_LEFT) if is_demeaned else 1) - lost, 0)

    return replace(regression, rows=rows), left


def residuals_of(
    regression: Regression, columns: Scorer, keys: Sequence[str]
) -> tuple[Regression, Scorer]:
    """Partial the controls out of further columns.

    Return the regression with the columns as extras under `keys`, and a scorer of their residuals.
    """
    rows, controls = (
        regression.rows.with_columns(columns, keys),
        regression.scorer(regression.controls),
    )

    def demeaned(block: Block) -> Array:
        return np.array([block.extra(key) for key in keys])

    fits = rows.sum(lambda block: block.weighted(demeaned(block)) @ controls(block).T) / rows.nobs
    return replace(regression, rows=rows), shared(
        lambda block: demeaned(block) - fits @ controls(block)
    )
