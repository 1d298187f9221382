"""The twelve statistical questions that checks ask, and the standards by which they are answered.

A check computes a few arrays, and gives them to one of these functions with its `Wording`. Where an
array has an entry for each of several coefficients or tests, the worst is reported.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from eivreg._engine.checks.check import Advice, CheckResult
from eivreg._statistic import Statistic, ratio, two_sided
from eivreg._types import Array, Mask

# The significance level. A fit makes up to six tests, so chance alone fails at most 3% of fits.
LEVEL = 0.005
# The bias that matters, in standard errors. With it a 95% interval covers 92%.
MAX_BIAS = 0.5
# The factor by which an interval may be too short. With it a 95% interval covers 88%. It is laxer
# than the bias, since the factor is itself estimated from the few rows that cause it.
MAX_WIDENING = 1.25
# The test of identification has the fault as its null hypothesis, so its level is the share of
# unidentified fits that pass. docs/coverage.md shows what other levels would do.
IDENTIFICATION_LEVEL = 0.001
# J rejects too often, since its weights are estimated from heavy-tailed moments or few clusters.
OVERIDENTIFICATION_LEVEL = 0.001
# Staiger and Stock's first-stage F, below which an instrument or a proxy is weak.
WEAK_F = 10.0
# The least rise of the profile, as a share of the rise that the standard error implies. Below it
# the profile interval is over 1.6 times as long on that side.
MIN_PROFILE_RATIO = 0.62


class Wording(NamedTuple):
    """What a failed check says."""

    # What was found, without a full stop, since a p-value may follow. A function is given the
    # position of the worst entry.
    finding: str | Callable[[int], str]
    # The sentence that says what this does to the fit.
    consequence: str
    advice: Advice


def _worst(
    wording: Wording,
    is_failed: ArrayLike,
    sizes: ArrayLike,
    statistics: ArrayLike,
    pvalues: ArrayLike = math.nan,
) -> CheckResult:
    """The result for the failed entry of the largest size, or for the largest if none failed."""
    failed, sizes, statistics, pvalues = np.broadcast_arrays(
        np.atleast_1d(is_failed), sizes, statistics, pvalues
    )
    j = int(np.lexsort([np.nan_to_num(sizes), failed])[-1])
    statistic, pvalue = float(statistics[j]), float(pvalues[j])
    if not failed[j]:
        return CheckResult("passed", "", statistic, pvalue)
    finding = wording.finding if isinstance(wording.finding, str) else wording.finding(j)
    evidence = "" if math.isnan(pvalue) else f" (p = {pvalue:.2g})"
    message = f"{finding}{evidence}. {wording.consequence}".strip()
    return CheckResult("failed", message, statistic, pvalue, wording.advice)


def _tested(
    wording: Wording, statistics: ArrayLike, pvalues: ArrayLike, matters: ArrayLike = True
) -> CheckResult:
    """Fail on a fault that is significant, after Bonferroni's correction, and that `matters`."""
    each = np.atleast_1d(np.asarray(pvalues, float))
    corrected = np.minimum(each * len(each), 1)
    return _worst(wording, (corrected < LEVEL) & np.asarray(matters), -each, statistics, corrected)


def is_material(bias: ArrayLike, stderrs: ArrayLike = 1.0) -> Mask:
    """Whether each bias is large enough to matter. Without `stderrs` it is in standard errors."""
    return np.abs(bias) > MAX_BIAS * np.asarray(stderrs)


def strength(
    wording: Wording, statistics: ArrayLike, fvalues: ArrayLike, pvalue: float = math.nan
) -> CheckResult:
    """Do the instruments or proxies carry enough information? `pvalue` tests for none."""
    is_weak = (np.asarray(fvalues) < WEAK_F) | (pvalue > IDENTIFICATION_LEVEL)
    return _worst(wording, is_weak, np.negative(fvalues), statistics, pvalue)


def overidentification(wording: Wording, test: Statistic) -> CheckResult:
    """Do the moment conditions agree with each other?"""
    return _worst(wording, test.pvalue < OVERIDENTIFICATION_LEVEL, 0, test.value, test.pvalue)


