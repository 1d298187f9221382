"""Rows with effects swept out, and resamples of them."""

from dataclasses import replace

import numpy as np
import pandas as pd

from eivreg._data.rows.blocks import AbsorbedEffects, Columns, MemoryRows, Origin, PerRowValues
from eivreg._data.rows.kind import STRATUM
from eivreg._data.rows.problem import Problem
from eivreg._types import Array, Indices, Labels

# Extras of swept rows.
LEVERAGE, ERROR_LEFT = "leverage in the effects", "share of the error left"
# The level of the first absorbed factor, which is also the default cluster.
UNIT = "the first absorbed factor"
# A variable that keeps less than this share of its size is absorbed.
_ABSORBED = 1e-7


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
    """The origin of swept variables that have these sizes on the scale `before`."""
    scale = np.where(sizes > _ABSORBED, sizes, 0) * before.scale[1:]
    return Origin(np.zeros(len(before.center)), np.r_[1, scale])


def demeaned_rows(
    rows: MemoryRows,
    values: Array,
    origin: Origin,
    leverage: tuple[PerRowValues, PerRowValues],
    effects: AbsorbedEffects | None = None,
) -> MemoryRows:
    """The rows with these swept `values`, in the user's units."""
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
    """The rows as they were, with the extras that they have gained since."""
    return rows if rows.before is None else replace(rows.before, extras=rows.extras)


def with_weights(rows: MemoryRows, weights: Array) -> MemoryRows:
    """The rows under other weights, under which any effects are swept out again."""
    changed = replace(before_demeaning(rows), weights=weights, mean_weight=float(weights.mean()))
    return changed if rows.effects is None else demean(changed, rows.effects)


def reweighted(rows: MemoryRows, weights: Array) -> MemoryRows:
    """Swept rows with only the effects fitted under other weights. Their own weights stay."""
    demeaned = with_weights(rows, weights)
    return replace(demeaned, weights=rows.weights, mean_weight=rows.mean_weight, before=rows.before)


def resample(
    problem: Problem, chosen: Indices, key: str | None = None, clusters: Indices | None = None
) -> Problem:
    """The problem on some of its rows. With `clusters`, those replace the labels under `key`."""
    rows, layout, effects = problem.rows.in_memory("Resampling"), problem.layout, None
    if rows.effects is not None:
        staying, effects = rows.effects.take(chosen, clusters, rows.extras[key] if key else None)
        chosen, clusters = chosen[staying], None if clusters is None else clusters[staying]
        layout = layout.with_effects(effects.counted, effects.rank)
    drawn = before_demeaning(rows).take(chosen)
    if key is not None and clusters is not None:
        labels = {STRATUM: _strata(rows, key, chosen, clusters)} if STRATUM in rows.extras else {}
        drawn = drawn.with_extras({**labels, key: clusters.astype(np.uint64)})
    return replace(problem, rows=demean(drawn, effects) if effects else drawn, layout=layout)


def _strata(rows: MemoryRows, key: str, chosen: Indices, clusters: Indices) -> Labels:
    """A stratum that lies within one cluster is a new stratum each time that cluster is drawn."""
    strata = rows.extras[STRATUM].astype(np.intp)
    is_within = pd.Series(rows.extras[key]).groupby(strata).transform("nunique").to_numpy() == 1
    copies = np.where(is_within[chosen], clusters + 1, 0)
    return pd.factorize(copies * (strata.max() + 1) + strata[chosen])[0].astype(np.uint64)
