"""Whether calibration agrees with `validation`, which allows errors that are related to y."""

import numpy as np

from eivreg._data.rows.dependence import Meat
from eivreg._data.rows.tally import Tally
from eivreg._engine.checks.check import Advice, Check, CheckResult, judge
from eivreg._engine.solution import Solution
from eivreg._engine.validated import stages
from eivreg._engine.validated.calibration import Calibration
from eivreg._exceptions import EIVError, NotAvailableError

LEVEL = 0.01


def _plan(solution: Solution) -> Tally[CheckResult]:
    estimate, regression = solution.estimate, solution.estimate.regression
    calibrated = estimate.found(Calibration)
    assert calibrated is not None
    try:
        other = calibrated.validation()
    except EIVError as error:
        raise NotAvailableError(str(error)) from None
    n_controls = estimate.coordinates.n_controls
    slopes = slice(n_controls if regression.n_mismeasured else min(n_controls - 1, 1), None)
    ours, theirs = (stages.scores_of_all(each, None) for each in (estimate, other))
    gap, external = (
        (estimate.coefficients - other.coefficients)[slopes],
        estimate.own_covariance.external,
    )
    root = external()[slopes] if external else np.zeros((len(gap), 0))

    cause = "the proxy's errors are probably related to y"
    if estimate.linear is None:
        cause += " or too large for its approximation"

    def finish(meat: Meat) -> CheckResult:
        test = stages.wald(gap, meat.matrix / regression.nobs + root @ root.T)
        finding = (
            "The calibrated slopes differ from those of method='validation' (p = "
            f"{test.pvalue:.2g}), so {cause}, and calibration is biased."
        )
        advice = Advice("Use {}.", {"method": "validation"})
        return judge(test.pvalue < LEVEL, finding, advice, test.value, test.pvalue)

    return solution.problem.dependence.tally(
        estimate.coordinates.rows, lambda block: (ours(block) - theirs(block))[slopes]
    ).then(finish)


CHECK = Check(
    "agreement with validation", lambda solution: bool(solution.estimate.found(Calibration)), _plan
)
