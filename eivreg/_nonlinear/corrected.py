"""Scores whose mean is zero at the true coefficients, whatever the true regressors are."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from eivreg import _arguments
from eivreg._data.effects.fixed_effects import is_nested
from eivreg._data.rows.problem import Problem
from eivreg._engine.estimate import Estimate
from eivreg._engine.method import Method, Option, Options, Setting
from eivreg._engine.options import MISCLASSIFICATION, is_described
from eivreg._exceptions import InfeasibleError, SpecificationError
from eivreg._nonlinear import fitting, stated
from eivreg._nonlinear.cox.partial_likelihood import Cox
from eivreg._nonlinear.cox.small_risk_sets import without_small_sets
from eivreg._nonlinear.described import Described, describe
from eivreg._nonlinear.equations import OnReadings, RowWise
from eivreg._nonlinear.glm import scores
from eivreg._nonlinear.glm.within import PairwisePoisson
from eivreg._nonlinear.readings import predictor_of

# The shares of the events, in the smallest risk sets, that are left out in turn for a root.
_LEFT_OUT = (0.0, 0.1, 0.2)


class ConditionalScore(NamedTuple):
    """Marks a conditional score, which takes each row's size of error as fixed beforehand."""

    equations: OnReadings
    readings: Described


def corrected(
    problem: Problem,
    *,
    errors: stated.Errors,
    uncertainty: Mapping[int, float],
    tilted: bool = False,
) -> Estimate:
    """The conditional score of a logit (Stefanski and Carroll 1987) or of Cox's model (Tsiatis and
    Davidian 2001), or Poisson's corrected score (Nakamura 1990). A misclassified regressor's rows
    count in each true class by the inverse of the rates. A misclassified y has its likelihood.

    The formulas are in `_outcomes`, and the manual derives those that are ours.
    """
    readings, variables = describe(problem, predictor_of(problem), errors, uncertainty)
    naive = fitting.ordinary(readings.predictor.rows, readings)
    equations, title = _equations(naive, readings, tilted)
    cure, whole, note = _cure(problem, readings, tilted), equations, ""
    if isinstance(equations, Cox) and readings.confusions:
        start = fitting.solve(naive)[0]
        # Even a risk set of fair size can destroy the root, if few in it are of the risky class.
        for least in _LEFT_OUT:
            equations, note = without_small_sets(equations, readings, start.coefficients, least)
            try:
                point = fitting.solve(naive, [equations], variables, cure)[1]
                break
            except InfeasibleError:
                if least == _LEFT_OUT[-1]:
                    raise
    elif isinstance(equations, PairwisePoisson):
        _require_whole_levels(problem, equations)
        # Without errors these are not the likelihood's equations, and have a root of their own.
        start = fitting.solve(naive)[0]
        point = fitting.solve(equations, [equations], variables, cure)[1]
    else:
        start, point = fitting.solve(naive, [equations], variables, cure)
    if problem.is_draw:
        return fitting.of_draw(readings, point.coefficients)
    is_ordinary = not (readings.has_sizes or readings.confusions or tilted)
    words, nonrobust = stated.words(readings, title), "" if is_ordinary else stated.NO_MODEL
    estimate = fitting.estimate_at(equations, point, words, nonrobust)
    estimate = estimate.saying(notes=(note,) if note else ())
    is_conditional = readings.has_sizes and problem.layout.kind.name in ("logit", "cox")
    evidence = [ConditionalScore(whole, readings)] if is_conditional else []
    return stated.completed(estimate, start.coefficients, whole, readings, variables, *evidence)


def _equations(naive: OnReadings, readings: Described, tilted: bool) -> tuple[OnReadings, str]:
    regression, rows = readings.predictor.regression, naive.rows
    title = "Conditional score" if readings.has_sizes else "Corrected score"
    if isinstance(naive, Cox):
        return replace(naive, corrects=True, stride=0.25), title
    if tilted:
        lacking = regression.scorer(regression.centred[:, :-1] - regression.mismeasured)
        return RowWise(rows, readings, partial(scores.tilted, lacking)), "Tilted corrected score"
    if not readings.has_sizes:
        return replace(naive, stride=0.25) if isinstance(naive, RowWise) else naive, title
    if regression.is_demeaned:
        return PairwisePoisson.of(readings), "Corrected score of pairs"
    if regression.layout.kind.name == "probit":
        raise SpecificationError(
            "A probit has no corrected score for the error of a numeric regressor. Use "
            "method='simex', or family='logit', which has one."
        )
    if regression.layout.kind.is_binary:
        # The conditional score needs a true y, so a misclassified one is treated as a regressor is.
        return RowWise(rows, replace(readings, copies_y=True), scores.conditional), title
    return RowWise(rows, readings, scores.nakamura), "Corrected score"


def _cure(problem: Problem, readings: Described, tilted: bool) -> str:
    layout, others = problem.layout, []
    if layout.kind.name == "poisson" and readings.has_sizes and not (tilted or layout.is_demeaned):
        others.append("tilted=True, which bears more")
    if not (readings.confusions or layout.is_demeaned):
        where = "" if problem.rows.is_in_memory else " on a frame in memory"
        others.append(f"method='calibration'{where}, which is approximate")
    return f", or try {', or '.join(others)}" if others else ""


def _require_whole_levels(problem: Problem, pairs: PairwisePoisson) -> None:
    clusters = [pairs.whole.extra(key) for key in problem.dependence.keys]
    if not (clusters and all(is_nested(pairs.levels, each) for each in clusters)):
        raise SpecificationError(
            "With absorb(), the corrected score compares the rows of a level, so it needs "
            "clusters that hold whole levels, and more than two. If the levels are few and large, "
            "put the factor in exog() as C(name); else leave out cov_type and groups."
        )


def _read(options: Options, setting: Setting) -> Options:
    layout = setting.layout
    if options.get("tilted") and (layout.kind.name != "poisson" or layout.is_demeaned):
        raise SpecificationError(
            "tilted=True is for a Poisson model without absorb(). Leave it out."
        )
    return stated.read(options, setting)


TILTED = Option(
    "tilted",
    "For Poisson: weight the score so that it keeps a root under larger errors, and suffers less "
    "from skewed ones. Without errors it is then not the likelihood's.",
    _arguments.flag,
)
CORRECTED = Method(
    "corrected",
    "Corrected score",
    corrected,
    (*stated.SIZES, MISCLASSIFICATION, TILTED),
    is_implied=lambda options, layout: is_described(options, layout) or bool(layout.replicated),
    read=_read,
)
