"""What the methods share: the model's own equations, their failures in words, and its figures."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from eivreg._arguments import quoted
from eivreg._data.algebra.predictor import Predictor
from eivreg._data.rows.blocks import Block, Rows
from eivreg._data.rows.kind import STATUS, STRATUM
from eivreg._data.rows.layout import RESPONSE, Layout
from eivreg._data.rows.tally import Tally
from eivreg._engine.equations.equations import Equations, Point
from eivreg._engine.equations.roots import NoMaximumError, NoRootError, roots
from eivreg._engine.equations.stacking import stacked
from eivreg._engine.estimate import CovarianceOf, Details, Estimate, Words
from eivreg._errors.expansion import ErrorProneVariables
from eivreg._errors.feasibility import limits_in_words
from eivreg._exceptions import EIVError, InfeasibleError, NotAvailableError
from eivreg._nonlinear.cox.baseline import baseline
from eivreg._nonlinear.cox.partial_likelihood import Cox
from eivreg._nonlinear.equations import OnReadings, RowWise
from eivreg._nonlinear.glm import scores
from eivreg._nonlinear.glm.within import ConditionalPoisson, PairwisePoisson
from eivreg._nonlinear.readings import Readings
from eivreg._types import Array


class Truth(NamedTuple):
    """Rows, and what gives their true regressors as far as they can be told."""

    rows: Rows
    readings: Callable[[], Readings]
    # What that assumes beyond the fit, to complete the sentence "Assumes ...".
    assumption: str = ""


class Approximate(NamedTuple):
    """Marks an estimate that is not consistent. Gives a better one, and the call for it."""

    better: Callable[[], Estimate]
    changes: dict[str, str]


def ordinary(rows: Rows, readings: Readings) -> OnReadings:
    """The score of the model's likelihood, which takes the regressors as they are given."""
    layout = readings.predictor.regression.layout
    if layout.kind.is_cox:
        return replace(Cox.of(rows.in_memory(""), readings), corrects=False, stride=1.0)
    if layout.is_demeaned:
        return ConditionalPoisson.of(readings)
    return RowWise(rows, readings, scores.ordinary, stride=1.0)


def solve(
    naive: OnReadings,
    corrected: Sequence[Equations] = (),
    variables: ErrorProneVariables | None = None,
    cure: str = "",
) -> list[Point]:
    """The naive fit and each root. `cure` is what to try if there is none."""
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
            "The estimating equations have no root: these data can bear only about "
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
            f"The events say nothing of the coefficient of {names}: it does not vary among the "
            "rows that they are compared with. Drop it, or merge its levels."
        )
    if layout.kind.is_cox:
        cause = f"each event has the highest, or each the lowest, value of {names} in its risk set"
    else:
        cause = f"there is separation, since {names} predicts the outcome perfectly in some rows"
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


def of_draw(readings: Readings, coefficients: Array) -> Estimate:
    return Estimate.of_draw(readings.predictor, coefficients)


def completed(
    estimate: Estimate, naive: Array | None, equations: OnReadings, truth: Truth
) -> Estimate:
    """With what the summary and predictions need. `equations` are those of the best known risks."""
    predictor, words = equations.readings.predictor, estimate.words
    statistics: dict[str, object] = {} if naive is None else {"naive": predictor.params(naive)}
    if isinstance(equations, Cox):
        statistics["baseline"] = baseline(equations, estimate.coefficients)
    if isinstance(equations, ConditionalPoisson | PairwisePoisson):
        statistics["effects"] = equations.effects(estimate.coefficients)
    layout, rows = predictor.regression.layout, estimate.coordinates.rows

    def figures(covariance_of: CovarianceOf) -> Tally[Details]:
        own = events(rows).then(lambda count: _events_in_words(layout, count))
        try:
            others = words.later_details(covariance_of) if words.later_details else None
        except NotAvailableError:
            others = None
        return own if others is None else own.beside(others).then(lambda both: both[0] + both[1])

    assumed = "proportional hazards and uninformative censoring; " if layout.kind.is_cox else ""
    return replace(
        estimate.saying(
            assumptions=assumed + words.assumptions,
            details=(*words.details, *_inputs_in_words(layout, rows)),
            later_details=figures,
        ),
        statistics={**estimate.statistics, **statistics},
        evidence=(*estimate.evidence, truth),
    )


def events(rows: Rows) -> Tally[float]:
    """The sum of y, or of the status, without weights."""

    def total(block: Block) -> float:
        return (block.extra(STATUS) if STATUS in block.rows.extras else block.response()).sum()

    return Tally(rows, total, float)


def _events_in_words(layout: Layout, count: float) -> Details:
    if layout.kind.is_binary:
        proxy = "the proxy of " if RESPONSE in layout.validated else ""
        event = f"{proxy}{layout.names[RESPONSE]} = {layout.event}"
        return (("Events", f"{count:,.0f} rows with {event}"),)
    return (("Events", f"{count:,.0f}"),)


def _inputs_in_words(layout: Layout, rows: Rows) -> Details:
    kind, details = layout.kind, []
    for role in dict.fromkeys(each.role for each in kind.inputs):
        text = ", ".join(
            each.called if each.called != role else "given" for each in kind.of_role(role)
        )
        if role == "strata":
            text += f" ({int(rows.in_memory('').extras[STRATUM].max()) + 1:,} levels)"
        details.append((role.capitalize(), text))
    return (*details, ("Ties", kind.ties.capitalize())) if kind.is_cox else tuple(details)
