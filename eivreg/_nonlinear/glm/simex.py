"""SIMEX (Cook and Stefanski 1994), with an integral in place of its simulation."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial, reduce

import numpy as np

from eivreg import _arguments
from eivreg._data.sample.sample import Problem, Requests, Sample
from eivreg._engine.equations.equations import Point
from eivreg._engine.equations.stacking import Root, stacked
from eivreg._engine.estimate import Estimate
from eivreg._engine.method import Method, Option, Options
from eivreg._engine.options import MISCLASSIFICATION
from eivreg._exceptions import InfeasibleError, SpecificationError
from eivreg._nonlinear import fitting, stated
from eivreg._nonlinear.checks import Approximate, agreement_with_score
from eivreg._nonlinear.described import Described, describe, mean_errors
from eivreg._nonlinear.glm import scores
from eivreg._nonlinear.glm.checks import simex_extrapolation
from eivreg._nonlinear.glm.corrected import corrected
from eivreg._nonlinear.glm.scores import RowWise
from eivreg._nonlinear.outcome import outcome_of, predictor_of
from eivreg._types import Array

# The multiples of the errors' covariance that are added.
_GRIDS = {"rational": (0.0, 1.0, 2.0), "quadratic": (0.0, 0.5, 1.0, 1.5, 2.0)}
# Where little attenuation is left to extrapolate, r is mostly noise, and is held to this range.
_RATIO_RANGE = (0.4, 1.0)


def simex(
    problem: Problem,
    *,
    errors: stated.Errors,
    uncertainty: Mapping[int, float],
    extrapolation: str = "rational",
) -> Estimate:
    """The fits under more and more error, extrapolated back to none (Cook and Stefanski 1994).
    Each maximises the mean likelihood over the added errors, by quadrature, so nothing is random.

    Misclassification is undone in each fit as `corrected` undoes it.
    """
    readings, variables = describe(problem, predictor_of(problem), errors, uncertainty)
    naive, grid = fitting.ordinary(readings.predictor.rows, readings), _GRIDS[extrapolation]
    stride = 0.25 if readings.confusions else 1.0
    is_best = extrapolation == "rational" and outcome_of(problem).name == "probit"
    multiples = (*grid, 0.5) if is_best and not problem.is_draw else grid
    every = [
        RowWise(naive.rows, readings, partial(scores.with_noise, m), stride) for m in multiples
    ]
    # With no error added and no class to undo, the fit is the naive one.
    skipped = int(not readings.confusions)
    start, *points = fitting.solve(naive, every[skipped:], variables)
    points = [Point(start.coefficients)] * skipped + points
    fits = np.array([point.coefficients for point in points[: len(grid)]])
    if problem.is_draw and extrapolation == "quadratic":
        return Estimate.of_draw(readings.predictor, _quadratic(fits, grid)[0])
    with np.errstate(all="ignore"):
        count = 1 if problem.is_draw else len(grid)
        found = stacked(every[:count], points[:count])
    if extrapolation == "rational":
        coefficients, derivatives = _with_poles(fits, found[0].information, readings)
    else:
        coefficients, derivatives = _quadratic(fits, grid)
    if problem.is_draw:
        return Estimate.of_draw(readings.predictor, coefficients)
    words = stated.words(
        readings, f"SIMEX, {extrapolation}", f"a bias that is {extrapolation} in the error variance"
    )
    root = _combination(found, coefficients, derivatives)
    estimate = root.estimate(readings.predictor, words, stated.NO_MODEL)

    def finer() -> Array:
        """The rational extrapolation from the multiples 0, 1/2 and 1."""
        closer = np.array([fits[0], points[-1].coefficients, fits[1]])
        return readings.predictor.params(_in_two_steps(closer, found[0].information, readings))

    if readings.has_sizes and is_best:
        estimate = estimate.checking(simex_extrapolation.on(finer))
    elif readings.has_sizes:
        better = better_than(problem, errors, uncertainty)
        estimate = estimate.checking(agreement_with_score.on(better))
    return stated.completed(estimate, start.coefficients, naive, readings, variables)


def better_than(
    problem: Problem, errors: stated.Errors, uncertainty: Mapping[int, float]
) -> Approximate:
    """The best method of this distribution for these errors, which a check compares others with."""
    if outcome_of(problem).name == "probit":
        fit = partial(simex, problem, errors=errors, uncertainty=uncertainty)
        return Approximate(fit, {"method": "simex", "extrapolation": "rational"})
    other = partial(corrected, problem, errors=errors, uncertainty=uncertainty)
    return Approximate(other, {"method": "corrected"})


def _quadratic(fits: Array, grid: tuple[float, ...]) -> tuple[Array, list[Array]]:
    """The least-squares parabola at -1, and its derivative in each fit."""
    weights = np.vander([-1.0], 3)[0] @ np.linalg.pinv(np.vander(grid, 3))
    return weights @ fits, [each * np.eye(fits.shape[1]) for each in weights]


def _with_poles(fits: Array, metric: Array, readings: Described) -> tuple[Array, list[Array]]:
    """The rational extrapolation, and its derivative in each fit."""
    undone, limits = _linear_corrections(readings, _GRIDS["rational"])
    coefficients, derivatives = _rational(np.einsum("ijk,ik->ij", undone, fits), metric, limits)
    return coefficients, list(derivatives @ undone)


def _in_two_steps(fits: Array, metric: Array, readings: Described) -> Array:
    """The same from the fits at 0, 1/2 and 1, by way of -1/2."""
    undone, limits = _linear_corrections(readings, (0.0, 0.5, 1.0))
    fits = np.einsum("ijk,ik->ij", undone, fits)
    halfway = _rational(fits, metric, limits)[0]
    return _rational(np.array([halfway, *fits[:2]]), metric, limits)[0]


def _linear_corrections(
    readings: Described, multiples: tuple[float, ...]
) -> tuple[Array, tuple[float, float] | None]:
    """A matrix for each fit that corrects it as a linear model's would be, and the range of r.

    With several errors the extrapolant has a pole for each. The linear correction removes them and
    leaves only the attenuation by the link, which is the same in all directions.
    """
    predictor, slopes = readings.predictor, slice(readings.predictor.n_controls, None)
    undone = np.array([np.eye(len(predictor.basis))] * len(multiples))
    errors = mean_errors(readings)[slopes, slopes] if len(predictor.slope_names) > 1 else None
    if errors is None or np.linalg.matrix_rank(errors) < 2:
        return undone, None
    moments = predictor.regression.moments[:-1, :-1]
    for matrix, multiple in zip(undone, multiples, strict=True):
        matrix[slopes, slopes] = np.linalg.solve(moments - errors, moments + multiple * errors)
    return undone, _RATIO_RANGE


def _rational(
    fits: Array, metric: Array, limits: tuple[float, float] | None
) -> tuple[Array, list[Array]]:
    """b0 + u (1 + r) / (3r - 1) - (v - r u), with u = b0 - b1, v = b1 - b2 and r = u'Mv / u'Mu.

    Along u the fits follow a + b / (c + multiple), as in a linear model. Across it they change
    little, and a parabola serves. r is kept within any `limits`. The derivatives hold M fixed.
    """
    u, v, identity = fits[0] - fits[1], fits[1] - fits[2], np.eye(fits.shape[1])
    if (size := u @ metric @ u) < 1e-18 * metric.diagonal().mean():
        return fits[0] + u, [2 * identity, -identity, 0 * identity]
    found = u @ metric @ v / size
    if (r := found if limits is None else np.clip(found, *limits)) <= 1 / 3:
        raise InfeasibleError(
            "The fits with added error curve so sharply that the rational extrapolation has a pole "
            "before it reaches no error. Check the size of the errors, or try "
            "method='calibration', which is approximate."
        )
    factor, through_r = (1 + r) / (3 * r - 1) + r, u * (1 - 4 / (3 * r - 1) ** 2) * (r == found)
    in_u = factor * identity + np.outer(through_r, metric @ (v - 2 * r * u) / size)
    in_v = np.outer(through_r, metric @ u / size) - identity
    return fits[0] + factor * u - v, [identity + in_u, in_v - in_u, -in_v]


def _combination(roots: list[Root], coefficients: Array, derivatives: list[Array]) -> Root:
    pairs = list(zip(derivatives, roots, strict=True))
    return replace(
        roots[0],
        coefficients=coefficients,
        influence=lambda block: reduce(np.add, (d @ root.influence(block) for d, root in pairs)),
        external=np.sum([d @ root.external for d, root in pairs], axis=0),
    )


def _read(options: Options, sample: Sample, requests: Requests) -> Options:
    if sample.layout.is_demeaned:
        raise SpecificationError(
            "method='simex' cannot take absorb(). Use method='corrected', which can."
        )
    if options.get("misclassification") is not None and not stated.has_sizes(
        options, sample.layout
    ):
        raise SpecificationError(
            "method='simex' adds errors to numeric regressors, and none has any. For "
            "misclassification alone use method='corrected', which is exact."
        )
    return stated.read(options, sample, requests)


def _is_implied(options: Mapping[str, object], sample: Sample) -> bool:
    is_probit = outcome_of(sample).name == "probit"
    return "extrapolation" in options or (is_probit and stated.has_sizes(options, sample.layout))


SIMEX = Method(
    "simex",
    "SIMEX",
    simex,
    (
        *stated.SIZES,
        MISCLASSIFICATION,
        Option(
            "extrapolation",
            '"rational" (the default), or "quadratic" as in R\'s simex, which leaves some bias.',
            partial(_arguments.choice, known=_GRIDS),
        ),
    ),
    is_implied=_is_implied,
    read=_read,
)
