"""Rows with fixed effects absorbed by demeaning, and reweighted versions of them."""

from dataclasses import replace

import numpy as np

from eivreg._data.rows.blocks import AbsorbedEffects, Columns, MemoryRows, Origin, PerRowValues
from eivreg._types import Array

# The keys of the extras that demeaned rows carry.
LEVERAGE = "leverage in the effects"
ERROR_LEFT = "share of the error left"
# The level of the first absorbed factor, which is also the default cluster.
UNIT = "the first absorbed factor"
# A variable is collinear with the fixed effects if demeaning leaves less than this share of it.
_MIN_SHARE_AFTER_DEMEANING = 1e-7


def demean(rows: MemoryRows, effects: AbsorbedEffects) -> MemoryRows:
    values = np.empty((len(rows.origin.center) - 1, rows.nobs))
    for block in rows.blocks():
        values[:, block.span] = block.values()[1:]
    effects.demean(values, rows.weights)
    sizes = np.sqrt(np.einsum("ij,ij->i", values, values) / rows.nobs)
    values *= rows.origin.scale[1:, None]
    return demeaned_rows(
        rows, values, origin_after(rows.origin, sizes), effects.leverage(rows.weights), effects
    )


def origin_after(before: Origin, sizes: Array) -> Origin:
    """The origin of demeaned variables with root mean squares `sizes` on the scale `before`."""
    scale = np.where(sizes > _MIN_SHARE_AFTER_DEMEANING, sizes, 0) * before.scale[1:]
    return Origin(np.zeros(len(before.center)), np.r_[1, scale])


def demeaned_rows(
    rows: MemoryRows,
    values: Array,
    origin: Origin,
    leverage: tuple[PerRowValues, PerRowValues],
    effects: AbsorbedEffects | None = None,
) -> MemoryRows:
    """Return the rows with these demeaned `values`, which are in the user's units."""
    return MemoryRows(
        (Columns.of(values),),
        origin,
        rows.nobs,
        None,
        rows.weights,
        rows.mean_weight,
        {**rows.extras, LEVERAGE: leverage[0], ERROR_LEFT: leverage[1]},
        rows.guard,
        rows,
        effects,
    )


def before_demeaning(rows: MemoryRows) -> MemoryRows:
    """Return the rows as they were before demeaning, with any extras added since."""
    return rows if rows.before is None else replace(rows.before, extras=rows.extras)


def with_weights(rows: MemoryRows, weights: Array) -> MemoryRows:
    """Return the rows with new weights, and absorb any fixed effects again under those weights."""
    changed = replace(before_demeaning(rows), weights=weights, mean_weight=float(weights.mean()))
    return changed if rows.effects is None else demean(changed, rows.effects)


def reweighted(rows: MemoryRows, weights: Array) -> MemoryRows:
    """Demean the rows again under `weights`, but keep their original weights for all else."""
    demeaned = with_weights(rows, weights)
    return replace(demeaned, weights=rows.weights, mean_weight=rows.mean_weight, before=rows.before)
