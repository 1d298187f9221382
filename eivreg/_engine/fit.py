"""One fit: its sample, its call and its answer."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from eivreg._data.effects.demeaning import UNIT
from eivreg._data.sample.sample import Sample
from eivreg._engine.answer import Answer, answer_of, plans_of_checks, with_checks
from eivreg._engine.call import Call
from eivreg._engine.family import Family
from eivreg._engine.inference.covariance import Covariance
from eivreg._engine.solution import Solution, covariance, has_no_variance
from eivreg._engine.solve import solve
from eivreg._exceptions import EIVError
from eivreg._statistic import Statistic
from eivreg._types import Array

_UNCLUSTERED = (
    "The first absorbed factor cannot serve as clusters: it has two levels, or a regressor varies "
    "in just one. So the covariance is HC1, which takes the rows as independent. If they are not, "
    "give other groups, or use cov_type='HAC'."
)


def fit(family: Family, sample: Sample, call: Call, check: bool = True) -> "Fit":
    """Fit a sample. No warning is raised: they are all in the answer."""
    with sample.rows.guard.verified_once():
        try:
            solution = solve(family, sample, call)
        except EIVError:
            # Two clusters are too few for the weights of GMM.
            is_default = call.cov_type is None and not call.cov_kwds
            if is_default and sample.design.absorbed_levels[:1] in ((1,), (2,)):
                with suppress(EIVError):
                    return _without_clusters(family, sample, call, check)
            raise
        # The covariance, the tests and the checks share one pass over the rows.
        solution.compute([covariance, *(plans_of_checks(solution) if check else ())])
        found = solution.get(covariance)
        if (
            call.cov_type is None
            and UNIT in solution.choice.groups
            and _has_too_few_clusters(solution, found)
        ):
            return _without_clusters(family, sample, call, check)
        answer = answer_of(
            solution.estimate,
            found,
            solution.method,
            solution.options,
            solution.choice,
            bool(solution.settled.use_t),
        )
        if check:
            answer = with_checks(answer, solution)
    result = Fit(family, solution.sample, solution.settled, answer)
    result.solution = solution
    return result


def _has_too_few_clusters(solution: Solution, clustered: Covariance) -> bool:
    if solution.method.needs_clusters:
        return False
    return min(clustered.clusters) <= 2 or has_no_variance(solution, clustered)


def _without_clusters(family: Family, sample: Sample, call: Call, check: bool) -> "Fit":
    """Fit again with HC1, since a default must never give a standard error of zero."""
    result = fit(family, sample, call.changed({"cov_type": "HC1"}, family), check)
    answer, own = result.answer, result.answer.covariance
    own = replace(own, warnings=(*own.warnings, _UNCLUSTERED))
    warnings = (*answer.warnings, _UNCLUSTERED) if check else ()
    result.answer = replace(answer, covariance=own, warnings=warnings)
    return result


class Fit:
    """A fit's sample, call and answer.

    A stored fit comes without its `solution`, which is computed again only if it is needed.
    """

    def __init__(self, family: Family, sample: Sample, call: Call, answer: Answer) -> None:
        self.family, self.sample, self.call, self.answer = family, sample, call, answer

    @cached_property
    def solution(self) -> Solution:
        solution = solve(self.family, self.sample, self.call)
        # The stored coefficients stand, even where the method has been corrected since.
        estimate, stored = solution.estimate, self.answer.params
        if np.allclose(estimate.params, stored, 1e-9, 0):
            return solution
        return replace(solution, estimate=estimate.at(estimate.coordinates.working(stored)))

    @cached_property
    def checked(self) -> Answer:
        """The answer with its tests and checks, which are made now if they have not been."""
        if self.answer.is_checked:
            return self.answer
        try:
            solution = self.solution
        except (EIVError, OSError) as error:
            # The rows of a stored fit may be out of reach, and its answer is still good.
            return replace(self.answer, failures=(f"The tests could not be computed. {error}",))
        with self.sample.rows.guard.verified_once():
            return with_checks(self.answer, solution)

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
        return self.answer.tests.get(name) or self.solution.get(self.family.tests[name])

    @cached_property
    def naive(self) -> Answer:
        """The naive fit on the same rows, which predicts y best from mismeasured regressors."""
        cov_type = self.call.cov_type
        cov_type = "nonrobust" if cov_type in ("linearized", "rank") else cov_type
        cov_kwds = {k: v for k, v in (self.call.cov_kwds or {}).items() if k != "adjusted"}
        call = Call(self.family.naive.name, cov_type, cov_kwds, self.call.use_t, {})
        return fit(self.family, self.sample, call, check=False).answer
