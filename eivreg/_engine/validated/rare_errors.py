"""The variance that misclassification adds, where the validation sample shows too little of it.

With no error seen among the rows of one label, the sandwich takes that label as certain. So two
pseudo-counts of error are added for the variance, though not for the estimate.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from eivreg._data.algebra.regression import Regression
from eivreg._engine.estimate import Estimate
from eivreg._engine.validated.sample import ValidationSample, sampling_probabilities
from eivreg._types import Array

MIN_ERRORS_SEEN = 5
ADDED_ERRORS = 2


def _with_one_more(
    regression: Regression, validated: ValidationSample, variable: int
) -> Iterator[tuple[ValidationSample, float]]:
    """For each label with few errors, the validation sample with one pseudo-count of error added.

    Also yields the share of such rows that were not sampled.
    """
    proxy, truth = validated.proxies[variable], validated.truths[variable]
    if not np.isin([proxy, truth], (0, 1)).all():
        return
    rows = regression.rows
    chosen = (
        np.zeros(len(validated))
        if validated.positions is None
        else sampling_probabilities(rows)[validated.positions]
    )
    for label in 0, 1:
        own = proxy == label
        if own.any() and (truth[own] != label).sum() < MIN_ERRORS_SEEN and chosen[own].min() < 1:
            change = np.zeros_like(validated.truths)
            change[variable] = (1 - 2 * label) * own / own.sum()
            moved = regression.variables[variable] / (rows.origin.scale[variable] or np.inf)
            gaps = validated.gaps + np.outer(moved, change[variable])
            yield (
                replace(validated, truths=validated.truths + change, gaps=gaps),
                1 - chosen[own].mean(),
            )


def with_rare_errors(
    fit: Callable[[ValidationSample], Estimate],
    validated: ValidationSample,
    variables: Sequence[int],
) -> Estimate:
    """Fit, and add that variance for each variable that is a 0/1 label with few errors."""
    estimate = fit(validated)
    own = estimate.own_covariance

    def external() -> Array:
        roots = [own.external() if own.external else np.empty((len(estimate.coefficients), 0))]
        for variable in variables:
            for moved, share in _with_one_more(estimate.regression, validated, variable):
                change = fit(moved).coefficients - estimate.coefficients
                roots.append(change[:, None] * np.sqrt(ADDED_ERRORS * share))
        return np.hstack(roots)

    is_rare = any(next(_with_one_more(estimate.regression, validated, v), None) for v in variables)
    return (
        replace(estimate, own_covariance=replace(own, external=external)) if is_rare else estimate
    )
