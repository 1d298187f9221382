"""A few thousand rows, spread over all, on which an iteration can find its start."""

import math

import numpy as np

from eivreg._data.rows.blocks import Block, Columns, MemoryRows, Rows, all_at_once
from eivreg._types import Array


def pilot(rows: Rows, size: int) -> MemoryRows:
    """About `size` rows in one place. On Dask each partition gives its share, in one pass."""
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
