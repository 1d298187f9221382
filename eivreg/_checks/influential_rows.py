"""Whether a few rows make White's standard errors too short."""

import numpy as np

from eivreg._checks.check import Advice, Check, Outcome, judge
from eivreg._inference import leave_out
from eivreg._rows.blocks import Block, Scorer
from eivreg._rows.tally import Tally
from eivreg._solution.covariance import covariance
from eivreg._solution.solution import Solution
from eivreg._types import Array

LIMIT = 1.25
_REFITTED = 3
# Below this leverage in the instruments, leaving a row out barely moves a weight matrix.
_HEAVY = 0.05


def _applies(solution: Solution) -> bool:
    estimate = solution.estimate
    is_white = solution.choice.kind in ("robust", "HC1", "cluster", "HAC")
    if not (is_white and solution.method.is_smooth and estimate.coordinates.slope_names):
        return False
    return not (estimate.leave_out.scores or estimate.coordinates.is_exact)


def _plan(solution: Solution) -> Tally[Outcome]:
    """Add to each slope's variance what HC3 adds to White's, and compare."""
    estimate, coordinates = solution.estimate, solution.estimate.coordinates
    influence, n_free, distances = estimate.scores, coordinates.n_free, estimate.leave_out.distances
    # The covariance of a crowded model allows for the error-free columns already.
    inflation = leave_out.inflation(estimate, slopes_only=solution.problem.is_crowded)

    def added(block: Block) -> Array:
        squares = np.square(block.weighted(influence(block)[n_free:]))
        return squares @ (np.square(inflation(block)) - 1)

    def finish(extra: Array) -> Outcome:
        if distances and coordinates.rows.is_in_memory:
            extra = extra + _from_weights(solution, distances, inflation)
        variances = solution.get(covariance).matrix.diagonal()[n_free : n_free + len(extra)]
        variances = variances * coordinates.nobs**2
        ratios = np.sqrt(1 + np.maximum(extra, 0) / np.maximum(variances, 1e-300))
        j = int(ratios.argmax())
        finding = (
            "A few rows have so much influence that the standard error of "
            f"{coordinates.slope_names[j]!r} is too short: leaving rows out makes it "
            f"{ratios[j]:.1f} times as large."
        )
        return judge(ratios[j] > LIMIT, finding, Advice("Use {}.", {"cov_type": "HC3"}), ratios[j])

    return Tally(coordinates.rows, added, finish)


def _from_weights(solution: Solution, distances: Scorer, inflation: Scorer) -> Array:
    """What really leaving out the farthest rows adds to their linear effect."""
    estimate, coordinates = solution.estimate, solution.estimate.coordinates
    rows, extra = coordinates.rows.in_memory(""), np.zeros(len(estimate.slopes))
    units, system = (
        leave_out.Units.of(rows, None),
        estimate.moments and estimate.moments.instruments,
    )
    for unit in leave_out.farthest(distances, rows, units, _REFITTED):
        row = Block(rows, slice(unit, unit + 1), 1)
        if system:
            instruments = system.regression.scorer(system.vectors)(row)
            if row.weighted(np.square(instruments)).sum() < _HEAVY * rows.nobs:
                continue
        linear = row.weighted(estimate.scores(row) * inflation(row))[:, 0]
        exact = leave_out.exact_change(
            estimate, units, unit, lambda kept: solution.resampler(None).on(kept), linear
        )
        extra += (exact**2 - linear**2)[coordinates.n_free :]
    return extra


CHECK = Check("influential rows", _applies, _plan, needs_identification=True)
