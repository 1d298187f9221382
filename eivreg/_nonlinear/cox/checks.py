"""The checks of Cox's model."""

import numpy as np

from eivreg._data.effects.fixed_effects import is_nested
from eivreg._data.rows.blocks import Block
from eivreg._data.rows.tally import Tally
from eivreg._engine.checks import questions
from eivreg._engine.checks.check import Advice, CheckResult, check, judge, method_check, mistake
from eivreg._engine.checks.questions import Wording
from eivreg._engine.checks.replicates import correction_in_stderrs
from eivreg._engine.solution import ReadCall, Solution
from eivreg._nonlinear.checks import Unexplained, judge_approximation, judge_many_dummies
from eivreg._nonlinear.cox import score_bias
from eivreg._nonlinear.cox.outcome import SMALL_STRATUM, survival_of
from eivreg._nonlinear.cox.risk_sets import ENTRY, STATUS, STRATUM, TIME
from eivreg._nonlinear.fitting import truth_of
from eivreg._types import Array


@check("heavy ties", is_guard=True)
def heavy_ties(solution: Solution) -> CheckResult:
    """Whether times are so coarse that the rule for ties attenuates Cox's slopes."""
    rows = solution.problem.rows
    if np.diff(np.sort(rows.extras[TIME][rows.extras[STATUS]])).all():
        return CheckResult("passed")
    is_efron = survival_of(solution.problem).ties == "efron"
    share = score_bias.from_ties(score_bias.FittedRisks.of(solution.estimate), is_efron)
    cause = (
        "Many events are tied. If the times were rounded, the rule for ties attenuates the slopes "
        f"by {-share:.0%} or more."
    )
    advice = Advice("Use finer times." if is_efron else "Build the model with ties='efron'.")
    names, bias = solution.estimate.coordinates.names, share * solution.estimate.params
    return questions.approximation_bias(cause, advice, names, bias, solution.stderrs, is_bound=True)


@mistake("small strata")
def small_strata(read: ReadCall) -> CheckResult | None:
    """Whether the covariance allows for the scores' correlation within many small strata."""
    if SMALL_STRATUM not in read.problem.rows.extras:
        return None
    extras, choice = read.problem.rows.extras, read.choice
    strata = extras[SMALL_STRATUM].astype(np.intp)
    is_allowed = choice.kind == "nonrobust" or any(
        is_nested(strata, extras[k]) for k in choice.groups
    )
    finding = (
        "The rows of each of the many small strata are compared with each other, "
        "so standard errors that take them as independent are wrong."
    )
    advice = Advice("Leave out cov_type and groups, which makes those strata the clusters.")
    return judge(not is_allowed, finding, advice)


@check("sampled risk sets", is_guard=True)
def sampled_risk_sets(solution: Solution) -> CheckResult | None:
    """Whether rows that were sampled by their status leave large enough risk sets."""
    if not truth_of(solution.estimate).rows.is_weighted:
        return None
    share = score_bias.from_sampling(score_bias.FittedRisks.of(solution.estimate))
    cause = (
        "The rows were sampled by their status, and so few are at risk together that the slopes "
        f"are off by roughly {abs(share):.0%}."
    )
    advice = Advice("Use wider strata, or sample more controls.")
    names, bias = solution.estimate.coordinates.names, share * solution.estimate.params
    return questions.approximation_bias(cause, advice, names, bias, solution.stderrs)


@method_check("entry in the calibration", is_guard=True)
def entry_in_calibration(solution: Solution, unexplained: Unexplained) -> CheckResult | None:
    """Whether a calibration leaves out an entry time that tells something of the true regressors.

    Rows are compared with those at risk beside them, so the prediction must hold at each time of
    entry.
    """
    if not solution.problem.outcome.of_role("entry"):
        return None
    predictor = unexplained.readings.predictor
    regression, rows = predictor.regression, predictor.regression.rows
    entry, values = (
        rows.extras[ENTRY],
        rows.collect(regression.scorer(regression.variables[:, :-1])),
    )
    strata = rows.extras.get(STRATUM, np.zeros(rows.nobs)).astype(np.intp)
    left = entry - (np.bincount(strata, entry) / np.maximum(np.bincount(strata), 1))[strata]
    controls, readings = values[: regression.n_controls], values[regression.n_controls :]
    left = left - np.linalg.lstsq(controls.T, left, rcond=None)[0] @ controls
    if left.std() <= 1e-6 * entry.std() or not np.ptp(entry):
        return CheckResult("passed")
    sizes = np.abs(readings @ left) / np.linalg.norm(readings, axis=1) / np.linalg.norm(left)
    wording = Wording(
        lambda j: (
            f"The time of entry has a correlation of {sizes[j]:.2f} with "
            f"{predictor.slope_names[j]!r}"
        ),
        "The calibration leaves it out, which biases the slope.",
        Advice(
            "Use {}; or, if the entries differ among rows at risk together, put them in exog() "
            "too.",
            {"method": "validation" if solution.problem.layout.validated else "corrected"},
        ),
    )
    # With a partial correlation r, the correction is too small by a share of r^2 / (1 - r^2).
    growth = sizes**2 / np.maximum(1 - sizes**2, 1e-6)
    matters = questions.is_material(growth * correction_in_stderrs(solution))

    return questions.zero_moment(wording, sizes * rows.nobs**0.5, matters, sizes)


@check("many dummies", is_guard=True)
def many_dummies(solution: Solution) -> CheckResult | None:
    return judge_many_dummies(solution, True, "Give the largest factor as strata=.")


@method_check("approximation of the calibration", shares_pass=True, is_guard=True)
def calibration_bias(solution: Solution, unexplained: Unexplained) -> Tally[CheckResult]:
    """The factor is the mean cumulative hazard at the events."""

    def sums(block: Block) -> Array:
        # The response is the status less the cumulative hazard.
        events = block.weighted(1.0 * block.extra(STATUS))
        return np.stack([1 - block.response(), np.ones(block.size)]) @ events

    return judge_approximation(solution, unexplained, sums)
