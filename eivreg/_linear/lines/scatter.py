"""The efficiently weighted fit with per-row errors and intrinsic scatter."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from eivreg._data.algebra import partialling
from eivreg._data.algebra.regression import Regression, direction, regress
from eivreg._data.effects.demeaning import with_weights
from eivreg._data.rows.blocks import Block
from eivreg._data.sample.sample import Problem, Sample
from eivreg._engine.estimate import Estimate, Linear, OwnCovariance
from eivreg._engine.least_squares import intrinsic_scatter
from eivreg._engine.least_squares.ols import least_squares_slopes
from eivreg._engine.method import Method, Options
from eivreg._engine.options import ERRORS, read_errors
from eivreg._errors.description import ErrorDescription
from eivreg._errors.known_errors import KnownErrors, apply_errors
from eivreg._exceptions import EIVError, InfeasibleError
from eivreg._linear.corrected.corrected import CORRECTED, corrected
from eivreg._types import Array

MAX_STEPS = 300
_TOLERANCE = 1e-9


def scatter(problem: Problem, *, errors: ErrorDescription, strict: bool | None = None) -> Estimate:
    """``corrected`` with weights 1 / (s^2 + a' Omega a), where the intrinsic scatter s makes the
    weighted sum of squared residuals n - k, or is 0.

    The slopes and s are found in turn. The weights' own estimation adds nothing to the first order.
    """
    rows, ddof = (
        problem.rows.in_memory("method='scatter'"),
        None if problem.has_many_controls else 0,
    )
    plain = regress(rows, problem.layout)
    known, given = apply_errors(errors, plain), rows.collect(lambda b: b.weighted(np.ones(b.size)))
    slopes, target = least_squares_slopes(plain), np.array([plain.df_resid], float)
    if problem.has_many_controls:
        # Weights leave the squared residuals fewer degrees of freedom than their count.
        given = given * partialling.unweighted_share(plain) / partialling.share_in_sums(plain)
    residuals = _residuals(plain, plain.with_slopes(slopes)) / plain.units[-1]
    variance, last, damping = float(np.mean(residuals**2)), np.inf, 1.0
    proportional = _Proportional(plain, known) if errors.variation else None
    errors = proportional.description if proportional else errors
    for _ in range(MAX_STEPS):
        if proportional:
            stated, extras = proportional.update(slopes, residuals, variance)
            rows = rows.with_extras(extras)
        else:
            stated = _stated(plain, known, slopes)
        variance_at = partial(
            intrinsic_scatter.solve, partial(intrinsic_scatter.sums, given * residuals**2, stated)
        )
        previous, variance = variance, float(variance_at(target)[0])
        total = np.maximum(variance + stated, 1e-12 * (variance + stated.mean()) + 1e-150)
        weighted = replace(problem, rows=with_weights(rows, given / total))
        step = corrected(weighted, errors=errors, ddof=ddof, strict=False)
        coefficients = plain.working(step.params)
        change = coefficients[plain.n_controls :] - slopes
        size = np.abs(change).max(initial=0) + abs(variance - previous)
        if size < _TOLERANCE and last < np.inf:
            break
        # With few rows, undamped steps can oscillate between no scatter and some.
        damping, last = damping / 2 if size > last else min(1.0, 1.1 * damping), size
        slopes = slopes + damping * change
        residuals += damping * (
            _residuals(step.regression, step.coefficients) / plain.units[-1] - residuals
        )
    else:
        raise EIVError(
            f"The fit with intrinsic scatter did not settle in {MAX_STEPS} steps. Check the "
            "errors' size, or use method='corrected', which needs no iteration."
        )
    # Error bars that are too large leave no scatter, of which the last step only warns.
    with suppress(InfeasibleError):
        step = corrected(weighted, errors=errors, ddof=ddof, strict=strict)
    squares, unit = given * residuals**2 / total, plain.units[-1]
    df = intrinsic_scatter.effective_df(
        plain.df_resid, plain.nobs, squares.sum(), squares @ squares
    )
    low, high = (
        np.sqrt(variance_at(intrinsic_scatter.interval_targets(plain.df_resid, df, 0.05))) * unit
    )
    shown = f"{np.sqrt(variance) * unit:.4g}, 95% interval {low:.4g} to {high:.4g}"
    details = ("Errors", known.in_words()), *step.words.details[1:], ("Intrinsic scatter", shown)
    return replace(
        step.saying(details=details),
        # The weights are the method's own, so they are no part of the model.
        linear=Linear(
            plain, coefficients, known, scatter=lambda at: variance_at(at) * unit**2, scatter_df=df
        ),
        own_covariance=OwnCovariance({"nonrobust": "the weights are estimated"}),
        statistics={},
    )


def _residuals(regression: Regression, coefficients: Array) -> Array:
    scorer = regression.scorer(regression.residual(coefficients)[:, None])
    return regression.rows.collect(scorer)[0] * regression.units[-1]


def _stated(regression: Regression, known: KnownErrors, slopes: Array) -> Array:
    """a' Omega a for each row."""
    combination = direction(slopes)

    def stated(block: Block) -> Array:
        return np.broadcast_to(
            combination @ known.times(combination, known.varying(block)), block.size
        )

    return regression.rows.collect(stated)


class _Proportional:
    """Errors in proportion to the true values, which are estimated along with the line.

    Weights from the readings would depend on their errors and bias the slopes. The estimated true
    values are independent of the residual, which leaves only a second-order term to correct.
    """

    def __init__(self, regression: Regression, known: KnownErrors) -> None:
        assert known.levels is not None
        description = known.description
        self._levels = self._true = regression.rows.collect(known.levels)
        self._squares = np.array(
            [[description.variation.get(j, 0.0) ** 2] for j in range(len(known.mean))]
        )
        keys = {(j, j): f"proportional error of {name}" for j, name in enumerate(description.names)}
        self.description = replace(description, option="error_cov", per_row=keys, variation={})
        self._units = regression.units[:, None]

    def update(
        self, slopes: Array, residuals: Array, variance: float
    ) -> tuple[Array, dict[str, Array]]:
        """a' Omega a, and the error variances to subtract, as extras."""
        combination = direction(slopes)[:, None]
        errors = self._squares * self._true**2
        errors[-1] += self._squares[-1] * variance
        pull = errors * combination
        stated = (combination * pull).sum(axis=0)
        total = np.maximum(variance + stated, 1e-150)
        # The gradient of log(weight) in the true regressors, and its covariance with their
        # estimates.
        gradients = -2 * (combination**2 * self._squares * self._true)[:-1] / total
        gradients -= 2 * slopes[:, None] * self._squares[-1] * self._true[-1] / total
        own, pulled = errors[:-1] - pull[:-1] ** 2 / total, pull[:-1]
        with_weight = errors[:-1] * gradients - pulled * (pulled * gradients).sum(axis=0) / total
        errors[:-1] -= self._squares[:-1] * (own + 2 * self._true[:-1] * with_weight)
        revealed = pull[:-1] * residuals / total
        self._true = self._levels - np.vstack([revealed, residuals + slopes @ revealed])
        keys = self.description.per_row.values()
        return stated, dict(zip(keys, np.maximum(errors, 0) * self._units**2, strict=True))


def _default_covariance(options: Options, sample: Sample) -> str | None:
    return None if sample.has_many_controls else "HC3"


SCATTER = Method(
    "scatter",
    "Weighted, with scatter",
    scatter,
    ERRORS,
    read=read_errors,
    covariance=_default_covariance,
    needs_memory="iterated weights",
    in_draws=CORRECTED.in_draws,
)
