"""An estimate with its rows at hand, from which covariances, tests and checks are computed."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeAlias, TypeVar

import numpy as np

from eivreg._data.rows.blocks import shared
from eivreg._data.rows.problem import Problem
from eivreg._data.rows.tally import Tally, together
from eivreg._data.sample.sample import Sample
from eivreg._engine.call import Call
from eivreg._engine.estimate import Estimate
from eivreg._engine.inference.covariance import CovarianceChoice
from eivreg._engine.inference.resampling import Resampler
from eivreg._engine.least_squares.ols import ols
from eivreg._engine.method import Method, Options
from eivreg._engine.parts import Linear
from eivreg._exceptions import EIVError, NotAvailableError, SpecificationError, singular_means
from eivreg._types import Array

T = TypeVar("T")

# Says which sums over the rows a quantity needs, and what to make of them.
Plan: TypeAlias = Callable[["Solution"], Tally[T]]

SINGULAR = (
    "The estimating equations are singular, so these data do not determine the coefficients. "
    "Look for collinear regressors or for instruments that carry no information."
)


def run(method: Method, options: Options, problem: Problem) -> Estimate:
    with singular_means(SINGULAR), np.errstate(all="ignore"):
        if method.is_ols_if_exact and not problem.layout.mismeasured:
            estimate = ols(problem)
        else:
            estimate = method.estimator(problem, **options)
    if not np.isfinite(estimate.coefficients).all():
        raise EIVError(SINGULAR)
    linear = estimate.linear
    if linear is None and problem.layout.is_demeaned and problem.layout.kind.is_linear:
        raise SpecificationError(
            f"method={method.name!r} cannot take absorb(): subtracting means removes the effects "
            "only from a linear model. Put them in exog() as C(name)."
        )
    if linear and linear.by_leverage is None:
        linear = replace(linear, by_leverage=problem.has_many_controls)
    return replace(estimate, influence=shared(estimate.influence), linear=linear)


def _params(method: Method, options: Options, problem: Problem) -> Array:
    return run(method, options, replace(problem, is_draw=True)).params


@dataclass(frozen=True, eq=False)
class Solution:
    # The rows that were used, which are fewer than the model's if some lack a per-row option.
    sample: Sample
    # What the user asked for, and the same with every default filled in.
    call: Call
    settled: Call
    method: Method
    # The estimator's keywords.
    options: Options
    choice: CovarianceChoice
    problem: Problem
    estimate: Estimate
    _computed: dict[Plan[Any], Any] = field(default_factory=dict)
    _resamplers: dict[str | None, Resampler] = field(default_factory=dict)

    @property
    def linear(self) -> Linear:
        if self.estimate.linear is None:
            raise NotAvailableError(f"This needs a linear fit, which {self.method.label!r} is not.")
        return self.estimate.linear

    def compute(self, plans: Iterable[Plan[Any]]) -> None:
        """Compute several quantities in one pass, keeping the reason where one has no value."""
        tallies: dict[Plan[Any], Tally[Any]] = {}
        for plan in plans:
            if plan not in self._computed:
                planned: Tally[Any] | EIVError = _attempt(partial(plan, self))
                if isinstance(planned, EIVError):
                    self._computed[plan] = planned
                else:
                    tallies[plan] = planned
        for plan, finish in zip(tallies, together(list(tallies.values())), strict=True):
            self._computed[plan] = _attempt(finish)

    def attempt(self, plan: Plan[T]) -> T | EIVError:
        """The quantity, or the error that says why there is none. It is computed only once."""
        self.compute([plan])
        return self._computed[plan]

    def get(self, plan: Plan[T]) -> T:
        if isinstance(found := self.attempt(plan), EIVError):
            raise found
        return found

    def resampler(self, cluster: str | None) -> Resampler:
        """What repeats the fit on other rows, or on other clusters under this key."""
        if cluster not in self._resamplers:
            options = self.options | self.method.in_draws(self.estimate)
            params = partial(_params, self.method, options)
            self._resamplers[cluster] = Resampler.of(self.problem, self.estimate, params, cluster)
        return self._resamplers[cluster]


def _attempt(compute: Callable[[], T]) -> T | EIVError:
    try:
        return compute()
    except np.linalg.LinAlgError:
        return EIVError(SINGULAR)
    except EIVError as error:
        return error
