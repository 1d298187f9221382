"""Leaving out the events whose risk sets are too small to undo a misclassification.

The corrected risks are unbiased, but the score divides by their sum. With v their relative variance
and m rows at risk, that biases an event's term by about v/m, and a sum near zero destroys the root.
The size of a risk set does not depend on the labels, so leaving events out by it brings no bias.
"""

from dataclasses import replace

import numpy as np

from eivreg._exceptions import EIVError
from eivreg._nonlinear.cox.partial_likelihood import PartialLikelihood
from eivreg._nonlinear.cox.risk_sets import STATUS
from eivreg._nonlinear.described import Described
from eivreg._types import Array

# The sum of v/m that is allowed, over the root of the events. It is a fifth of a standard error.
_BIAS = 0.15
# The rows at risk, over v squared, that keep a sum clear of zero; and the share that may go.
_SAFE, _MOST = 16, 0.9


def _relative_variance(cox: PartialLikelihood, readings: Described, naive: Array) -> float:
    """Of a row's corrected risk, against that of its safest class, which survives longest."""
    # The naive slopes are too flat by about the least eigenvalue of the rates.
    attenuation = min(np.abs(np.linalg.eigvals(each.rates)).min() for each in readings.confusions)
    every = list(readings.cases(cox.whole))
    etas = np.array([cases.eta(naive / attenuation) for cases in every])
    risks, shares = np.exp(etas - etas.min(axis=0)), np.array([cases.share for cases in every])
    return float(np.mean((shares * risks).sum(axis=0) ** 2 - (shares * risks**2).sum(axis=0)))


def without_small_sets(
    cox: PartialLikelihood, readings: Described, naive: Array, least: float
) -> tuple[PartialLikelihood, str]:
    """The equations without those events, or at least that share, and a note if there are any."""
    sizes = cox.sets.at_risk(np.ones(cox.whole.size))
    ordered = -np.sort(-sizes)
    variance, allowed = (
        _relative_variance(cox, readings, naive),
        np.arange(1, len(sizes) + 1) ** 0.5,
    )
    is_biased = variance * np.cumsum(1 / ordered) > _BIAS * allowed
    is_biased[len(sizes) - int(least * len(sizes)) :] = True
    (too_many,) = np.nonzero(is_biased | (ordered < _SAFE * variance**2))
    if not len(too_many):
        return cox, ""
    is_left_out = sizes <= ordered[too_many[0]]
    if is_left_out.mean() > _MOST:
        raise EIVError(
            "Too few rows are at risk at most events to undo so much misclassification: the "
            "estimate would be biased. Use fewer and larger strata, or validate some rows."
        )
    rows = cox.rows
    status = rows.extras[STATUS].copy()
    status[cox.sets.order[cox.sets.events[is_left_out]]] = False
    note = (
        f"The {np.count_nonzero(is_left_out):,} event(s) with {ordered[too_many[0]]:,.0f} or fewer "
        "rows at risk count as censored, since so few cannot undo the misclassification."
    )
    equations = PartialLikelihood.of(rows.with_extras({STATUS: status}), readings, cox.is_efron)
    return replace(equations, rows=rows), note
