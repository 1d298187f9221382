"""A line by maximum likelihood, where some readings of x or y are only limits."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from eivreg._data.algebra.regression import Regression, regress
from eivreg._data.sample.sample import Problem
from eivreg._engine.checks.stated_errors import admissible_errors
from eivreg._engine.equations.equations import Point
from eivreg._engine.equations.roots import NoMaximumError, roots
from eivreg._engine.equations.stacking import stacked
from eivreg._engine.estimate import Details, Estimate, Linear, OwnCovariance, Words
from eivreg._engine.method import Method
from eivreg._engine.options import ERRORS
from eivreg._errors.description import ErrorDescription
from eivreg._errors.expansion import ErrorProneVariables
from eivreg._errors.feasibility import Admissibility, require_true_variance
from eivreg._errors.known_errors import KnownErrors, apply_errors
from eivreg._exceptions import EIVError
from eivreg._linear.lines.censored import limits
from eivreg._linear.lines.censored.checks import (
    bars_related_to_x,
    normal_scatter,
)
from eivreg._linear.lines.censored.likelihood import Likelihood, MixtureParameters
from eivreg._linear.lines.censored.limits import Limits
from eivreg._linear.lines.points import LinePoints
from eivreg._statistic import satterthwaite_df
from eivreg._types import Array

_MAX_COMPONENTS = 3


@dataclass(frozen=True, kw_only=True)
class CensoredEstimate(Estimate):
    limits: Limits


def censored(
    problem: Problem, *, errors: ErrorDescription, flags: Mapping[tuple[int, int], str]
) -> Estimate:
    """The maximum likelihood of a line with error bars, intrinsic scatter and limits (Kelly 2007).
    The true x is a mixture of up to three normals, as many as BIC chooses. With no error in x it is
    Tobit.
    """
    regression = regress(problem.rows, problem.layout)
    known, rows = apply_errors(errors, regression), regression.rows
    signs = limits.signs_of(rows, flags, errors.names)
    measured = int((signs == 0).all(axis=0).sum())
    if measured < regression.n_params + 2:
        raise EIVError(
            f"Too few measured rows: {measured} have neither value limited, and this line needs "
            f"{regression.n_params + 2}. Check that the flags mark the limits, and not the "
            "readings."
        )
    if not signs[0].any():
        require_true_variance(
            regression, known.mean[:1, :1], ErrorProneVariables(regression, known)
        )
    likelihood = Likelihood(
        rows,
        LinePoints.of(regression, known),
        rows.collect(regression.scorer(regression.controls)),
        rows.whole().weighted(np.ones(rows.nobs)),
        signs,
    )
    point = _maximum(likelihood, float(regression.moments[0, 1]))
    at, size = (
        MixtureParameters.split(point.coefficients, regression.n_controls),
        regression.n_params,
    )
    if problem.is_draw:
        return Estimate.of_draw(regression, at.line)
    (root,) = stacked([likelihood], [point])
    covariance = np.linalg.inv(root.information) / (rows.nobs - 3)
    nonrobust = "weights change the variance of the scores" if rows.is_weighted else None
    found = Limits(likelihood.points, errors.names, signs, likelihood.moments(point.coefficients))
    checks = [each.on(found) for each in (bars_related_to_x, normal_scatter)]
    if known.mean[0, 0] and at.scatter[0] ** 2 < 1e-12:
        admissibility = Admissibility.of_residuals(float(found.moments[1].mean()), rows.nobs)
        checks.append(admissible_errors.on(admissibility))
    return CensoredEstimate(
        regression,
        at.line,
        lambda block: root.influence(block)[:size],
        _words(known, at, signs),
        _linear(regression, known, at, covariance[size, size]),
        own_covariance=OwnCovariance(
            {"nonrobust": nonrobust or (lambda: covariance[:size, :size])}, df=measured - size
        ),
        limits=found,
    ).checking(*checks)


def _maximum(likelihood: Likelihood, slope: float) -> Point:
    """The maximum, with one more mixture component at a time until the BIC rises."""
    from scipy import optimize, special

    points, n_controls, nobs = likelihood.points, len(likelihood.controls), likelihood.rows.nobs
    scatter = math.sqrt(max(1 - slope**2 - points.stated(slope).mean(), (1 - slope**2) / 4))
    log_variance = math.log(max(1 - points.xx.mean(), 0.1))
    start = np.r_[np.zeros(n_controls), slope, scatter, np.zeros(n_controls), log_variance]
    fits: list[Array] = []
    least = math.inf
    # An exact x that is always measured tells nothing through its distribution.
    most = _MAX_COMPONENTS if points.xx.any() or likelihood.signs[0].any() else 1
    for count in range(1, most + 1):
        options = {"ftol": 1e-12, "gtol": 1e-6, "maxcor": 30, "maxiter": 1000}
        found = optimize.minimize(
            likelihood.loss, start, jac=True, method="L-BFGS-B", options=options
        ).x
        bic = len(found) * math.log(nobs) - 2 * likelihood.of_rows(found)[0] @ likelihood.weights
        if bic >= least:
            break
        fits, least = [found, *fits], float(bic)
        last, single = (MixtureParameters.split(each, n_controls) for each in (found, fits[-1]))
        places = special.ndtri((np.arange(count + 1) + 0.5) / (count + 1))
        start = np.r_[
            last.line,
            # A scatter of zero is always a stationary point, so the search must not start there.
            max(abs(last.scatter[0]), 0.1),
            last.trend,
            single.means + 0.8 * np.exp(single.log_variances / 2) * places,
            np.full(count + 1, single.log_variances[0] - math.log(2)),
            np.zeros(count),
        ]
    for found in fits:
        with suppress(NoMaximumError):
            return roots(replace(likelihood, near=found), [], len(found))[0]
    raise EIVError(
        "The likelihood has no maximum: the measured rows do not determine the line, or x's errors "
        "leave it no true variance. Check the flags and the error bars, and drop any control whose "
        "rows are all limits."
    )


def _linear(
    regression: Regression, known: KnownErrors, at: MixtureParameters, of_scatter: float
) -> Linear:
    """The fitted equation. `of_scatter` is the variance of the estimated scatter s."""
    slope, variance, unit = at.line[-1], float(at.scatter[0]) ** 2, regression.units[-1] ** 2
    variance *= variance > 1e-12
    stated = float(np.array([-slope, 1]) @ known.mean @ [-slope, 1])
    # The variance of y is taken from the model, since the limits hide it.
    centred = at.means - at.shares @ at.means
    explained = slope**2 * at.shares @ (centred**2 + np.exp(at.log_variances))
    partialled = regression.total_squares[-1] - 1
    left = variance + known.mean[-1, -1]
    df = satterthwaite_df(variance + stated, 4 * variance * of_scatter)
    return Linear(
        regression,
        at.line,
        known,
        unexplained=regression.total_squares[-1] * left / (left + explained + partialled),
        scatter=lambda at: (
            np.maximum((variance + stated) * regression.df_resid / at - stated, 0) * unit
        ),
        scatter_df=min(df, regression.df_resid),
    )


def _words(known: KnownErrors, at: MixtureParameters, signs: Array) -> Words:
    counts = [
        f"{name}: {count:,} {side}"
        for name, own in zip(known.description.names, signs, strict=True)
        for side, sign in (("upper", 1), ("lower", -1))
        if (count := np.count_nonzero(own == sign))
    ]
    details: Details = (
        ("Errors", known.in_words() if known.mean.any() else "none, so this is Tobit"),
        ("Limits", "; ".join(counts) or "none"),
        ("Intrinsic scatter", f"{abs(at.scatter[0]) * known.units[-1]:.4g}"),
    )
    assumptions = "normal scatter and errors of the stated size, which is unrelated to the true x"
    if known.mean[0, 0] or signs[0].any():
        size = len(at.means)
        details += (("True x", f"a mixture of {size} normals" if size > 1 else "normal"),)
    return Words(assumptions, details)


CENSORED = Method(
    "censored",
    "Likelihood with limits",
    censored,
    (*ERRORS, *limits.OPTIONS),
    mistaken_as=("tobit", "linmix"),
    is_implied=lambda options, sample: any(each.name in options for each in limits.OPTIONS),
    read=limits.read,
    covariance=lambda options, sample: None if sample.rows.is_weighted else "nonrobust",
    needs_memory="likelihood",
)
