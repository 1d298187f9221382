"""An estimate with its rows at hand, from which covariances, tests and checks are computed."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeAlias, TypeVar

import numpy as np

from eivreg._data.algebra.regression import Regression
from eivreg._data.rows.blocks import shared
from eivreg._data.rows.tally import Tally, together
from eivreg._data.sample.sample import Problem, Sample
from eivreg._engine.call import Call
from eivreg._engine.estimate import Estimate, Linear
from eivreg._engine.family import Family
from eivreg._engine.inference import leave_out, resampling
from eivreg._engine.inference.covariance import (
    RESAMPLED,
    Covariance,
    CovarianceChoice,
    analytic,
    from_meat,
    with_external,
)
from eivreg._engine.inference.resampling import Resampler
from eivreg._engine.least_squares.ols import ols
from eivreg._engine.method import Method, Options
from eivreg._exceptions import EIVError, NotAvailableError, SpecificationError, singular_means
from eivreg._types import Array

T = TypeVar("T")

# A plan says which sums over the rows a quantity needs, and how it is computed from them.
Plan: TypeAlias = Callable[["Solution"], Tally[T]]

SINGULAR = (
    "The estimating equations are singular, so these data do not determine the coefficients. "
    "Look for collinear regressors or for instruments that carry no information."
)
_NO_VARIANCE = (
    "A slope's standard error is zero by construction: its regressor varies in a single cluster, "
    "or the scores of two clusters mirror each other. Use more clusters, or cov_type='HC1'."
)


def run(method: Method, options: Options, problem: Problem) -> Estimate:
    """Run the estimator, and refuse coefficients that are not finite."""
    with singular_means(SINGULAR), np.errstate(all="ignore"):
        if method.is_ols_if_exact and not problem.layout.mismeasured:
            estimate = ols(problem)
        else:
            estimate = method.estimator(problem, **options)
    if not np.isfinite(estimate.coefficients).all():
        raise EIVError(SINGULAR)
    linear = estimate.linear
    if linear is None and problem.layout.is_demeaned and not problem.outcome.conditions_on_effects:
        raise SpecificationError(
            f"method={method.name!r} cannot take absorb(): demeaning removes fixed effects "
            "only from a linear model. Put them in exog() as C(name)."
        )
    if linear and linear.by_leverage is None:
        linear = replace(linear, by_leverage=problem.has_many_controls)
    return replace(estimate, influence=shared(estimate.influence), linear=linear)


def _params(method: Method, options: Options, problem: Problem) -> Array:
    return run(method, options, replace(problem, is_draw=True)).params


@dataclass(frozen=True, eq=False)
class ReadCall:
    """A call whose arguments have been read against the sample, before anything is estimated."""

    family: Family
    # The rows that were used, which are fewer than the model's if some lack a per-row option.
    sample: Sample
    # The call as the user made it, and the same call with every default filled in.
    call: Call
    settled: Call
    method: Method
    # The estimator's keywords.
    options: Options
    choice: CovarianceChoice
    problem: Problem


@dataclass(frozen=True, eq=False)
class Solution(ReadCall):
    estimate: Estimate
    _computed: dict[Plan[Any], Any] = field(default_factory=dict)
    _resamplers: dict[str | None, Resampler] = field(default_factory=dict)

    @property
    def linear(self) -> Linear:
        if self.estimate.linear is None:
            raise NotAvailableError(f"This needs a linear fit, which {self.method.label!r} is not.")
        return self.estimate.linear

    @property
    def stderrs(self) -> Array:
        return self.get(covariance).stderrs()

    def of_slopes(self) -> tuple[list[str], Array, Array]:
        """The names, the estimates and the standard errors of the slopes that are of interest."""
        coordinates = self.estimate.coordinates
        names = coordinates.slope_names or coordinates.names
        chosen = [coordinates.names.index(name) for name in names]
        return names, self.estimate.params[chosen], self.stderrs[chosen]

    def compute(self, plans: Iterable[Plan[Any]]) -> None:
        """Compute several quantities in one pass, keeping the reason where one has no value."""
        tallies: dict[Plan[Any], Tally[Any]] = {}
        for plan in plans:
            if plan not in self._computed:
                planned: Tally[Any] | EIVError = attempt(partial(plan, self))
                if isinstance(planned, EIVError):
                    self._computed[plan] = planned
                else:
                    tallies[plan] = planned
        for plan, finish in zip(tallies, together(list(tallies.values())), strict=True):
            self._computed[plan] = attempt(finish)

    def attempt(self, plan: Plan[T]) -> T | EIVError:
        """The quantity, or the error that says why there is none. It is computed only once."""
        self.compute([plan])
        return self._computed[plan]

    def get(self, plan: Plan[T]) -> T:
        if isinstance(found := self.attempt(plan), EIVError):
            raise found
        return found

    def resampler(self, cluster: str | None) -> Resampler:
        """The object that refits on resampled rows, or on resampled clusters under this key."""
        if cluster not in self._resamplers:
            options = self.options | self.method.in_draws(self.estimate)
            params = partial(_params, self.method, options)
            self._resamplers[cluster] = Resampler.of(self.problem, self.estimate, params, cluster)
        return self._resamplers[cluster]


def attempt(compute: Callable[[], T]) -> T | EIVError:
    """The value, or the error that says why there is none."""
    try:
        return compute()
    except np.linalg.LinAlgError:
        return EIVError(SINGULAR)
    except EIVError as error:
        return error


def covariance(solution: Solution) -> Tally[Covariance]:
    """The plan for the covariance that the call asked for."""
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
    """Whether a slope's variance is zero to rounding, beside what its residuals would suggest."""
    regression = solution.estimate.coordinates
    if not isinstance(regression, Regression) or regression.is_exact:
        return False
    # The clusters' own dummies may rightly have a variance of zero, so they are not looked at.
    layout = regression.layout
    chosen = layout.coefficients if solution.problem.layout.is_demeaned else layout.mismeasured
    slopes = np.eye(len(regression.names))[[layout.coefficients.index(v) for v in chosen]]
    usual = regression.mean_square(solution.estimate.coefficients) / regression.nobs
    floors = 1e-10 * usual * np.square(slopes @ regression.basis).sum(axis=1)
    return bool((found.variances(slopes) < floors).any())
