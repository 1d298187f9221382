"""What all methods of the GLM and of Cox's model share, and the naive fit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from eivreg._arguments import quoted
from eivreg._data.rows.blocks import Rows
from eivreg._data.rows.tally import Tally
from eivreg._data.sample.sample import Problem
from eivreg._engine.equations.equations import Equations, Point
from eivreg._engine.equations.roots import NoMaximumError, NoRootError, roots
from eivreg._engine.equations.stacking import stacked
from eivreg._engine.estimate import CovarianceOf, Details, Estimate, Words
from eivreg._engine.method import Method
from eivreg._errors.expansion import ErrorProneVariables
from eivreg._errors.feasibility import limits_in_words
from eivreg._exceptions import EIVError, InfeasibleError, NotAvailableError
from eivreg._nonlinear import fitting
from eivreg._nonlinear.equations import OnReadings
from eivreg._nonlinear.outcome import predictor_of
from eivreg._nonlinear.readings import Predictor, Readings
from eivreg._types import Array


class Truth(NamedTuple):
    """The best estimate of the true regressors' distribution, for marginal effects."""

    rows: Rows
    readings: Callable[[], Readings]
    # What that assumes beyond the fit, to complete the sentence "Assumes ...".
    assumption: str = ""


@dataclass(frozen=True, kw_only=True)
class NonlinearEstimate(Estimate):
    truth: Truth


def truth_of(estimate: Estimate) -> Truth:
    assert isinstance(estimate, NonlinearEstimate)
    return estimate.truth


def ordinary(rows: Rows, readings: Readings) -> OnReadings:
    """The score of the model's likelihood, which takes the regressors as they are given."""
    return readings.predictor.outcome.likelihood(rows, readings)


def solve(
    naive: OnReadings,
    corrected: Sequence[Equations] = (),
    variables: ErrorProneVariables | None = None,
    cure: str = "",
) -> list[Point]:
    """The naive fit, and the root of each corrected equation. `cure` is advice if there is none."""
    predictor = naive.readings.predictor
    try:
        with np.errstate(all="ignore"):
            return roots(naive, corrected, len(predictor.basis))
    except NoMaximumError as error:
        raise _no_maximum(predictor, error) from None
    except NoRootError as error:
        is_sized = variables is not None and variables.errors.mean.any()
        limits = f" {limits_in_words(*variables, error.share)}" if variables and is_sized else ""
        raise InfeasibleError(
            "The estimating equations have no root. There is one only up to about "
            f"{error.share:.0%} of the stated {'error variance' if is_sized else 'rates of error'}."
            f"{limits} Check the size of the errors{cure}."
        ) from None


def _no_maximum(predictor: Predictor, error: NoMaximumError) -> EIVError:
    layout, origin = predictor.regression.layout, predictor.regression.rows.origin
    sizes = np.abs(predictor.basis @ error.direction) * origin.scale[list(layout.coefficients)]
    sizes[: predictor.has_intercept] *= len(sizes) == 1
    names = quoted(predictor.names[j] for j in np.flatnonzero(sizes >= 0.3 * sizes.max()))
    if error.is_flat:
        return EIVError(
            f"The coefficient of {names} is not identified: it is constant within each risk set or "
            "level that has events. Drop it, or merge its levels."
        )
    cause = predictor.outcome.why_no_maximum(names)
    return EIVError(
        f"The likelihood has no maximum: {cause}, as in a level without events. Drop that "
        "regressor or those rows, or merge the level with another."
    )


def estimate_at(equations: OnReadings, point: Point, words: Words, nonrobust: str) -> Estimate:
    with np.errstate(all="ignore"):
        (root,) = stacked([equations], [point])
    if equations.rows.is_weighted:
        nonrobust = nonrobust or "weights change the variance of the scores"
    predictor = replace(equations.readings.predictor, rows=equations.rows)
    return root.estimate(predictor, words, nonrobust)


def completed(
    estimate: Estimate, naive: Array | None, equations: OnReadings, truth: Truth
) -> Estimate:
    """The estimate with what the summary and predictions need.

    `naive` are the naive coefficients. `equations` give the baseline hazard or the fixed effects.
    """
    predictor, words = equations.readings.predictor, estimate.words
    statistics: dict[str, object] = {} if naive is None else {"naive": predictor.params(naive)}
    statistics |= equations.for_predictions(estimate.coefficients)
    outcome, layout, rows = (
        predictor.outcome,
        predictor.regression.layout,
        estimate.coordinates.rows,
    )

    def later_details(covariance_of: CovarianceOf) -> Tally[Details]:
        own = outcome.events(rows).then(
            lambda count: (("Events", outcome.events_in_words(layout, count)),)
        )
        try:
            others = words.later_details(covariance_of) if words.later_details else None
        except NotAvailableError:
            others = None
        return own if others is None else own.beside(others).then(lambda both: both[0] + both[1])

    return replace(
        estimate.saying(
            assumptions=outcome.assumptions + words.assumptions,
            details=(*words.details, *outcome.details(rows)),
            later_details=later_details,
        ),
        statistics={**estimate.statistics, **statistics},
    ).extended(NonlinearEstimate, truth=truth)


def naive(problem: Problem) -> Estimate:
    """Maximum likelihood, or partial likelihood, with the readings taken as exact.

    With ``absorb()`` the likelihood is conditional on each level's total.
    """
    readings = Readings(predictor_of(problem))
    equations = fitting.ordinary(readings.predictor.rows, readings)
    (point,) = fitting.solve(equations)
    if problem.is_draw:
        return Estimate.of_draw(readings.predictor, point.coefficients)
    words = Words("no error in any regressor (with errors, these estimates are biased)")
    estimate = fitting.estimate_at(equations, point, words, "")
    truth = fitting.Truth(equations.rows, lambda: readings)
    return fitting.completed(estimate, None, equations, truth)


NAIVE = Method("naive", "Naive", naive, corrects=False)
