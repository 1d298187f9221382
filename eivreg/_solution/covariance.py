"""The covariance that a fit asked for."""

from dataclasses import replace
from functools import partial

import numpy as np

from eivreg._exceptions import EIVError
from eivreg._inference import leave_out, resampling
from eivreg._inference.covariance import RESAMPLED, Covariance, analytic, from_spread, with_outside
from eivreg._rows.tally import Tally
from eivreg._solution.solution import SINGULAR, Solution


def covariance(solution: Solution) -> Tally[Covariance]:
    estimate, choice, dependence = solution.estimate, solution.choice, solution.problem.dependence
    if choice.kind in RESAMPLED:
        tally = Tally.without_pass(partial(_resampled, solution))
    elif choice.kind == "HC3":
        spread = leave_out.spread(
            estimate, dependence, lambda rows: solution.resampler(choice.cluster).on(rows)
        )
        tally = spread.then(partial(from_spread, estimate.coordinates))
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
    if own.outside is not None:
        found = with_outside(found, basis @ own.outside(), solution.choice)
    if not np.isfinite(found.matrix).all():
        raise EIVError(SINGULAR)
    return replace(found, df=own.df or found.df, dfs=own.dfs and own.dfs(found.variances()))
