"""The conditional score of a logit, and the corrected scores of a Poisson model."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from eivreg import _arguments
from eivreg._data.effects.fixed_effects import is_nested
from eivreg._data.rows.blocks import Block
from eivreg._data.sample.sample import Problem, Requests, Sample
from eivreg._engine.estimate import Estimate
from eivreg._engine.method import Option, Options
from eivreg._engine.options import MISCLASSIFICATION
from eivreg._exceptions import SpecificationError
from eivreg._nonlinear import fitting, stated
from eivreg._nonlinear.checks import sizes_related_to_outcome
from eivreg._nonlinear.described import Described, describe
from eivreg._nonlinear.equations import OnReadings
from eivreg._nonlinear.glm import scores
from eivreg._nonlinear.glm.scores import RowWise
from eivreg._nonlinear.glm.within import PairwisePoisson
from eivreg._nonlinear.outcome import outcome_of, predictor_of
from eivreg._types import Array


def corrected(
    problem: Problem,
    *,
    errors: stated.Errors,
    uncertainty: Mapping[int, float],
    tilted: bool = False,
) -> Estimate:
    """The conditional score of a logit (Stefanski and Carroll 1987), or Poisson's corrected score
    (Nakamura 1990). A misclassified regressor's rows count in each true class by the inverse of the
    rates. A misclassified y has its likelihood.

    The formulas are in `scores.py` and `within.py`, and the manual derives those that are ours.
    """
    readings, variables = describe(problem, predictor_of(problem), errors, uncertainty)
    naive, name = fitting.ordinary(readings.predictor.rows, readings), outcome_of(problem).name
    equations, title = _equations(naive, readings, tilted)
    may_tilt = (
        name == "poisson" and readings.has_sizes and not (tilted or problem.layout.is_demeaned)
    )
    others = ["tilted=True, which bears more"] if may_tilt else []
    cure = stated.cure_without_root(problem, readings, *others)
    if isinstance(equations, PairwisePoisson):
        _require_whole_levels(problem, equations)
        # Without errors these are not the likelihood's equations, and have a root of their own.
        start = fitting.solve(naive)[0]
        point = fitting.solve(equations, [equations], variables, cure)[1]
    else:
        start, point = fitting.solve(naive, [equations], variables, cure)
    if problem.is_draw:
        return Estimate.of_draw(readings.predictor, point.coefficients)
    is_ordinary = not (readings.has_sizes or readings.confusions or tilted)
    words, nonrobust = stated.words(readings, title), "" if is_ordinary else stated.NO_MODEL
    estimate = fitting.estimate_at(equations, point, words, nonrobust)
    if readings.has_sizes and name == "logit":
        residuals = partial(_conditional_residuals, readings)
        estimate = estimate.checking(sizes_related_to_outcome.on(readings, residuals))
    return stated.completed(estimate, start.coefficients, equations, readings, variables)


def _equations(naive: OnReadings, readings: Described, tilted: bool) -> tuple[OnReadings, str]:
    """The corrected equations, and their name for the summary."""
    regression, outcome, rows = (
        readings.predictor.regression,
        readings.predictor.outcome,
        naive.rows,
    )
    title = stated.score_title(readings)
    if tilted:
        lacking = regression.scorer(regression.centred[:, :-1] - regression.mismeasured)
        return RowWise(rows, readings, partial(scores.tilted, lacking)), "Tilted corrected score"
    if not readings.has_sizes:
        return replace(naive, stride=0.25) if isinstance(naive, RowWise) else naive, title
    if regression.is_demeaned:
        return PairwisePoisson.of(readings), "Corrected score of pairs"
    if outcome.name == "probit":
        raise SpecificationError(
            "A probit has no corrected score for the error of a numeric regressor. Use "
            "method='simex', or family='logit', which has one."
        )
    if outcome.is_binary:
        # The conditional score needs a true y, so a misclassified one is treated as a regressor is.
        return RowWise(rows, replace(readings, copies_y=True), scores.conditional), title
    return RowWise(rows, readings, scores.nakamura), "Corrected score"


def _conditional_residuals(readings: Described, b: Array) -> Array:
    """Each row's y less its mean under the logit's conditional score."""

    def residuals(block: Block) -> Array:
        total = np.zeros(block.size)
        for cases in readings.cases(block):
            assert cases.errors is not None
            eta = cases.eta(b) + (cases.y - 0.5) * (b @ cases.errors.times(b))
            total += cases.counted(cases.distribution.derivatives(cases.y, eta)[0])
        return total

    return readings.predictor.rows.collect(residuals)


def _require_whole_levels(problem: Problem, pairs: PairwisePoisson) -> None:
    clusters = [pairs.whole.extra(key) for key in problem.dependence.keys]
    if not (clusters and all(is_nested(pairs.levels, each) for each in clusters)):
        raise SpecificationError(
            "With absorb(), the corrected score compares the rows of a level, so it needs "
            "clusters that hold whole levels, and more than two. If the levels are few and large, "
            "put the factor in exog() as C(name); else leave out cov_type and groups."
        )


def _read(options: Options, sample: Sample, requests: Requests) -> Options:
    if options.get("tilted") and (sample.outcome.is_binary or sample.layout.is_demeaned):
        raise SpecificationError(
            "tilted=True is for a Poisson model without absorb(). Leave it out."
        )
    return stated.read(options, sample, requests)


TILTED = Option(
    "tilted",
    "For Poisson: weight the score so that it keeps a root under larger errors, and suffers less "
    "from skewed ones. Without errors it is then not the likelihood's.",
    _arguments.flag,
)


CORRECTED = replace(
    stated.corrected_method(corrected),
    options=(*stated.SIZES, MISCLASSIFICATION, TILTED),
    read=_read,
)
