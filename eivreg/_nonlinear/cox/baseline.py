"""The baseline hazard of Cox's model, as plain data, and the survival curves that it gives."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from eivreg._data.effects.demeaning import before_demeaning
from eivreg._data.rows.blocks import Block
from eivreg._data.rows.kind import STRATUM_KEY, TIME
from eivreg._nonlinear.cox.partial_likelihood import Cox
from eivreg._types import Array, Indices, Labels


def baseline(cox: Cox, coefficients: Array) -> dict[str, Any]:
    """For each stratum: its key, the b'x at which its hazard holds, its last time, and where its
    events start. For each event: its time, and the step that the hazard takes.
    """
    rows, predictor, events = cox.whole.rows, cox.readings.predictor, cox.sets.events
    times = rows.extras[TIME]
    keys = rows.extras.get(STRATUM_KEY, np.zeros(rows.nobs, np.uint64))
    firsts = np.flatnonzero(np.r_[True, keys[1:] != keys[:-1]])
    some = rows.take(firsts)
    raw = (
        before_demeaning(some)
        .raw()
        .collect(Block.values)[list(predictor.regression.layout.coefficients)]
    )
    return {
        "keys": keys[firsts],
        "centres": predictor.params(coefficients) @ raw
        - coefficients @ some.collect(predictor.design),
        "ends": np.maximum.reduceat(times, firsts),
        "starts": np.searchsorted(events, [*firsts, rows.nobs]),
        "times": times[events],
        "steps": cox.hazards(coefficients),
    }


def strata_of(found: Mapping[str, Any], keys: Labels) -> Indices:
    """The position of each key among the strata, or -1."""
    order = np.argsort(found["keys"])
    positions = order[np.minimum(np.searchsorted(found["keys"][order], keys), len(order) - 1)]
    return np.where(found["keys"][positions] == keys, positions, -1)


def survival(found: Mapping[str, Any], strata: Indices, eta: Array, times: Array) -> Array:
    """exp(-H(t) exp(b'x)), with one row for each b'x."""
    used, positions = np.unique(strata, return_inverse=True)
    hazards = np.empty((len(used), len(times)))
    for row, stratum in enumerate(used):
        own = slice(*found["starts"][stratum : stratum + 2])
        cumulated = np.r_[0, found["steps"][own].cumsum()]
        hazards[row] = cumulated[np.searchsorted(found["times"][own], times, "right")]
    with np.errstate(over="ignore", divide="ignore"):
        logs = np.log(np.maximum(hazards[positions], 0)) + (eta - found["centres"][strata])[:, None]
        return np.exp(-np.exp(logs))
