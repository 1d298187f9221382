"""Checks of errors whose size is estimated from replicate readings."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from eivreg._data.algebra.regression import regress
from eivreg._data.sample.sample import readings_key
from eivreg._engine.checks import questions
from eivreg._engine.checks.check import Advice, CheckResult, check, method_check
from eivreg._engine.checks.questions import Wording
from eivreg._engine.least_squares.ols import least_squares
from eivreg._engine.solution import Solution
from eivreg._exceptions import NotAvailableError
from eivreg._statistic import ratio, two_sided
from eivreg._types import Array, Mask

# Degrees of freedom, in all and for each row.
MIN_REPEATS = 30
MIN_REPEATS_PER_ROW = 0.5

_MIN_DIFFERENCES = 20
_MIN_GROUP = 10
# A selection must leave out this share of the rows, or of the other reading's range, to matter.
_MIN_SHARE_BEYOND = 0.05


@check("number of replicates", is_guard=True)
def number_of_replicates(solution: Solution) -> CheckResult | None:
    """Whether enough rows are replicated for the errors' variance to be near normal.

    If few of many are, that estimate dominates the standard errors. With 15 of 600 rows, 95%
    intervals cover 87%.
    """
    if (described := solution.estimate.described) is None or (
        replicates := described.errors.replicates
    ) is None:
        return None

    share, j = min((each.df, i) for (i, j), each in replicates.pooled.items() if i == j)
    count = round(share * described.regression.nobs)
    wording = Wording(
        f"The error of {described.errors.description.names[j]} is estimated from only {count} "
        "repeated readings",
        "So the intervals are too short.",
        Advice(f"Read at least {MIN_REPEATS} rows twice, or state the error with error_sd."),
    )
    return questions.sample_size(wording, count, MIN_REPEATS if share < MIN_REPEATS_PER_ROW else 0)


def _first_two(readings: Array) -> Array:
    """The first two readings of each row that has two, as two rows."""
    ordered = np.take_along_axis(readings, np.argsort(np.isnan(readings), 1, kind="stable"), 1)
    return ordered[~np.isnan(ordered[:, 1]), :2].T


def _skewness(first: Array, second: Array) -> float:
    """The size of one reading's skewness of error, plus its standard error.

    The mean of (a - b)^2 (a + b), both centred, is twice the error's third moment. Errors that grow
    with the true value add to it, and they bias the correction in the same way.
    """
    squares, sums = np.square(first - second), first + second
    terms = (squares - squares.mean()) * (sums - sums.mean()) / (2 * (squares.mean() / 2) ** 1.5)
    return float(abs(terms.mean()) + terms.std() / len(terms) ** 0.5)


@method_check("normality of the replicates")
def normal_replicates(
    solution: Solution, variance_in_index: Callable[[], float], affected: str = "the correction"
) -> CheckResult | None:
    """Whether the replicates' errors are so far from normal that it biases the correction.

    Let q be the variance of the error on the scale on which the model curves: for a link, that of
    the linear predictor. With k3 and k4 the skewness and excess kurtosis of the error of a row's
    mean, the cumulants of exp(b v) put the correction off by a share of k3 sqrt(q) / 2 + k4 q / 6.
    The estimate of k3 is noisy, so it is bounded by a gamma's, sqrt(2 k4 / 3).
    """
    if (described := solution.estimate.described) is None or (
        replicates := described.errors.replicates
    ) is None:
        return None
    from scipy import stats

    extras, found = solution.problem.rows.in_memory("The test of kurtosis").extras, []
    for j, key in replicates.keys.items():
        first, second = _first_two(without_copies(solution, extras[key]))
        differences = first - second
        if (
            j < described.regression.n_mismeasured
            and len(differences) >= _MIN_DIFFERENCES
            and np.ptp(differences)
        ):
            # Anscombe and Glynn's test.
            pvalue, kurtosis = stats.kurtosistest(differences).pvalue, stats.kurtosis(differences)
            # A difference has half the kurtosis of one reading, and a mean of m readings 1 / m.
            share = np.mean(1 / np.count_nonzero(~np.isnan(extras[key]), axis=1))
            k4 = 2 * kurtosis * share
            k3 = min(_skewness(first, second) * share**0.5, max(2 * k4 / 3, 0) ** 0.5)
            found.append((j, kurtosis, pvalue, k3, k4))
    if not found:
        raise NotAvailableError(
            f"It needs {_MIN_DIFFERENCES} rows with two readings of a regressor."
        )
    variables, kurtoses, pvalues, third, fourth = np.array(found).T
    q = variance_in_index()
    bias = (third * q**0.5 / 2 + np.abs(fourth) * q / 6) * correction_in_stderrs(solution)
    wording = Wording(
        lambda j: (
            f"The errors of {described.errors.description.names[int(variables[j])]} are not "
            "normal, or differ in size from row to row: the differences between readings have an "
            f"excess kurtosis of {kurtoses[j]:.2g}"
        ),
        f"That may bias {affected} by about {bias.max():.1f} standard errors.",
        Advice("Transform the readings so that their errors are normal, or validate some rows."),
    )
    return questions.error_distribution(wording, kurtoses, pvalues, bias)


def correction_in_stderrs(solution: Solution) -> float:
    """The largest distance of a slope from that of the naive fit, in its standard errors."""
    estimate = solution.estimate
    naive = estimate.statistics.get("naive")
    if naive is None:
        naive = least_squares(regress(solution.problem.rows, solution.problem.layout)).params
    names, slopes, stderrs = solution.of_slopes()
    chosen = [estimate.coordinates.names.index(name) for name in names]
    return float(np.abs(ratio(slopes - naive[chosen], stderrs)).max())


def _pvalue(*samples: Array) -> float:
    """That one sample has a mean of 0, or two the same, in each row of the arrays."""
    gaps = samples[0].mean(axis=1) - sum(each.mean(axis=1) for each in samples[1:])
    # Pooled, since a small sample of squares that lacks large ones would seem precise too.
    variances = np.hstack(samples).var(axis=1, ddof=1) * sum(1 / each.shape[1] for each in samples)
    df = min(each.shape[1] for each in samples) - 1
    return min(len(gaps) * float(two_sided(ratio(gaps, np.sqrt(variances)), df).min()), 1)


def _changes(pair: Array) -> Array:
    """From the first reading to the second: of the value, and of its square about the mean."""
    return np.diff([pair, (pair - pair.mean(axis=1, keepdims=True)) ** 2], axis=1)[:, 0]


def _of_rereading(first: Array, again: Mask, pair: Array) -> float:
    if (~again).sum() < max(_MIN_GROUP, _MIN_SHARE_BEYOND * len(again)):
        return 1.0
    both = np.array([first, (first - first.mean()) ** 2])
    return max(_pvalue(both[:, again], both[:, ~again]), _pvalue(_changes(pair)))


def _of_enrolment(pair: Array) -> float:
    """One reading is cut off on the side to which the other falls back, and so spreads less."""
    cut, other = pair if pair[0].var() < pair[1].var() else pair[::-1]
    offset = (other - cut).mean()
    beyond = other - offset < cut.min() if offset < 0 else other - offset > cut.max()
    return (
        max(_pvalue(each[None]) for each in _changes(pair))
        if beyond.mean() > _MIN_SHARE_BEYOND
        else 1.0
    )


@check("choice of the replicated rows", is_guard=True)
def choice_of_replicates(solution: Solution) -> CheckResult | None:
    """Whether rows were enrolled, or read again, because of what their first reading showed.

    The first reading of those rows then holds more than its share of error, and regression to the
    mean passes for an offset between the readings. A choice by the truth, or by y, does no harm,
    and it leaves the two readings alike. So the check needs both signs.
    """
    if (described := solution.estimate.described) is None or not described.errors.is_replicated:
        return None
    if not solution.problem.rows.is_in_memory:
        return None
    recipe, extras = solution.sample.recipe, solution.problem.rows.extras
    for factor in filter(lambda each: each.replicates, recipe.formula.factors):
        readings = extras[readings_key(factor.name)] + recipe.scope.offsets(factor)
        readings = without_copies(solution, readings)
        fullest = int(np.isnan(readings).sum(axis=0).argmin())
        readings = readings[~np.isnan(readings[:, fullest])]
        first, others = readings[:, fullest], np.delete(readings, fullest, axis=1)
        again = np.asarray(~np.isnan(others).all(axis=1))
        if again.sum() < _MIN_GROUP:
            continue
        pair = np.array([first[again], others[again, np.isnan(others[again]).argmin(axis=1)]])
        pvalue = _of_rereading(first, again, pair)
        signs = "the rows that were read again stood out at their first reading"
        cure = "Use the first reading alone, with an error_sd from rows chosen at random."
        if pvalue >= questions.LEVEL:
            pvalue = _of_enrolment(pair)
            signs = "the reading with less spread is cut off, as if the rows were enrolled by it"
            cure = "If so, leave that reading out, and use the later ones."
        wording = Wording(
            f"In {factor.name}, {signs}, and their next one regresses to the mean",
            "If they were chosen by that reading, the estimate of the error and the fit are "
            "biased.",
            Advice(cure),
        )
        if (result := questions.balance(wording, np.nan, pvalue)).status == "failed":
            return result
    return CheckResult("passed")


def without_copies(solution: Solution, readings: Array) -> Array:
    """Replicates that a cluster's rows share, as a person's periods at risk do, count once."""
    if (key := solution.choice.cluster) is None:
        return readings
    clusters = solution.problem.rows.extras[key]
    return readings[~pd.DataFrame(readings).assign(cluster=clusters).duplicated().to_numpy()]
