"""Whether a few rows or clusters make the sandwich's standard errors too short."""

from functools import partial

import numpy as np

from eivreg._data.effects.demeaning import UNIT
from eivreg._data.rows.blocks import Block, Scorer
from eivreg._data.rows.dependence import Clustered
from eivreg._data.rows.tally import Tally
from eivreg._engine.checks.advice import absorbed_as_groups
from eivreg._engine.checks.check import Advice, Check, CheckResult, judge
from eivreg._engine.fit_covariance import covariance
from eivreg._engine.inference import leave_out
from eivreg._engine.solution import Solution
from eivreg._statistic import critical_value
from eivreg._types import Array

LIMIT = 1.25
_REFITTED = 3
# A cluster rules a slope with this share of its sum of squares, if it is so many times the mean
# size; or with the last share, whatever its size.
_DOMINANT_SHARE, _LARGE, _ALONE = 0.25, 3, 0.8
# Below this leverage in the instruments, leaving a row out barely moves a weight matrix.
_HEAVY = 0.05


def _applies(solution: Solution) -> bool:
    estimate = solution.estimate
    is_white = solution.choice.kind in ("robust", "HC1", "cluster", "HAC")
    if not (is_white and solution.method.is_smooth and estimate.coordinates.slope_names):
        return False
    return not (estimate.leave_out.scores or estimate.coordinates.is_exact)


def added_by_leaving_out(influence: Scorer, inflation: Scorer, block: Block) -> Array:
    """What HC3 adds to White's sum of each squared influence."""
    return np.square(block.weighted(influence(block))) @ (np.square(inflation(block)) - 1)


def _plan(solution: Solution) -> Tally[CheckResult]:
    """Add to each slope's variance what HC3 adds to White's, and compare."""
    estimate, coordinates = solution.estimate, solution.estimate.coordinates
    influence, n_controls, distances = (
        estimate.influence,
        coordinates.n_controls,
        estimate.leave_out.distances,
    )
    # The covariance of a crowded model allows for the error-free columns already.
    inflation = leave_out.inflation(estimate, slopes_only=solution.problem.has_many_controls)
    added = partial(added_by_leaving_out, lambda block: influence(block)[n_controls:], inflation)

    def finish(totals: tuple[Array, list[Array]]) -> CheckResult:
        extra, ways = totals
        if distances and coordinates.rows.is_in_memory:
            extra = extra + _from_weights(solution, distances, inflation)
        variances = solution.get(covariance).matrix.diagonal()[n_controls : n_controls + len(extra)]
        variances = np.maximum(variances * coordinates.nobs**2, 1e-300)
        ratios = [np.sqrt(1 + np.maximum(extra, 0) / variances)]
        ratios += [_of_clusters(way, variances, solution.choice.use_correction) for way in ways]
        kind, j = np.unravel_index(np.argmax(ratios), np.shape(ratios))
        units, ratio = "clusters" if kind else "rows", ratios[kind][j]
        finding = (
            f"A few {units} have so much influence that the interval of "
            f"{coordinates.slope_names[j]!r} is too short: leaving {units} out makes it "
            f"{ratio:.1f} times as wide."
        )
        return judge(ratio > LIMIT, finding, advice(solution), ratio)

    return (
        Tally(coordinates.rows, added, lambda extra: extra)
        .beside(_by_cluster(solution))
        .then(finish)
    )


def _by_cluster(solution: Solution) -> Tally[list[Array]]:
    """For each way of clustering: each cluster's weight, its influences and its sums of squares."""
    estimate, dependence = solution.estimate, solution.problem.dependence
    if not isinstance(dependence, Clustered):
        return Tally.without_pass(list)
    influence, n_controls = estimate.influence, estimate.coordinates.n_controls
    leverages = leave_out.slope_leverages(estimate)

    def parts(block: Block) -> Array:
        return np.vstack([np.ones(block.size), influence(block)[n_controls:], leverages(block)])

    totals = dependence.totals(estimate.coordinates.rows, parts)
    return totals.then(lambda ways: ways[: len(dependence.keys)])


def _of_clusters(totals: Array, variances: Array, is_corrected: bool) -> Array:
    """The same for clusters. Where a large one rules, the degrees of freedom fall too."""
    sizes, (scores, leverages) = totals[0] / totals[0].sum(), np.split(totals[1:], 2)
    shares, count = leverages / leverages.sum(axis=1, keepdims=True), len(sizes)
    allowed = count / (count - 1) if is_corrected else 1
    extra = (np.square(scores) * (np.maximum(1 - shares, 1e-3) ** -2 - allowed)).sum(axis=1)
    is_dominated = ((shares > _DOMINANT_SHARE) & (sizes > _LARGE / count) | (shares > _ALONE)).any(
        axis=1
    )
    dfs = np.where(is_dominated, leave_out.effective_clusters(leverages), count - 1)
    by_df = critical_value(0.05, dfs) / critical_value(0.05, count - 1)
    return np.sqrt(1 + np.maximum(extra, 0) / variances) * by_df


def advice(solution: Solution) -> Advice:
    choice = solution.choice
    if choice.kind == "HAC" or len(choice.groups) > 1:
        return Advice("No covariance here allows for both: see how the fit moves without them.")
    if UNIT not in choice.groups:
        return Advice("Use {}.", {"cov_type": "HC3"})
    # Asked for by name, HC3 would leave out single rows of a panel.
    if (groups := absorbed_as_groups(solution, 0)) is None:
        return Advice("Put the first absorbed term in a column, and give it to HC3 as groups.")
    return Advice("Use {}.", {"cov_type": "HC3", "cov_kwds": {"groups": groups}})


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
        linear = row.weighted(estimate.influence(row) * inflation(row))[:, 0]
        exact = leave_out.exact_change(
            estimate, units, unit, lambda kept: solution.resampler(None).on(kept), linear
        )
        extra += (exact**2 - linear**2)[coordinates.n_controls :]
    return extra


CHECK = Check("influential rows", _applies, _plan, needs_identification=True)
