"""Checks of whether a few rows or clusters, or the wrong clusters, make the intervals too short."""

from collections import Counter
from collections.abc import Callable

import numpy as np
import pandas as pd

from eivreg._data.effects.demeaning import UNIT
from eivreg._data.effects.fixed_effects import is_nested
from eivreg._data.rows.blocks import Block, Scorer
from eivreg._data.rows.dependence import Clustered
from eivreg._data.rows.tally import Tally
from eivreg._engine.checks import questions
from eivreg._engine.checks.check import Advice, CheckResult, check
from eivreg._engine.checks.questions import Wording
from eivreg._engine.checks.repeats import groupings
from eivreg._engine.inference import leave_out
from eivreg._engine.solution import Solution, covariance
from eivreg._statistic import critical_value, ratio
from eivreg._types import Array, Indices

_REFITTED_UNITS = 3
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


def is_sandwich(solution: Solution) -> bool:
    """Whether the covariance is a sandwich that makes no allowance for leverage."""
    estimate = solution.estimate
    is_white = solution.choice.kind in ("robust", "HC1", "cluster", "HAC")
    if not (is_white and solution.method.is_smooth and estimate.coordinates.slope_names):
        return False
    return not (estimate.leave_out.scores or estimate.coordinates.is_exact)


def widenings(
    solution: Solution, combinations: Array, variances: Callable[[], Array]
) -> Tally[Array]:
    """By what factor leaving out rows would widen the intervals of these working combinations.

    Add to each of their `variances` what HC3 adds to White's. If there are clusters, they
    are left out and the rows are not: the influences of a cluster's rows may cancel.
    """
    estimate, dependence = solution.estimate, solution.problem.dependence
    rows, nobs = estimate.coordinates.rows, estimate.coordinates.nobs

    # The terms of a sum go to Dask's workers, so they must not hold the estimate with its rows.
    of_all = estimate.influence

    def influence(block: Block) -> Array:
        return combinations @ of_all(block)

    def summed() -> Array:
        return np.maximum(variances() * nobs**2, 1e-300)

    if isinstance(dependence, Clustered):
        leverages = leave_out.partial_leverages(estimate, combinations)

        def parts(block: Block) -> Array:
            return np.vstack([np.ones(block.size), influence(block), leverages(block)])

        def of_clusters(ways: list[Array]) -> Array:
            own, is_corrected = summed(), solution.choice.use_correction
            found = [_of_clusters(way, own, is_corrected) for way in ways[: len(dependence.keys)]]
            refitted = _from_weights(solution, combinations, None)
            return np.max([*found, np.sqrt(1 + np.maximum(refitted, 0) / own)], axis=0)

        return dependence.totals(rows, parts).then(of_clusters)

    # With many controls, the default covariance allows for their leverage already.
    inflation = leave_out.inflation(estimate, slopes_only=solution.problem.has_many_controls)

    def added(block: Block) -> Array:
        return np.square(block.weighted(influence(block))) @ (np.square(inflation(block)) - 1)

    def of_rows(extra: Array) -> Array:
        extra = extra + _from_weights(solution, combinations, inflation)
        return np.sqrt(1 + np.maximum(extra, 0) / summed())

    return Tally(rows, added, of_rows)


def units_left_out(solution: Solution) -> str:
    return "clusters" if isinstance(solution.problem.dependence, Clustered) else "rows"


@check("influential rows", shares_pass=True, needs_identification=True, harms="interval")
def influential_rows(solution: Solution) -> Tally[CheckResult] | None:
    """Whether a few rows or clusters make the sandwich's standard errors too short."""
    if not is_sandwich(solution):
        return None
    coordinates, units = solution.estimate.coordinates, units_left_out(solution)

    def finish(factors: Array) -> CheckResult:
        def finding(j: int) -> str:
            return (
                f"A few {units} have so much influence that the interval of "
                f"{coordinates.slope_names[j]!r} is too short: leaving {units} out makes it "
                f"{factors[j]:.1f} times as wide"
            )

        return questions.influence(Wording(finding, "", hc3_advice(solution)), factors)

    slopes = np.eye(len(solution.estimate.coefficients))[coordinates.n_controls :]

    def variances() -> Array:
        return solution.get(covariance).matrix.diagonal()[coordinates.n_controls :][: len(slopes)]

    return widenings(solution, slopes, variances).then(finish)


def _of_clusters(totals: Array, variances: Array, is_corrected: bool) -> Array:
    """From each cluster's weight, influences and leverages. A dominant one lowers the df too."""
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


def _from_weights(solution: Solution, combinations: Array, inflation: Scorer | None) -> Array:
    """What really leaving out the farthest rows or clusters of GMM adds to their linear effect."""
    estimate, extra = solution.estimate, np.zeros(len(combinations))
    distances, in_weights = estimate.leave_out.distances, estimate.leave_out.in_weights
    if not (distances and estimate.coordinates.rows.is_in_memory):
        return extra
    rows = estimate.coordinates.rows.in_memory("Leaving rows out")
    key = next(iter(solution.problem.dependence.keys), None)
    units = leave_out.Units.of(rows, key)
    for unit in leave_out.farthest(distances, rows, units, _REFITTED_UNITS):
        own = rows.part(units.rows(unit)).whole() if key else Block(rows, slice(unit, unit + 1), 1)
        leverage = own.weighted(np.square(in_weights(own))).sum() if in_weights else np.inf
        if leverage < _MIN_LEVERAGE * rows.nobs:
            continue
        linear = own.weighted(estimate.influence(own) * (inflation(own) if inflation else 1))
        linear = linear.sum(axis=1)
        exact = leave_out.exact_change(
            estimate, units, unit, lambda kept: solution.resampler(None).on(kept), linear
        )
        extra += (combinations @ exact) ** 2 - (combinations @ linear) ** 2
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


@check("clusters behind the controls", shares_pass=True, is_guard=True, harms="interval")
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
                is_sole = own.max() > MAX_CLUSTER_SHARE and count > 2
                needed = np.inf if is_sole else min(MIN_CLUSTERS, count / 3)
                found.append((name, count, 1 / (own @ own), needed))
        of, counts, effective, needs = zip(*found, strict=True)
        wording = Wording(
            lambda j: (
                f"The coefficient of {of[j]!r} rests on about {effective[j]:.0f} of the "
                f"{counts[j]:,} clusters"
            ),
            "So its own standard error is too short.",
            Advice(
                "No clustered covariance mends that. Get more such clusters, or judge it against "
                "placebo fits in which other clusters take their place."
            ),
        )
        return questions.sample_size(wording, effective, needs)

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


@check("choice of clusters", harms="interval")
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
    variances = np.maximum(solution.get(covariance).variances()[chosen], 1e-300)
    absorbed, results = list(map(repr, solution.sample.absorbed)), []
    for position, levels in ignored.items():
        excess = _excess(scores, clusters, levels)
        totals = np.maximum(excess.sum(axis=1), 0)
        zvalues = ratio(totals, np.sqrt(np.square(excess).sum(axis=1)))
        factors = np.sqrt(1 + totals / variances)
        other = absorbed[position] if position < len(absorbed) else "the many dummies"
        wording = Wording(
            f"The rows of one level of {other} are related, and the clusters ignore that",
            f"The standard error of {coordinates.names[chosen[factors.argmax()]]!r} should be "
            f"about {factors.max():.1f} times as large.",
            _clusters_advice(solution, position),
        )
        matters = factors > questions.MAX_WIDENING
        results.append(questions.zero_moment(wording, zvalues, matters, factors))
    return max(results, key=lambda each: (each.status == "failed", each.statistic))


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
