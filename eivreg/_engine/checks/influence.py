"""Checks of whether a few rows or clusters, or the wrong clusters, make the intervals too short."""

from collections import Counter
from functools import partial

import numpy as np
import pandas as pd

from eivreg._data.effects.demeaning import UNIT
from eivreg._data.effects.fixed_effects import is_nested
from eivreg._data.rows.blocks import Block, Scorer
from eivreg._data.rows.dependence import Clustered
from eivreg._data.rows.tally import Tally
from eivreg._engine.checks.check import Advice, CheckResult, check, judge
from eivreg._engine.checks.repeats import groupings
from eivreg._engine.inference import leave_out
from eivreg._engine.solution import Solution, covariance
from eivreg._statistic import critical_value, ratio, two_sided
from eivreg._types import Array, Indices

MAX_WIDENING = 1.25
_REFITTED_ROWS = 3
# A cluster dominates a slope if it has this share of its partial leverage and is so many times the
# mean size, or if it has the last share whatever its size.
_DOMINANT_SHARE = 0.25
_LARGE_CLUSTER = 3
_SOLE_SHARE = 0.8
# Below this leverage in the instruments, leaving a row out barely moves a weight matrix.
_MIN_LEVERAGE = 0.05
# The least effective number of clusters, if there are three times as many; and one's most share.
MIN_CLUSTERS = 4
MAX_CLUSTER_SHARE = 0.6
CLUSTERS_LEVEL = 0.005
MAX_UNDERSTATEMENT = 1.15


def is_sandwich(solution: Solution) -> bool:
    """Whether the covariance is a sandwich that makes no allowance for leverage."""
    estimate = solution.estimate
    is_white = solution.choice.kind in ("robust", "HC1", "cluster", "HAC")
    if not (is_white and solution.method.is_smooth and estimate.coordinates.slope_names):
        return False
    return not (estimate.leave_out.scores or estimate.coordinates.is_exact)


def added_by_leaving_out(influence: Scorer, inflation: Scorer, block: Block) -> Array:
    """What HC3 adds to White's sum of each squared influence."""
    return np.square(block.weighted(influence(block))) @ (np.square(inflation(block)) - 1)


@check("influential rows", shares_pass=True, needs_identification=True)
def influential_rows(solution: Solution) -> Tally[CheckResult] | None:
    """Whether a few rows or clusters make the sandwich's standard errors too short.

    Add to each slope's variance what HC3 adds to White's, and compare.
    """
    if not is_sandwich(solution):
        return None
    estimate, coordinates = solution.estimate, solution.estimate.coordinates
    influence, n_controls, distances = (
        estimate.influence,
        coordinates.n_controls,
        estimate.leave_out.distances,
    )
    # With many controls, the default covariance allows for their leverage already.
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
        return judge(ratio > MAX_WIDENING, finding, hc3_advice(solution), ratio)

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
    """The same for clusters. Where a large one dominates, the degrees of freedom fall too."""
    sizes, (scores, leverages) = totals[0] / totals[0].sum(), np.split(totals[1:], 2)
    shares, count = leverages / leverages.sum(axis=1, keepdims=True), len(sizes)
    allowed = count / (count - 1) if is_corrected else 1
    extra = (np.square(scores) * (np.maximum(1 - shares, 1e-3) ** -2 - allowed)).sum(axis=1)
    is_dominated = (
        (shares > _DOMINANT_SHARE) & (sizes > _LARGE_CLUSTER / count) | (shares > _SOLE_SHARE)
    ).any(axis=1)
    dfs = np.where(is_dominated, leave_out.effective_clusters(leverages), count - 1)
    by_df = critical_value(0.05, dfs) / critical_value(0.05, count - 1)
    return np.sqrt(1 + np.maximum(extra, 0) / variances) * by_df


def hc3_advice(solution: Solution) -> Advice:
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
    rows, extra = coordinates.rows.in_memory("Leaving rows out"), np.zeros(len(estimate.slopes))
    units, in_weights = leave_out.Units.of(rows, None), estimate.leave_out.in_weights
    for unit in leave_out.farthest(distances, rows, units, _REFITTED_ROWS):
        row = Block(rows, slice(unit, unit + 1), 1)
        if (
            in_weights
            and row.weighted(np.square(in_weights(row))).sum() < _MIN_LEVERAGE * rows.nobs
        ):
            continue
        linear = row.weighted(estimate.influence(row) * inflation(row))[:, 0]
        exact = leave_out.exact_change(
            estimate, units, unit, lambda kept: solution.resampler(None).on(kept), linear
        )
        extra += (exact**2 - linear**2)[coordinates.n_controls :]
    return extra


def absorbed_as_groups(solution: Solution, position: int) -> str | None:
    recipe = solution.sample.recipe
    term = recipe.formula.absorbed[position]
    names = [name for factor in term for name in recipe.scope.columns(factor)]
    is_plain = all(f.column or f.name == f"C({name})" for f, name in zip(term, names, strict=False))
    return ":".join(names) if is_plain and len(names) == len(term) else None


def _controls(solution: Solution) -> list[str]:
    """Less the sets of dummies, which are seldom read and may be the clusters' own."""
    layout = solution.problem.layout
    terms = {v: layout.names[v].rpartition("[")[0] for v in layout.dummies}
    widths = Counter(terms.values())
    return [layout.names[v] for v in layout.error_free if v and widths[terms.get(v, "")] < 2]


