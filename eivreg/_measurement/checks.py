"""Checks that a stated reliability means what the estimator takes it to mean."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from eivreg._algebra.regression import Regression
from eivreg._measurement.known_errors import KnownErrors
from eivreg._rows.blocks import Block
from eivreg._rows.check import Check
from eivreg._rows.distinct import count_distinct
from eivreg._rows.tally import Tally
from eivreg._statistic import two_sided
from eivreg._types import Array

_LEVEL = 0.01
# A change in a slope that is too small to matter.
_SLIGHT = 0.01


def reliability_checks(
    regression: Regression, known: KnownErrors
) -> Iterator[Callable[[], Tally[Check]]]:
    chosen = [j for j in known.shares if j < regression.n_mismeasured]
    if chosen and regression.rows.has_rows:
        yield partial(_two_valued, regression, chosen)
    if chosen and regression.rows.is_weighted:
        yield partial(_ambiguous, regression, known, chosen)


def _two_valued(regression: Regression, chosen: list[int]) -> Tally[Check]:
    variables = [regression.layout.mismeasured[j] for j in chosen]

    def finish(counts: list[int]) -> Check:
        advice = (
            f"{regression.layout.names[variables[int(np.argmin(counts))]]!r} takes only two "
            "values, so its error depends on its true value and a reliability misstates the "
            "correction. Give its error rates with misclassification=, or use an outside "
            "instrument."
        )
        return Check("reliability of a 0/1 regressor", advice=advice * (min(counts) == 2))

    return count_distinct(regression.rows, variables).then(finish)


def _ambiguous(regression: Regression, known: KnownErrors, chosen: list[int]) -> Tally[Check]:
    """The plain variance against the weighted one, to which the reliability is applied."""
    deviations = regression.deviations()
    weighted = regression.variances[chosen]
    nobs = regression.nobs

    def sums(block: Block) -> Array:
        values = deviations(block)[chosen]
        gaps = (values * values - weighted[:, None]) * (1 - block.weighted(np.ones(block.size)))
        return np.stack([values.sum(axis=1), gaps.sum(axis=1), np.square(gaps).sum(axis=1)])

    def finish(totals: Array) -> Check:
        mean, gap, squares = totals / nobs
        gap = gap - mean * mean
        zvalues = gap / np.sqrt(np.maximum(squares / nobs, 1e-20))
        shares = np.array([known.shares[j] for j in chosen])
        is_material = np.abs(shares * gap) > _SLIGHT * np.abs(1 - shares * weighted)
        worst = int(np.argmax(np.abs(zvalues) + 1e9 * is_material))
        pvalue, j = float(two_sided(zvalues[worst], None)), chosen[worst]
        name, plain = known.description.names[j], weighted[worst] + gap[worst]
        sd = math.sqrt(shares[worst] * plain) * regression.units[j]
        advice = (
            f"The reliability of {name!r} was applied to its weighted variance, and its plain "
            f"variance is {plain / weighted[worst]:.2f} times that. If it refers to the plain one, "
            f"the slope is wrong: use error_sd={{{name!r}: {sd:.4g}}} instead."
        )
        is_failed = bool(pvalue < _LEVEL and is_material[worst])
        return Check(
            "reliability under weights", plain / weighted[worst], pvalue, advice * is_failed
        )

    return Tally(regression.rows, sums, finish)
