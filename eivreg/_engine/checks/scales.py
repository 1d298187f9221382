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
from eivreg._data.rows.layout import RESPONSE
from eivreg._data.rows.tally import Tally
from eivreg._data.sample.sample import Problem, readings_key
from eivreg._engine.checks import questions
from eivreg._engine.checks.check import Advice, CheckResult, judge, mistake
from eivreg._engine.checks.mistakes import description
from eivreg._engine.checks.questions import Wording
from eivreg._engine.solution import ReadCall
from eivreg._exceptions import NotAvailableError
from eivreg._statistic import Statistic, ratio, two_sided, wald, whitening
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
    recipe, tallies = read.sample.recipe, []
    for factor in recipe.formula.factors:
        if factor.replicates and factor.name in errors.names:
            offsets = recipe.scope.offsets(factor)
            every = _sets_of_columns(read.problem, factor)
            tallies += [_of_columns(read.problem, factor, chosen, offsets) for chosen in every]
    return Tally.of_all(tallies).then(_first_failure) if tallies else None


def _first_failure(results: list[CheckResult | None]) -> CheckResult:
    if not (made := [each for each in results if each]):
        raise NotAvailableError(f"It needs {_MIN_COMPLETE_ROWS} rows with the same readings.")
    return next((each for each in made if each.status == "failed"), made[0])


def _sets_of_columns(problem: Problem, factor: Factor) -> list[list[int]]:
    """All columns; and if most rows lack one, each beside the fullest too."""
    every = list(range(len(factor.replicates)))
    if len(every) == 2 or not problem.rows.is_in_memory:
        return [every]
    is_present = ~np.isnan(problem.rows.extras[readings_key(factor.name)])
    if 2 * is_present.all(axis=1).sum() >= (is_present.sum(axis=1) > 1).sum():
        return [every]
    fullest = int(is_present.sum(axis=0).argmax())
    return [every, *(sorted([fullest, j]) for j in every if j != fullest)]


def _center(problem: Problem, name: str) -> float:
    """Near the readings' mean. That is enough, since their offsets have been taken out."""
    if problem.rows.is_in_memory:
        return float(np.nanmean(problem.rows.extras[readings_key(name)]))
    return problem.rows.origin_before_demeaning.center[problem.layout.names.index(name)]


def _of_columns(
    problem: Problem, factor: Factor, chosen: list[int], offsets: Array
) -> Tally[CheckResult | None]:
    """The result for these columns, or None if too few rows have them all."""
    key, count, center = readings_key(factor.name), len(chosen), _center(problem, factor.name)

    @shared
    def complete(block: Block) -> Array:
        """Ones, the centred readings and y, all 0 where a reading is missing."""
        readings = block.extra(key).T[chosen] - center
        values = np.vstack([np.ones(block.size), readings, block.values()[RESPONSE]])
        return np.where(np.isnan(readings).any(axis=0), 0, values)

    def products(block: Block) -> Array:
        """Each column times the sum of the others, and then the differences of g."""
        values = complete(block)[1:-1]
        with_others = values * (values.sum(axis=0) - values)
        return np.vstack([with_others, np.diff(values**2 if count == 2 else with_others, axis=0)])

    def sums(block: Block) -> tuple[Array, Array, tuple[Seen, ...]]:
        recorded = (block.extra(key) + offsets).T[chosen].round(9)
        seen = (np.unique(each[~np.isnan(each)])[:3].tolist() for each in recorded)
        values = complete(block)
        return (
            block.weighted(values) @ values.T,
            block.weighted(products(block)).sum(axis=1),
            tuple(Seen(frozenset(each)) for each in seen),
        )

    def finish(totals: tuple[tuple[Array, Array, tuple[Seen, ...]], Meat]) -> CheckResult | None:
        (moments, means, seen), meat = totals
        if (size := moments[0, 0]) < _MIN_COMPLETE_ROWS:
            return None
        if max(each.count for each in seen) == 2:
            return _two_valued(factor.name)
        with_y = moments[1:, 1:] / size - np.outer(moments[0, 1:], moments[0, 1:]) / size**2
        covariance, variances = with_y[:-1, :-1], meat.matrix * problem.rows.nobs
        with_others = (covariance.sum(axis=1) - covariance.diagonal()) * size
        zvalues = ratio(with_others, np.sqrt(np.abs(variances.diagonal()[:count])))
        if (result := _reversed(factor.name, chosen, zvalues)).status == "failed":
            return result
        # Whitening needs a covariance that is near 1, whatever the units.
        unit = np.sqrt(np.abs(variances.diagonal()[count:]).max()) or 1
        test = wald(means[count:] / unit, whitening(variances[count:, count:] / unit**2))
        loadings = (
            np.ones(2) if count == 2 and _is_only_noisier(with_y, size) else _loadings(covariance)
        )
        return _unequal(factor.name, chosen, loadings, test)

    meat = problem.dependence.tally(problem.rows, products)
    return Tally(problem.rows, sums, lambda totals: totals).beside(meat).then(finish)


def _is_only_noisier(covariance: Array, nobs: float) -> bool:
    """Whether y shows two readings of unequal SD to have one unit. The order is a, b, y.

    In one unit, a - b is unrelated to y. If their SDs give their units, a / sd(a) - b / sd(b) is.
    """
    sds = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    contrasts = np.array([[1, -1], [1 / sds[0], -1 / sds[1]]])
    spreads = np.sqrt(np.abs(((contrasts @ covariance[:2, :2]) * contrasts).sum(axis=1)))
    zvalues = ratio(contrasts @ covariance[:2, 2], spreads * sds[2]) * nobs**0.5
    plain, scaled = two_sided(zvalues, None)
    return bool(scaled < questions.LEVEL < plain)


def _two_valued(name: str) -> CheckResult:
    finding = (
        f"The columns of {name} take only two values. A label's error depends on its true value, "
        "so they are not replicates, and the correction is wrong."
    )
    advice = Advice("Use one label, with its rates in misclassification= or with validated().")
    return judge(True, finding, advice)


def _reversed(name: str, chosen: list[int], zvalues: Array) -> CheckResult:
    wording = Wording(
        lambda j: f"In {name}, column {chosen[j] + 1} is negatively correlated with the others",
        "So they are not readings of one number, and the correction is wrong.",
        Advice("If that item is worded in reverse, recode it. Otherwise leave it out."),
    )
    return questions.zero_moment(wording, np.minimum(zvalues, 0))


def _unequal(name: str, chosen: list[int], loadings: Array, test: Statistic) -> CheckResult:
    share = loadings.var(ddof=1) / max(len(loadings) * loadings.mean() ** 2, 1e-300)
    relative = ", ".join(f"{each:.2g}" for each in ratio(loadings, np.abs(loadings).max()))
    consequence = "What they do not share passes for error, which biases the slope away from zero."
    if len(loadings) == 2:
        consequence += " If one reading is merely far noisier than the other, the fit is right."
    wording = Wording(
        f"In {name}, columns {', '.join(str(j + 1) for j in chosen)} seem to be in different "
        f"units, in the ratios {relative}",
        consequence,
        Advice(
            "If their units do differ, convert them by the known factor, and not by these ratios."
        ),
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