def admissible_variances(
    wording: Wording, statistic: float, pvalue: float, is_beyond_doubt: bool = False
) -> CheckResult:
    """Are the variances that the fit implies positive? `pvalue` tests the one that is not."""
    return _worst(wording, pvalue < LEVEL or is_beyond_doubt, 0, statistic, pvalue)


def lack_of_fit(
    wording: Wording, statistic: float, pvalue: float, matters: bool = True
) -> CheckResult:
    """Are the residuals larger, or more patterned, than the model allows?"""
    return _tested(wording, statistic, pvalue, matters)


def error_distribution(
    wording: Wording, statistics: ArrayLike, pvalues: ArrayLike, bias: ArrayLike = math.inf
) -> CheckResult:
    """Do the errors have the assumed shape? `bias` is in standard errors, if it can be told."""
    return _tested(wording, statistics, pvalues, is_material(bias))


def balance(wording: Wording, statistics: ArrayLike, pvalues: ArrayLike) -> CheckResult:
    """Are the rows that describe the errors like the rows that they are applied to?"""
    return _tested(wording, statistics, pvalues)


def profile(wording: Wording, ratios: Array) -> CheckResult:
    """Does the profile of each parameter rise as fast as its standard error says?"""
    return _worst(wording, ratios < MIN_PROFILE_RATIO, -ratios, ratios)


def hausman(
    wording: Wording, gaps: Array, stderrs: Array, statistics: ArrayLike, pvalues: ArrayLike
) -> CheckResult:
    """Does the estimate agree with one that assumes less?

    `gaps` are their differences, and `stderrs` the fit's own standard errors. There is either one
    joint test of the gaps, or a test of each.
    """
    sizes = np.abs(ratio(gaps, stderrs))
    corrected = np.minimum(np.multiply(pvalues, np.size(pvalues)), 1)
    return _worst(wording, (corrected < LEVEL) & is_material(sizes), sizes, statistics, corrected)


def zero_moment(
    wording: Wording,
    test: ArrayLike | Statistic,
    matters: ArrayLike = True,
    statistics: ArrayLike | None = None,
) -> CheckResult:
    """Is a moment zero, as the model says? `test` is a joint test, or a z value for each moment.

    Its value is reported, unless other `statistics` are given.
    """
    values, pvalues = (
        (test.value, test.pvalue) if isinstance(test, Statistic) else (test, two_sided(test, None))
    )
    return _tested(wording, values if statistics is None else statistics, pvalues, matters)


def influence(wording: Wording, sizes: ArrayLike, limit: float = MAX_WIDENING) -> CheckResult:
    """Do a few rows or clusters dominate? `sizes` are by default the widenings without them."""
    return _worst(wording, np.greater(sizes, limit), sizes, sizes)


def sample_size(wording: Wording, counts: ArrayLike, needed: ArrayLike) -> CheckResult:
    """Are there enough events, replicates or clusters for the normal approximation?"""
    return _worst(wording, np.less(counts, needed), np.negative(counts), counts)


def approximation_bias(
    cause: str,
    advice: Advice,
    names: Sequence[str] | None,
    bias: Array,
    stderrs: ArrayLike = 1.0,
    is_bound: bool = False,
) -> CheckResult:
    """Does the bias of an approximate method matter? `cause` is a sentence that names it.

    Without `stderrs`, the bias is in standard errors. With `is_bound` it is a lower bound.
    Without `names` it is only a rule of thumb, and its size is not quoted.
    """
    sizes = np.abs(ratio(bias, np.asarray(stderrs)))

    def finding(j: int) -> str:
        if names is None:
            return cause.removesuffix(".")
        return (
            f"{cause} The coefficient of {names[j]!r} is biased by "
            f"{'at least' if is_bound else 'about'} {sizes[j]:.1f} standard errors"
        )

    return _worst(Wording(finding, "", advice), is_material(sizes), sizes, sizes)
