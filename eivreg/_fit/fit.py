"""One fit: the call that made it, its answer, and what is computed on first use."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from eivreg import _arguments
from eivreg._effects.sweeping import UNIT
from eivreg._exceptions import EIVError
from eivreg._fit import diagnosis
from eivreg._fit.answer import Answer, answer_of
from eivreg._fit.diagnosis import Diagnosis
from eivreg._fit.request import check_needs, default_covariance, method_named, prepare
from eivreg._fit.solution import Solution, run
from eivreg._inference.covariance import MODEL_BASED, choose_covariance
from eivreg._method.declaration import Setting
from eivreg._rows.problem import Problem
from eivreg._sample.sample import Sample
from eivreg._statistic import Statistic
from eivreg._types import Array


@dataclass(frozen=True)
class Call:
    """The arguments of `EIV.fit`."""

    method: Any
    cov_type: Any
    cov_kwds: Any
    use_t: Any
    options: Mapping[str, Any]


def _solve(sample: Sample, call: Call) -> tuple[Sample, Call, Solution]:
    """Run the estimator. Also gives the rows used, and the call with its defaults filled in."""
    setting = Setting(sample)
    call = replace(call, method=method_named(call.method, call.options, sample.layout))
    estimator = prepare(call.method, call.options, setting)
    cov_type = default_covariance(estimator, setting) if call.cov_type is None else call.cov_type
    # The rows of one level share its effect. Only an HC3 that was asked for leaves out single rows.
    usual = (UNIT,) if sample.layout.is_swept and call.cov_type != "HC3" else ()
    choice = choose_covariance(cov_type, call.cov_kwds, setting.requests, usual)
    # Absolute errors leave no variance to estimate, so their default has normal quantiles.
    is_known = (
        call.cov_type is None
        and cov_type == "nonrobust"
        and estimator.options.get("absolute_errors")
    )
    use_t = not is_known if call.use_t is None else _arguments.flag("use_t", call.use_t)
    if sample.nobs == sample.layout.n_params and estimator.options.get("absolute_errors"):
        if choice.kind not in MODEL_BASED:
            raise EIVError(
                f"cov_type={cov_type!r} needs residuals, and there are too few rows. Leave it out."
            )
        use_t = False
    check_needs(setting, estimator, choice)
    narrowed = sample.with_inputs(setting.requests)
    if narrowed.nobs < sample.nobs:
        # The defaults follow the rows that are really used.
        return _solve(narrowed, call)
    sample, dependence = narrowed, choice.dependence(sample.nobs)
    rows = sample.rows.in_memory("").with_extras(setting.extras) if setting.extras else sample.rows
    problem = Problem(rows, sample.layout, dependence, choice.adjusted, setting.is_crowded)
    cov_kwds = {
        **(call.cov_kwds or {}),
        **({"seed": choice.seed} if choice.kind == "bootstrap" else {}),
    }
    cov_type = None if cov_type == "HC3" and usual else cov_type
    settled = Call(
        call.method,
        cov_type,
        _private(cov_kwds),
        use_t,
        _private({**call.options, **setting.to_store}),
    )
    return sample, settled, Solution(problem, estimator, choice, run(estimator, problem))


def _private(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _private(each) for key, each in value.items()}
    is_short = isinstance(value, list | tuple) and len(value) < 100
    return [_private(each) for each in value] if is_short else copy.copy(value)


def fit(sample: Sample, call: Call, diagnose: bool = True) -> "Fit":
    """Fit without raising warnings; `Fit.diagnosis` has them."""
    with sample.rows.guard.verified_once():
        sample, call, solution = _solve(sample, call)
        wanted = diagnosis.quantities(solution) if diagnose else []
        solution.compute(["covariance", *wanted])
        covariance = solution.get("covariance")
        answer = answer_of(
            solution.estimate, covariance, solution.estimator, solution.choice, call.use_t
        )
        result = Fit(sample, call, answer, solution=solution)
        if diagnose:
            _ = result.diagnosis
    return result


class Fit:
    """A stored fit comes without its `solution`, which is computed again only if it is needed."""

    def __init__(self, sample: Sample, call: Call, answer: Answer, **known: Any) -> None:
        self.sample, self.call, self.answer = sample, call, answer
        vars(self).update({name: value for name, value in known.items() if value is not None})

    def known(self, name: str) -> Any:
        """A part that is computed on first use, or None if it has not been."""
        return vars(self).get(name)

    @cached_property
    def solution(self) -> Solution:
        solution = _solve(self.sample, self.call)[2]
        # The stored coefficients stand, even where the method has been corrected since.
        estimate, stored = solution.estimate, self.answer.params
        if np.allclose(estimate.params, stored, 1e-9, 0):
            return solution
        return replace(solution, estimate=estimate.at(estimate.coordinates.working(stored)))

    @cached_property
    def diagnosis(self) -> Diagnosis:
        try:
            solution = self.solution
        except (EIVError, OSError) as error:
            # The rows of a stored fit may be out of reach, and its answer is still good.
            return Diagnosis({}, (f"The tests could not be computed. {error}",), ())
        with self.sample.rows.guard.verified_once():
            found = diagnosis.diagnose(solution, self.sample.recipe)
        return replace(found, warnings=(*found.warnings, *self.answer.covariance.warnings))

    def intervals(self, alpha: float) -> Array:
        own = self.answer.own_intervals
        if own is None:
            return self.answer.intervals(alpha)
        if alpha != 0.05:
            at_level = self.solution.estimate.own_covariance.intervals
            return at_level[1](alpha) if at_level else self.answer.intervals(alpha)
        if isinstance(own, str):
            raise EIVError(own)
        return own.copy()

    def test(self, name: str) -> Statistic:
        stored = self.known("diagnosis")
        return stored.tests[name] if stored and name in stored.tests else self.solution.get(name)

    @cached_property
    def least_squares(self) -> Answer:
        """OLS with the same rows and covariance: the best predictor from observed values."""
        cov_type = self.call.cov_type
        cov_type = "nonrobust" if cov_type in ("linearized", "rank") else cov_type
        cov_kwds = {key: value for key, value in self.call.cov_kwds.items() if key != "adjusted"}
        call = Call("ols", cov_type, cov_kwds, self.call.use_t, {})
        return fit(self.sample, call, diagnose=False).answer
