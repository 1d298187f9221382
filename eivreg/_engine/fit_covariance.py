"""The covariance that a fit asked for."""

from dataclasses import replace
from functools import partial

import numpy as np

from eivreg._data.algebra.regression import Regression
from eivreg._data.rows.tally import Tally
from eivreg._engine.inference import leave_out, resampling
from eivreg._engine.inference.covariance import (
    RESAMPLED,
    Covariance,
    analytic,
    from_meat,
    with_external,
)
from eivreg._engine.solution import SINGULAR, Solution
from eivreg._exceptions import EIVError

_NO_VARIANCE = (
    "A slope's standard error is zero by construction: its regressor varies in a single cluster, "
    "or the scores of two clusters mirror each other. Use more clusters, or cov_type='HC1'."
)


def covariance(solution: Solution) -> Tally[Covariance]:
    estimate, choice, dependence = solution.estimate, solution.choice, solution.problem.dependence
    if choice.kind in RESAMPLED:
        tally = Tally.without_pass(partial(_resampled, solution))
    elif choice.kind == "HC3":
        meat = leave_out.meat(
            estimate, dependence, lambda rows: solution.resampler(choice.cluster).on(rows)
        )
        tally = meat.then(partial(from_meat, estimate.coordinates))
    else:
        tally = analytic(estimate, choice.kind, dependence)
    return tally.then(partial(_completed, solution))


def _resampled(solution: Solution) -> Covariance:
    problem, choice = solution.problem, solution.choice
    resample = resampling.bootstrap if choice.kind == "bootstrap" else resampling.jackknife
    resampler = solution.resampler(choice.cluster)
    if resampler.problem is problem:
        from_sums = solution.method.from_sums(problem, solution.estimate, solution.options)
        resampler = resampler.using(from_sums)
    return resample(resampler, choice)


def _completed(solution: Solution, found: Covariance) -> Covariance:
    own, basis = solution.estimate.own_covariance, solution.estimate.coordinates.basis
    if own.external is not None:
        found = with_external(found, basis @ own.external(), solution.choice)
    if not np.isfinite(found.matrix).all():
        raise EIVError(SINGULAR)
    if found.clusters and has_no_variance(solution, found):
        found = replace(found, warnings=(*found.warnings, _NO_VARIANCE))
    return replace(found, df=own.df or found.df, dfs=own.dfs and own.dfs(found.variances()))


def has_no_variance(solution: Solution, found: Covariance) -> bool:
    """Whether a slope's variance is mere rounding beside the one that its residuals suggest."""
    regression = solution.estimate.coordinates
    if not isinstance(regression, Regression) or regression.is_exact:
        return False
    # The dummies of the clusters themselves may well have none.
    layout = regression.layout
    chosen = layout.coefficients if solution.problem.layout.is_demeaned else layout.mismeasured
    slopes = np.eye(len(regression.names))[[layout.coefficients.index(v) for v in chosen]]
    usual = regression.mean_square(solution.estimate.coefficients) / regression.nobs
    floors = 1e-10 * usual * np.square(slopes @ regression.basis).sum(axis=1)
    return bool((found.variances(slopes) < floors).any())
