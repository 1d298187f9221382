"""Lewbel's (2012) instruments: (z - mean z) times x's residual on the error-free regressors."""

from dataclasses import dataclass

import numpy as np

from eivreg._data.algebra import partialling
from eivreg._data.algebra.regression import Regression, regress
from eivreg._data.effects.demeaning import ERROR_LEFT
from eivreg._data.rows.blocks import Block, Rows, Scorer
from eivreg._data.rows.layout import Layout
from eivreg._types import Array

# The gap between the two means of z, in its standard deviations, from which the bias matters.
_MAX_CENTER_GAP = 0.1


@dataclass(frozen=True)
class Lewbel:
    # The rows with the instruments as extras, under these names.
    rows: Rows
    names: tuple[str, ...]
    # Each row's centred z.
    centred: Scorer
    warnings: tuple[str, ...]
    # With fixed effects: the mean share of a row's error that demeaning leaves.
    mean_left: float | None

    @classmethod
    def of(cls, rows: Rows, layout: Layout, has_many_controls: bool) -> "Lewbel":
        plain, chosen, is_demeaned = regress(rows, layout), list(layout.lewbel), layout.is_demeaned
        leverage = partialling.leverage(plain)

        def sums(block: Block) -> Array:
            values = block.before_demeaning().values()[[0, *chosen]]
            left = block.extra(ERROR_LEFT) if is_demeaned else 1 - leverage(block)
            return np.stack(
                [block.weighted(each).sum(axis=1) for each in (values, values**2, values * left)]
            )

        totals = rows.sum(sums)
        means, squares, by_error = (total[1:] / total[0] for total in totals)
        mean_left = (
            totals[2, 0] / totals[0, 0] if is_demeaned and not layout.rough_leverage else None
        )
        # Demeaning leaves more of the error in large groups, and z must average zero over what is
        # left.
        center = (by_error if is_demeaned else means)[:, None]
        sd = np.sqrt(np.maximum(squares - means**2, 1e-300))[:, None]
        residuals = plain.scorer(plain.mismeasured)

        def centred(block: Block) -> Array:
            return (block.before_demeaning().values()[chosen] - center) / sd

        def build(block: Block) -> Array:
            return (centred(block)[:, None] * residuals(block)).reshape(-1, block.size)

        names = tuple(
            f"lewbel({z})[{x}]" if len(layout.mismeasured) > 1 else f"lewbel({z})"
            for z in layout.named(layout.lewbel)
            for x in layout.named(layout.mismeasured)
        )
        warning = (
            "The many error-free columns remove more of the error where z is high than where it is "
            "low, or the reverse, which biases Lewbel's instruments. Put fixed effects in absorb()."
        )
        is_biased = (
            has_many_controls
            and (np.abs(by_error - center[:, 0]) > _MAX_CENTER_GAP * sd[:, 0]).any()
        )
        warnings = (warning,) if is_biased else ()
        return cls(rows.with_columns(build, names), names, centred, warnings, mean_left)

    def adjustment(self, regression: Regression, residuals: Array, mix: Array) -> Scorer:
        """What the scores of the instruments `mix` gain from the estimates inside them.

        That is -mean(e r) (z - mean z) for z's mean, and -r times the fit of (z - mean z) e on W
        for the coefficients behind x's residual r. The effects' own coefficients add nothing in a
        cluster.
        """
        centred, controls = self.centred, regression.scorer(regression.controls)
        own, errors = regression.scorer(regression.mismeasured), regression.scorer(residuals)
        residual_covariances = regression.inner(residuals, regression.mismeasured)

        def products(block: Block) -> Array:
            return (errors(block)[:, None] * centred(block)) @ block.weighted(controls(block)).T

        fits = regression.rows.sum(products) / regression.nobs

        def score(block: Block) -> Array:
            gains = centred(block)[:, None] * residual_covariances[:, None, :, None]
            if self.mean_left is not None:
                gains *= block.extra(ERROR_LEFT) / self.mean_left
            gains += (fits @ controls(block))[:, :, None] * own(block)
            return -(mix.T @ gains.reshape(len(gains), -1, block.size)).reshape(-1, block.size)

        return score
