"""An estimate with its rows at hand, from which covariances and tests are computed."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from eivreg._estimate.estimate import Details, Estimate
from eivreg._estimate.parts import Linear
from eivreg._estimators.weighted.weighted import mswd_test
from eivreg._exceptions import EIVError, NotAvailableError, singular_means
from eivreg._fit.request import Estimator
from eivreg._inference import influential, leave_out, plausibility, resampling, uneven_errors
from eivreg._inference.covariance import (
    MODEL_BASED,
    RESAMPLED,
    Covariance,
    CovarianceChoice,
    analytic,
    from_spread,
    with_outside,
)
from eivreg._inference.resampling import Resampler
from eivreg._instruments import identification
from eivreg._instruments.conditions import Conditions
from eivreg._instruments.ev import ev_test
from eivreg._instruments.system import InstrumentSystem
from eivreg._rows.blocks import shared
from eivreg._rows.check import Check
from eivreg._rows.problem import Problem
from eivreg._rows.tally import Tally, together
from eivreg._statistic import Statistic
from eivreg._types import Array, Indices

_SINGULAR = (
    "The estimating equations are singular, so these data do not determine the coefficients. "
    "Look for collinear regressors or for instruments that carry no information."
)


def run(estimator: Estimator, problem: Problem) -> Estimate:
    with singular_means(_SINGULAR), np.errstate(all="ignore"):
        estimate = estimator(problem)
    if not np.isfinite(estimate.coefficients).all():
        raise EIVError(_SINGULAR)
    linear = estimate.linear
    if linear and linear.error_share is None and problem.is_crowded:
        linear = replace(linear, error_share=1 - problem.layout.exact_rank / problem.rows.nobs)
    return replace(
        estimate, influence=estimate.influence and shared(estimate.influence), linear=linear
    )


def _params(estimator: Estimator, problem: Problem) -> Array:
    return run(estimator, problem).params


@dataclass(frozen=True, eq=False)
class Solution:
    """Each `_plan_<name>` is a quantity that `get(name)` computes once.

    A number names one of the estimate's own checks.
    """

    problem: Problem
    estimator: Estimator
    choice: CovarianceChoice
    estimate: Estimate
    _outcomes: dict[str, Any] = field(default_factory=dict)

    def compute(self, names: Iterable[str]) -> None:
        """Compute several quantities in one pass, keeping the reason where one has no value."""
        tallies: dict[str, Tally[Any]] = {}
        for name in names:
            if name not in self._outcomes:
                planned = _attempt(self._plan(name))
                (tallies if isinstance(planned, Tally) else self._outcomes)[name] = planned
        for name, finish in zip(tallies, together(list(tallies.values())), strict=True):
            self._outcomes[name] = _attempt(finish)

    def _plan(self, name: str) -> Callable[[], Tally[Any]]:
        if name.isdigit():
            return self.estimate.checks[int(name)]
        return getattr(self, f"_plan_{name}")

    def outcome(self, name: str) -> Any:
        """The quantity, or the error that says why there is none."""
        if name not in self._outcomes:
            self.compute([name])
        return self._outcomes[name]

    def get(self, name: str) -> Any:
        if isinstance(outcome := self.outcome(name), EIVError):
            raise outcome
        return outcome

    def _lacks(self, what: str, needed: str) -> NotAvailableError:
        return NotAvailableError(
            f"{what} does not apply to this {self.estimator.name!r} fit, which uses no "
            f"{needed}. Fit with instruments, for example with method='fuller'."
        )

    def instruments(self, what: str) -> InstrumentSystem:
        moments = self.estimate.moments
        if moments is None or moments.instruments is None:
            raise self._lacks(what, "instruments")
        return moments.instruments

    def conditions(self, what: str) -> Conditions:
        if self.estimate.moments is None:
            raise self._lacks(what, "instruments or cumulants")
        return self.estimate.moments.conditions

    @property
    def linear(self) -> Linear:
        if self.estimate.linear is None:
            raise NotAvailableError("This needs a linear fit.")
        return self.estimate.linear

    def ev_test(self, robust: bool, chosen: Sequence[int] | None = None) -> Tally[Statistic]:
        system = self.instruments("The EV test")
        if robust:
            self.problem.rows.require_rows("The robust EV test")
        return ev_test(system, self.problem.dependence if robust else None, chosen)

    def _plan_covariance(self) -> Tally[Covariance]:
        estimate, kind, dependence = self.estimate, self.choice.kind, self.problem.dependence
        if kind in RESAMPLED:
            tally = Tally.without_pass(self._resampled)
        elif kind == "HC3":
            spread = leave_out.spread(estimate, dependence, partial(self._refit, self._cluster))
            tally = spread.then(partial(from_spread, estimate.coordinates))
        else:
            tally = analytic(estimate, kind, dependence)
        return tally.then(self._completed)

    def _completed(self, covariance: Covariance) -> Covariance:
        estimate = self.estimate
        if estimate.own_covariance.outside is not None:
            covariance = with_outside(
                covariance,
                estimate.coordinates.basis @ estimate.own_covariance.outside(),
                self.choice,
            )
        if not np.isfinite(covariance.matrix).all():
            raise EIVError(_SINGULAR)
        return replace(covariance, df=estimate.own_covariance.df or covariance.df)

    @property
    def _cluster(self) -> str | None:
        return self.choice.groups[0] if self.choice.groups else None

    def _resampler(self, cluster: str | None) -> Resampler:
        if (key := f"resampler of {cluster}") not in self._outcomes:
            params = partial(_params, self.estimator.for_draws())
            self._outcomes[key] = Resampler.of(self.problem, self.estimate, params, cluster)
        return self._outcomes[key]

    def _refit(self, cluster: str | None, chosen: Indices) -> Array:
        return self._resampler(cluster).on(chosen)

    def _resampled(self) -> Covariance:
        resample = resampling.bootstrap if self.choice.kind == "bootstrap" else resampling.jackknife
        resampler, method = self._resampler(self._cluster), self.estimator.method
        options = dict(self.estimator.options)
        if resampler.problem is self.problem:
            resampler = resampler.using(method.from_sums(self.problem, self.estimate, options))
        return resample(resampler, self.choice)

    def _plan_ev(self) -> Tally[Statistic]:
        """The papers' test, unless the rows were declared to be dependent."""
        return self.ev_test(robust=bool(self.choice.groups) or self.choice.kind == "HAC")

    def _plan_robust_ev(self) -> Tally[Statistic]:
        if self.choice.groups or self.choice.kind in ("HAC", *MODEL_BASED):
            raise NotAvailableError("The fit's own EV test already follows its covariance.")
        return self.ev_test(robust=True)

    def _plan_plausibility(self) -> Tally[Check]:
        estimate = self.estimate
        is_implied = (
            self.linear.is_consistent and self.linear.errors is None and all(estimate.slopes)
        )
        is_implied = is_implied and not self.linear.implies_no_errors
        if not is_implied or not estimate.moments or estimate.regression.is_exact:
            raise NotAvailableError("The fit implies no reliability.")
        return plausibility.plan(estimate, self.problem.dependence)

    def _plan_uneven_errors(self) -> Tally[Check]:
        if not self.linear.is_consistent or not uneven_errors.applies(self.instruments("")):
            raise NotAvailableError("Partialling would not change the instruments.")
        return uneven_errors.plan(self.instruments(""), self.problem.dependence)

    def _plan_influential(self) -> Tally[Check]:
        regression = self.estimate.regression
        is_white = self.choice.kind in ("robust", "HC1", "cluster", "HAC")
        if (
            not (is_white and self.estimator.method.is_smooth and regression.n_mismeasured)
            or regression.is_exact
            or self.estimate.leave_out.scores
        ):
            raise NotAvailableError("The covariance is not White's.")
        covariance, refit = partial(self.get, "covariance"), partial(self._refit, None)
        return influential.plan(self.estimate, self.problem, covariance, refit)

    def _plan_mswd(self) -> Tally[Statistic]:
        coordinates, objective = (
            self.estimate.coordinates,
            self.estimate.statistics.get("error_scale"),
        )
        if objective is None or not coordinates.df_resid:
            raise NotAvailableError("The fit has no MSWD.")
        return Tally.without_pass(
            lambda: mswd_test(objective, coordinates.nobs, coordinates.df_resid)
        )

    def _plan_figures(self) -> Tally[Details]:
        if self.estimate.words.figures is None:
            raise NotAvailableError("The method has no further figures.")
        return self.estimate.words.figures(lambda rows: self.get("covariance").of(rows))

    def _plan_identification(self) -> Tally[Statistic]:
        conditions = self.conditions("The identification test")
        return identification.identification_test(conditions, self.problem.dependence)

    def _plan_overid(self) -> Tally[Statistic]:
        conditions = self.conditions("The overidentification test")
        at = self.estimate.moments.weighted_at if self.estimate.moments else None
        coefficients = self.estimate.coefficients if at is None else at
        return identification.overid_test(conditions, self.problem.dependence, coefficients)


def _attempt(compute: Callable[[], Any]) -> Any:
    try:
        return compute()
    except np.linalg.LinAlgError:
        return EIVError(_SINGULAR)
    except EIVError as error:
        return error