@check("clusters behind the controls", shares_pass=True, is_guard=True)
def clusters_behind_controls(solution: Solution) -> Tally[CheckResult] | None:
    """Whether enough clusters determine each error-free regressor's coefficient.

    With one treated unit the clustered standard error of the treatment is far too short, however
    many units there are. `influential_rows` looks at the mismeasured regressors.
    """
    estimate, dependence = solution.estimate, solution.problem.dependence
    if not (isinstance(dependence, Clustered) and solution.method.is_smooth):
        return None
    coordinates, names = estimate.coordinates, _controls(solution)
    if not names or estimate.leave_out.scores or coordinates.is_exact:
        return None
    chosen = coordinates.basis[[coordinates.names.index(name) for name in names]]

    def finish(ways: list[Array]) -> CheckResult:
        found = []
        for leverages in ways[: len(dependence.keys)]:
            shares, count = leverages / leverages.sum(axis=1, keepdims=True), leverages.shape[1]
            for name, own in zip(names, shares, strict=True):
                effective = 1 / (own @ own)
                is_few = effective < min(MIN_CLUSTERS, count / 3) or (
                    own.max() > MAX_CLUSTER_SHARE and count > 2
                )
                found.append((not is_few, effective, count, name))
        is_enough, effective, count, name = min(found)
        finding = (
            f"The coefficient of {name!r} rests on about {effective:.0f} of the {count:,} "
            "clusters, so its standard error is too short."
        )
        advice = Advice(
            "No clustered covariance mends that. Get more such clusters, or judge it against "
            "placebo fits in which other clusters take their place."
        )
        return judge(not is_enough, finding, advice, effective)

    leverages = leave_out.partial_leverages(solution.estimate, chosen)
    return dependence.totals(coordinates.rows, leverages).then(finish)


def _ignored(solution: Solution) -> dict[int, Indices]:
    """The factors that have more levels than there are clusters, and cross the clusters."""
    rows, keys = solution.problem.rows, solution.choice.groups
    if len(keys) != 1 or not rows.is_in_memory or solution.method.cov_types:
        return {}
    own = solution.estimate.coordinates
    if not solution.problem.has_many_controls or own.nobs != rows.nobs or own.is_exact:
        return {}
    clusters = rows.extras[keys[0]]
    return {
        position: codes
        for position, codes in enumerate(groupings(solution))
        if codes.max() > clusters.max() and not is_nested(codes, clusters)
    }


def _excess(scores: Array, clusters: Indices, levels: Indices) -> Array:
    """For each level, what its squared total holds beyond the squares of its parts."""
    cells, pairs = pd.factorize(clusters * (levels.max() + 1) + levels)
    of_cell = pairs % (levels.max() + 1)
    counts = np.bincount(of_cell)
    # Demeaning correlates the scores of a level's m parts, which adds one in m - 1.
    allowed = counts / np.maximum(counts - 1, 1)
    parts = [np.bincount(of_cell, np.bincount(cells, row) ** 2) for row in scores]
    return np.array([np.bincount(levels, row) ** 2 for row in scores]) - allowed * np.array(parts)


@check("choice of clusters")
def choice_of_clusters(solution: Solution) -> CheckResult | None:
    """Whether the rows of an absorbed factor's levels depend on each other across the clusters.

    That is what clustering on ten years misses beside 200 firms.
    """
    if not (ignored := _ignored(solution)):
        return None
    estimate, coordinates = solution.estimate, solution.estimate.coordinates
    layout = solution.problem.layout
    chosen = [j for j, v in enumerate(layout.coefficients) if v and v not in layout.dummies] or [0]
    rows, basis = coordinates.rows, coordinates.basis[chosen]
    scores = (
        basis @ rows.collect(lambda block: block.weighted(estimate.influence(block))) / rows.nobs
    )
    clusters = rows.extras[solution.choice.groups[0]].astype(np.intp)
    variances, found = np.maximum(solution.get(covariance).variances()[chosen], 1e-300), []
    for position, levels in ignored.items():
        excess = _excess(scores, clusters, levels)
        totals = excess.sum(axis=1)
        zvalues = ratio(totals, np.sqrt(np.square(excess).sum(axis=1)))
        pvalues = np.minimum(two_sided(np.maximum(zvalues, 0), None) / 2 * len(totals), 1)
        factors = np.sqrt(1 + np.maximum(totals, 0) / variances)
        for j, factor, pvalue in zip(chosen, factors, pvalues, strict=True):
            is_short = pvalue < CLUSTERS_LEVEL and factor > MAX_UNDERSTATEMENT
            found.append((is_short, factor, pvalue, coordinates.names[j], position))
    is_failed, factor, pvalue, name, position = max(found)
    absorbed = list(map(repr, solution.sample.absorbed))
    other = absorbed[position] if position < len(absorbed) else "the many dummies"
    finding = (
        f"The rows of one level of {other} are related (p = {pvalue:.2g}), and the clusters "
        f"ignore that. The standard error of {name!r} should be about {factor:.1f} times as large."
    )
    return judge(is_failed, finding, _clusters_advice(solution, position), factor, pvalue)


def _clusters_advice(solution: Solution, position: int) -> Advice:
    if position >= len(solution.sample.absorbed):
        return Advice("Cluster on their factor too.")
    other, own = (
        absorbed_as_groups(solution, position),
        (solution.call.cov_kwds or {}).get("groups"),
    )
    if other and UNIT in solution.choice.groups:
        return Advice("Write it first in absorb(), or use {}.", {"cov_kwds": {"groups": other}})
    if other and isinstance(own, str):
        return Advice("Use {}.", {"cov_type": "cluster", "cov_kwds": {"groups": [own, other]}})
    return Advice("Cluster on it too.")
