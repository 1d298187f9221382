"""Whether the columns of one replicates() read the same number in the same units.

On the centred complete rows, let g_j be column j times the sum of the others, or its square if
there are only two. On one scale all g_j have the same mean: this is a robust form of the test of
Pitman (1939) and Morgan (1939). If the columns have the loadings l on the truth, what they do not
share passes for error, and the slope is too large by 1 / (1 - var(l) / (k mean(l)^2)) - 1.
"""

import numpy as np

from eivreg._data.formula.factor import Factor
from eivreg._data.rows.blocks import Block, shared
from eivreg._data.rows.dependence import Meat
from eivreg._data.rows.distinct import Seen
from eivreg._data.rows.tally import Tally
from eivreg._data.sample.sample import Problem, readings_key
from eivreg._engine.checks import questions
from eivreg._engine.checks.check import Advice, CheckResult, judge, mistake
from eivreg._engine.checks.mistakes import description
from eivreg._engine.checks.questions import Wording
from eivreg._engine.solution import ReadCall
from eivreg._statistic import Statistic, ratio, wald, whitening
from eivreg._types import Array

# Real replicates differ a little in scale, and thousands of rows show it. This much is harmless.
MAX_RELATIVE_BIAS = 0.05
_MIN_COMPLETE_ROWS = 10
_LOADING_STEPS = 50


@mistake("scale of the replicates")
def common_scale(read: ReadCall) -> Tally[CheckResult] | None:
    """Whether the columns of each replicates() are readings of one number, on one scale."""
    if (errors := description(read)) is None or not errors.replicated:
        return None
    recipe = read.sample.recipe
    factors = [
        each for each in recipe.formula.factors if each.name in errors.names and each.replicates
    ]
    tallies = [_of_factor(read.problem, each, recipe.scope.offsets(each)) for each in factors]
    return (
        Tally.of_all(tallies).then(
            lambda found: next((each for each in found if each.status == "failed"), found[0])
        )
        if tallies
        else None
    )


def _center(problem: Problem, name: str) -> float:
    """Near the readings' mean. That is enough, since their offsets have been taken out."""
    if problem.rows.is_in_memory:
        return float(np.nanmean(problem.rows.extras[readings_key(name)]))
    return problem.rows.origin_before_demeaning.center[problem.layout.names.index(name)]


def _of_factor(problem: Problem, factor: Factor, offsets: Array) -> Tally[CheckResult]:
    key, count, center = readings_key(factor.name), len(offsets), _center(problem, factor.name)

    @shared
    def complete(block: Block) -> Array:
        """A row of ones and the centred readings, all 0 where a reading is missing."""
        values = np.vstack([np.ones(block.size), block.extra(key).T - center])
        return np.where(np.isnan(values).any(axis=0), 0, values)

    def products(block: Block) -> Array:
        """Each column times the sum of the others, and then the differences of g."""
        values = complete(block)[1:]
        with_others = values * (values.sum(axis=0) - values)
        return np.vstack([with_others, np.diff(values**2 if count == 2 else with_others, axis=0)])

    def sums(block: Block) -> tuple[Array, Array, Seen]:
        recorded = (block.extra(key) + offsets).ravel()
        seen = Seen(frozenset(np.unique(recorded[~np.isnan(recorded)].round(9))[:3].tolist()))
        values = complete(block)
        return block.weighted(values) @ values.T, block.weighted(products(block)).sum(axis=1), seen

    def finish(totals: tuple[tuple[Array, Array, Seen], Meat]) -> CheckResult:
        (moments, means, seen), meat = totals
        if seen.count == 2:
            return _two_valued(factor.name)
        if (size := moments[0, 0]) < _MIN_COMPLETE_ROWS:
            return CheckResult("passed")
        covariance = moments[1:, 1:] / size - np.outer(moments[0, 1:], moments[0, 1:]) / size**2
        variances = meat.matrix * problem.rows.nobs
        with_others = (covariance.sum(axis=1) - covariance.diagonal()) * size
        zvalues = ratio(with_others, np.sqrt(np.abs(variances.diagonal()[:count])))
        if (result := _reversed(factor, zvalues)).status == "failed":
            return result
        # Whitening needs a covariance that is near 1, whatever the units.
        unit = np.sqrt(variances.diagonal()[count:].max()) or 1
        test = wald(means[count:] / unit, whitening(variances[count:, count:] / unit**2))
        return _unequal(factor.name, _loadings(covariance), test)

    meat = problem.dependence.tally(problem.rows, products)
    return Tally(problem.rows, sums, lambda totals: totals).beside(meat).then(finish)


def _two_valued(name: str) -> CheckResult:
    finding = (
        f"The columns of {name} take only two values. A label's error depends on its true value, "
        "so they are not replicates, and the correction is wrong."
    )
    advice = Advice("Use one label, with its rates in misclassification= or with validated().")
    return judge(True, finding, advice)


def _reversed(factor: Factor, zvalues: Array) -> CheckResult:
    wording = Wording(
        lambda j: f"In {factor.name}, column {j + 1} is negatively correlated with the others",
        "So they are not readings of one number, and the correction is wrong.",
        Advice("If that item is worded in reverse, recode it. Otherwise leave it out."),
    )
    return questions.zero_moment(wording, np.minimum(zvalues, 0))


def _unequal(name: str, loadings: Array, test: Statistic) -> CheckResult:
    share = loadings.var() / max(len(loadings) * loadings.mean() ** 2, 1e-300)
    relative = ", ".join(f"{each:.2g}" for each in ratio(loadings, np.abs(loadings).max()))
    consequence = "What they do not share passes for error, which biases the slope away from zero."
    if len(loadings) == 2:
        consequence += " If one reading is merely far noisier than the other, the fit is right."
    wording = Wording(
        f"The columns of {name} seem to be in different units, in the ratios {relative}",
        consequence,
        Advice("Convert them to one unit."),
    )
    return questions.zero_moment(wording, test, share > 1 - 1 / (1 + MAX_RELATIVE_BIAS))


def _loadings(covariance: Array) -> Array:
    """Fit l l' to the covariances by least squares. Two columns show only their SDs."""
    loadings = np.sqrt(np.maximum(covariance.diagonal(), 0))
    if len(loadings) == 2:
        return loadings
    between = covariance - np.diag(covariance.diagonal())
    for _ in range(_LOADING_STEPS):
        others = np.maximum(loadings @ loadings - loadings**2, 1e-300)
        loadings = (loadings + between @ loadings / others) / 2
    return loadings
