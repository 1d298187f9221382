"""Whether the rows of an absorbed factor's levels depend on each other across the clusters.

That is what clustering on ten years misses beside 200 firms.
"""

import numpy as np
import pandas as pd

from eivreg._data.effects.demeaning import UNIT
from eivreg._data.effects.fixed_effects import is_nested
from eivreg._engine.checks.advice import absorbed_as_groups
from eivreg._engine.checks.check import Advice, Check, CheckResult, judge, without_pass
from eivreg._engine.checks.repeats import groupings
from eivreg._engine.fit_covariance import covariance
from eivreg._engine.solution import Solution
from eivreg._statistic import ratio, two_sided
from eivreg._types import Array, Indices

LEVEL, LIMIT = 0.005, 1.15


def _ignored(solution: Solution) -> dict[int, Indices]:
    """The factors with effects that have more levels than there are clusters, and cross them."""
    rows, keys = solution.problem.rows, solution.choice.groups
    if len(keys) != 1 or not rows.is_in_memory or solution.method.cov_types:
        return {}
    own = solution.estimate.coordinates
    if not solution.problem.has_many_controls or own.nobs != rows.nobs or own.is_exact:
        return {}
    clusters = rows.in_memory("").extras[keys[0]]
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
    # Sweeping makes the scores of a level's m parts alike, which adds one in m - 1.
    allowed = counts / np.maximum(counts - 1, 1)
    parts = [np.bincount(of_cell, np.bincount(cells, row) ** 2) for row in scores]
    return np.array([np.bincount(levels, row) ** 2 for row in scores]) - allowed * np.array(parts)


@without_pass
def _plan(solution: Solution) -> CheckResult:
    estimate, coordinates = solution.estimate, solution.estimate.coordinates
    layout = solution.problem.layout
    chosen = [j for j, v in enumerate(layout.coefficients) if v and v not in layout.dummies] or [0]
    rows, basis = coordinates.rows.in_memory(""), coordinates.basis[chosen]
    scores = (
        basis @ rows.collect(lambda block: block.weighted(estimate.influence(block))) / rows.nobs
    )
    clusters = rows.extras[solution.choice.groups[0]].astype(np.intp)
    variances, found = np.maximum(solution.get(covariance).variances()[chosen], 1e-300), []
    for position, levels in _ignored(solution).items():
        excess = _excess(scores, clusters, levels)
        totals = excess.sum(axis=1)
        zvalues = ratio(totals, np.sqrt(np.square(excess).sum(axis=1)))
        pvalues = np.minimum(two_sided(np.maximum(zvalues, 0), None) / 2 * len(totals), 1)
        factors = np.sqrt(1 + np.maximum(totals, 0) / variances)
        for j, factor, pvalue in zip(chosen, factors, pvalues, strict=True):
            is_short = pvalue < LEVEL and factor > LIMIT
            found.append((is_short, factor, pvalue, coordinates.names[j], position))
    is_failed, factor, pvalue, name, position = max(found)
    absorbed = list(map(repr, solution.sample.absorbed))
    other = absorbed[position] if position < len(absorbed) else "the many dummies"
    finding = (
        f"The rows of one level of {other} are related (p = {pvalue:.2g}), and the clusters "
        f"ignore that. The standard error of {name!r} should be about {factor:.1f} times as large."
    )
    return judge(is_failed, finding, _advice(solution, position), factor, pvalue)


def _advice(solution: Solution, position: int) -> Advice:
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


CHECK = Check("choice of clusters", lambda solution: bool(_ignored(solution)), _plan)
