"""Whether a few rows make White's standard errors too short."""

from collections.abc import Callable

import numpy as np

from eivreg._estimate.estimate import Estimate
from eivreg._inference import leave_out
from eivreg._inference.covariance import Covariance
from eivreg._rows.blocks import Block
from eivreg._rows.check import Check
from eivreg._rows.problem import Problem
from eivreg._rows.tally import Tally
from eivreg._types import Array

LIMIT = 1.25
_NAME, _REFITTED = "influential rows", 3
# Below this leverage in the instruments, leaving a row out barely moves a weight matrix.
_HEAVY = 0.05


def plan(
    estimate: Estimate,
    problem: Problem,
    covariance: Callable[[], Covariance],
    refit: leave_out.Refit | None,
) -> Tally[Check]:
    """Add to each slope's variance what HC3 adds to White's, and compare."""
    regression, influence = estimate.regression, estimate.scores
    n_free, nobs = regression.n_free, regression.nobs
    # The covariance of a crowded model allows for the error-free columns already.
    inflation = leave_out.inflation(estimate, slopes_only=problem.is_crowded)

    def added(block: Block) -> Array:
        return np.square(block.weighted(influence(block)[n_free:])) @ (
            np.square(inflation(block)) - 1
        )

    def finish(extra: Array) -> Check:
        if estimate.leave_out.distances and refit and regression.rows.is_in_memory:
            extra = extra + _from_weights(estimate, inflation, refit)
        variances = covariance().matrix.diagonal()[n_free : n_free + len(extra)] * nobs**2
        ratios = np.sqrt(1 + np.maximum(extra, 0) / np.maximum(variances, 1e-300))
        j = int(ratios.argmax())
        advice = (
            "A few rows have so much influence that the standard error of "
            f"{regression.layout.names[regression.layout.mismeasured[j]]!r} is too short: leaving "
            f"rows out makes it {ratios[j]:.1f} times as large. Use cov_type='HC3'."
        )
        return Check(_NAME, float(ratios[j]), advice=advice * bool(ratios[j] > LIMIT))

    return Tally(regression.rows, added, finish)


def _from_weights(
    estimate: Estimate, inflation: Callable[[Block], Array], refit: leave_out.Refit
) -> Array:
    """What really leaving out the farthest rows adds to their linear effect."""
    regression = estimate.regression
    rows, extra = regression.rows.in_memory(""), np.zeros(regression.n_mismeasured)
    units = leave_out.Units.of(rows, None)
    assert estimate.leave_out.distances is not None
    for unit in leave_out.farthest(estimate.leave_out.distances, rows, units, _REFITTED):
        row = Block(rows, slice(unit, unit + 1), 1)
        if estimate.moments and estimate.moments.instruments:
            instruments = regression.scorer(estimate.moments.instruments.vectors)(row)
            if row.weighted(np.square(instruments)).sum() < _HEAVY * rows.nobs:
                continue
        linear = row.weighted(estimate.scores(row) * inflation(row))[:, 0]
        exact = leave_out.exact_change(estimate, units, unit, refit, linear)
        extra += (exact**2 - linear**2)[regression.n_free :]
    return extra
