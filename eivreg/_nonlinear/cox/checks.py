"""The checks of Cox's model."""

import numpy as np

from eivreg._data.effects.fixed_effects import is_nested
from eivreg._data.rows.blocks import Block
from eivreg._data.rows.tally import Tally
from eivreg._engine.checks.check import Advice, CheckResult, check, judge, method_check
from eivreg._engine.solution import Solution, covariance
from eivreg._nonlinear.checks import Unexplained, judge_approximation, judge_many_dummies
from eivreg._nonlinear.cox.outcome import SMALL_STRATUM, survival_of
from eivreg._nonlinear.cox.risk_sets import ENTRY, STATUS, STRATUM, TIME, RiskSets
from eivreg._nonlinear.fitting import truth_of
from eivreg._statistic import two_sided
from eivreg._types import Array

# In standard errors. Beyond it, a 95% interval misses one time in ten.
MAX_BIAS_FROM_TIES = 0.65
# The bias that is allowed, in standard errors.
MAX_BIAS_FROM_SAMPLING = 0.4
# With a partial correlation r the bias is up to r^2 of the slope. This many standard errors matter.
ENTRY_LEVEL = 0.001
_MATERIAL = 0.5


@check("heavy ties", is_guard=True)
def heavy_ties(solution: Solution) -> CheckResult:
    """Whether times are so coarse that the rule for ties attenuates Cox's slopes.

    With h the share of a risk set that fails together with an event, simulations lost about 0.65 h
    of a slope under Breslow's rule, and h^2 / 2 under Efron's.
    """
    estimate, rows = solution.estimate, solution.problem.rows
    if np.diff(np.sort(rows.extras[TIME][rows.extras[STATUS]])).all():
        return CheckResult("passed")
    sets = RiskSets.of(rows)
    weights = rows.whole().weighted(np.ones(rows.nobs))[sets.order]
    own = weights[sets.events]
    tied = np.average((sets.tied(own) - own) / sets.at_risk(weights), weights=own)
    is_efron = survival_of(solution.problem).ties == "efron"
    share = tied**2 / 2 if is_efron else 0.65 * tied
    size = share * np.abs(estimate.params / solution.get(covariance).stderrs()).max()
    finding = (
        f"On average {tied:.0%} of a risk set fails at one time. If the times were rounded, that "
        f"attenuates the slopes by roughly {share:.0%}, or {size:.1f} standard errors."
    )
    advice = Advice("Use finer times." if is_efron else "Build the model with ties='efron'.")
    return judge(size > MAX_BIAS_FROM_TIES, finding, advice, size)


@check("small strata", is_guard=True)
def small_strata(solution: Solution) -> CheckResult | None:
    """Whether the covariance allows for the scores' correlation within many small strata."""
    if SMALL_STRATUM not in solution.problem.rows.extras:
        return None
    extras, choice = solution.problem.rows.extras, solution.choice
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
    """Whether rows that were sampled by their status leave Cox's model large enough risk sets.

    If a case weighs less than the rows it is compared with, the mean of a risk set is a ratio of
    two noisy sums. With m such rows, by Kish's count, the slopes are inflated by about 1.5 / m.
    """
    if not (rows := truth_of(solution.estimate).rows).is_weighted:
        return None
    estimate = solution.estimate

    sets = RiskSets.of(rows)
    weights = rows.whole().weighted(np.ones(rows.nobs))[sets.order]
    totals, own = sets.at_risk(weights), weights[sets.events]
    # A row's own weight against that of a typical row at risk, which cancels if they are alike.
    share = 1.5 * abs(own @ (sets.at_risk(weights**2) / totals**2 - own / totals)) / own.sum()
    chosen = [estimate.coordinates.names.index(name) for name in estimate.coordinates.slope_names]
    zvalues = estimate.params / solution.get(covariance).stderrs()
    size = share * np.abs(zvalues[chosen]).max(initial=0)
    finding = (
        "The rows were sampled by their status, and so few are at risk together that the slopes "
        f"are biased by roughly {share:.0%}, or {size:.1f} standard errors."
    )
    return judge(
        size > MAX_BIAS_FROM_SAMPLING,
        finding,
        Advice("Use wider strata, or sample more controls."),
        size,
    )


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
    pvalue = float(two_sided(sizes.max() * rows.nobs**0.5, None))
    finding = (
        f"The time of entry is related to {predictor.slope_names[sizes.argmax()]!r} (r = "
        f"{sizes.max():.2f}), and the calibration leaves it out, which biases the slope."
    )
    advice = Advice(
        "Use {}; or, if the entries differ among rows at risk together, put them in exog() too.",
        {"method": "validation" if solution.problem.layout.validated else "corrected"},
    )
    zvalues = solution.estimate.params / solution.get(covariance).stderrs()
    bias = sizes**2 * zvalues[[predictor.names.index(name) for name in predictor.slope_names]]
    return judge(
        pvalue < ENTRY_LEVEL and np.abs(bias).max() > _MATERIAL,
        finding,
        advice,
        sizes.max(),
        pvalue,
    )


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
