"""Minimum distance on higher-order cumulants (Erickson, Jiang and Whited 2014)."""

from dataclasses import replace
from functools import partial
from math import comb

import numpy as np

from eivreg import _arguments, _limits
from eivreg._data.algebra import partialling
from eivreg._data.algebra.regression import direction, regress, require_rows
from eivreg._data.rows.blocks import Block, shared
from eivreg._data.rows.dependence import Dependence, Meat, whitener
from eivreg._data.rows.tally import Tally
from eivreg._data.sample.sample import Problem, Sample
from eivreg._engine.estimate import (
    CovarianceOf,
    Details,
    Estimate,
    LeaveOut,
    Linear,
    OwnCovariance,
    Words,
)
from eivreg._engine.inference.resampling import FromSums
from eivreg._engine.method import Method, Option, Options
from eivreg._exceptions import EIVError, SpecificationError
from eivreg._linear.instruments import higher_moments
from eivreg._linear.instruments.conditions import InstrumentedEstimate, Moments, moments_of
from eivreg._linear.instruments.cumulant.draws import cumulant_draws
from eivreg._linear.instruments.cumulant.equations import CumulantEquations, MonomialTerms
from eivreg._linear.instruments.options import STEPS
from eivreg._types import Array, Indices

MAX_STEPS = 1000
_TOLERANCE = 1e-10


def count_equations(n_mismeasured: int, max_order: int) -> int:
    size = n_mismeasured + 1
    return comb(size + max_order - 1, size) - 1 - size * (max_order - 1)


def _check(problem: Problem, max_order: int) -> None:
    count = len(problem.layout.mismeasured)
    equations = count_equations(count, max_order)
    if equations > _limits.CUMULANT_EQUATIONS or max_order > _limits.CUMULANT_ORDER:
        raise SpecificationError(
            f"max_order={max_order} with {count} mismeasured regressor(s) gives {equations:,} "
            f"equations. The limit is {_limits.CUMULANT_EQUATIONS} equations and order "
            f"{_limits.CUMULANT_ORDER}. Lower max_order, or move error-free regressors into exog()."
        )
    needed = equations + problem.layout.n_params + 1
    require_rows(problem.rows, needed, f"{equations} cumulant equations", "Lower max_order.")
    higher_moments.refuse_categorical(problem.layout)


def _solve(
    equations: CumulantEquations, dependence: Dependence, steps: int | str
) -> tuple[Array, Array, Array, Array]:
    """The slopes, the slopes that set the last weights, a root of the weights, and the solver."""
    regression, second = equations.regression, equations.second
    identity: Array = np.eye(len(equations.means))
    iterates = isinstance(steps, str)
    # xtewreg starts from zero with full weights. Otherwise the first step only scales each
    # equation: full weights at the OLS slopes would pull the estimate towards them.
    slopes = (
        np.zeros(len(second) - 1)
        if iterates
        else np.linalg.solve(second[:-1, :-1], second[:-1, -1])
    )
    for step in range(MAX_STEPS if isinstance(steps, str) else steps):
        previous, whiten = slopes, identity
        if not regression.is_exact:
            residual = direction(regression.with_slopes(slopes))[:, None]
            meat = equations.meat(dependence, residual, identity).take()
            if not step and not iterates:
                meat = replace(meat, matrix=np.diag(meat.matrix.diagonal()))
            whiten = whitener(meat, "The cumulant estimator", "Lower max_order.")
        whitened = whiten @ equations.means
        left, singular, right = np.linalg.svd(whitened[:, :-1], full_matrices=False)
        if singular[-1] < 1e-12:
            raise EIVError(
                "The cumulants of the regressors vanish up to this order, so nothing is "
                "identified. Raise max_order, or use method='corrected' with a known error size."
            )
        solver = right.T / singular @ left.T
        slopes = solver @ whitened[:, -1]
        if step and np.abs(slopes - previous).max() < _TOLERANCE:
            break
    else:
        if iterates:
            raise EIVError(
                f"The cumulant estimator did not converge in {MAX_STEPS} steps, which suggests "
                "weak identification. Use steps=2, or a lower max_order."
            )
    return slopes, previous, whiten, solver


def cumulant(problem: Problem, *, max_order: int = 5, steps: int | str = 2) -> Estimate:
    """Minimum distance on K(s + e_y) = sum_j b_j K(s + e_j), for the joint cumulants K of X and y
    (Erickson, Jiang and Whited 2014).

    Each row of `equations.means` is one equation, [K(s + e_1), ..., K(s + e_y)]. With S the
    covariance of `means @ [-b, 1]` at the step before, b is their S^-1-weighted least squares.
    """
    _check(problem, max_order)
    rows, layout, dependence = problem.rows, problem.layout, problem.dependence
    regression = regress(rows, layout, also=higher_moments.refuse_two_valued(rows, layout))
    if not regression.has_constant:
        raise SpecificationError(
            "Cumulants ignore the means, so method='cumulant' needs an intercept. Remove the "
            "'- 1' or '+ 0', or add a constant to exog."
        )
    terms = MonomialTerms.of(problem, regression, max_order)
    regression, totals = terms.regression, terms.totals(dependence)
    equations = CumulantEquations.of(terms, totals)
    slopes, weighted_at, whiten, solver = _solve(equations, dependence, steps)

    def slopes_without(chosen: Indices) -> Array | None:
        left = terms.without(totals, chosen)
        return (
            None
            if left is None
            else _solve(CumulantEquations.of(terms, left), dependence, steps)[0]
        )

    coefficients, equations = regression.with_slopes(slopes), equations.mixed(whiten.T)
    on_slopes = equations.scorer(direction(coefficients)[:, None], solver.T, True)
    on_controls = regression.features.products_of(
        regression.controls, regression.residual(coefficients)[:, None]
    )
    count = len(equations.means)
    details = [("Cumulants", f"up to order {max_order}, {count} equation(s)")]
    if steps != 2:
        details.append(("Steps", str(steps)))
    words = Words(
        f"{higher_moments.LINEARITY}; errors of any distribution that are independent of each "
        "other, of all true regressors and of the equation's error; true regressors that are not "
        "normal, and slopes that are not zero",
        tuple(details),
        warnings=higher_moments.nonlinear_warnings(layout),
    )
    unexplained = float(regression.moments[-1] @ direction(slopes))
    no_model = "cumulants vary with moments of twice their order, which no model fixes"
    estimate = InstrumentedEstimate(
        regression,
        coefficients,
        shared(lambda block: np.vstack([on_controls(block), on_slopes(block)])),
        words,
        Linear(regression, coefficients, unexplained=unexplained),
        OwnCovariance({"nonrobust": no_model}),
        LeaveOut(distances=regression.distances(), slopes_without=slopes_without),
        moments=Moments(equations, weighted_at=regression.with_slopes(weighted_at)),
    )
    if regression.is_exact:
        return estimate
    return estimate.saying(later_details=partial(_shares_with_errors, estimate, problem))


def _shares_with_errors(
    estimate: Estimate, problem: Problem, covariance_of: CovarianceOf
) -> Tally[Details]:
    """The summary's rho^2 = 1 - mean(y e) / Var(y) and tau^2 = 1 + mean(x e) / b Var(x).

    Their standard errors are by the delta method.
    """
    regression, influence = estimate.regression, estimate.influence
    n_controls, moments, slopes = regression.n_controls, regression.moments, estimate.slopes
    residual_covariances, is_demeaned = moments @ direction(slopes), regression.layout.is_demeaned
    # After absorbing, these are the shares within the levels, as for demeaned data in xtewreg.
    variances, deviations = regression.within_variances, regression.scorer(regression.centred)
    share = (
        partialling.share_in_sums(regression)
        if problem.has_many_controls and not is_demeaned
        else 1.0
    )
    factors = np.append(1 / slopes / share, -1) / variances
    gradient = -factors[:, None] * moments[:, :-1]
    gradient[:-1] -= np.diag(factors[:-1] * residual_covariances[:-1] / slopes)
    residual = regression.residual(estimate.coefficients)[:, None]
    products = regression.features.products_of(regression.variables[:, n_controls:], residual)

    def scores(block: Block) -> Array:
        direct = factors[:, None] * (
            products(block) - (residual_covariances / variances)[:, None] * deviations(block) ** 2
        )
        return np.vstack(
            [direct + gradient @ influence(block)[n_controls:], influence(block)[n_controls:]]
        )

    def finish(meat: Meat) -> Details:
        linear, size = meat.matrix / regression.nobs, len(residual_covariances)
        # What the fit's covariance adds to the slopes' first-order variance counts here too.
        added = gradient @ (covariance_of(regression.to_slopes) - linear[size:, size:]) @ gradient.T
        stderrs = np.sqrt(np.maximum((linear[:size, :size] + added).diagonal(), 0))
        *taus, rho = (
            f"{1 + v:.4f} (std err {s:.4f})"
            for v, s in zip(factors * residual_covariances, stderrs, strict=True)
        )
        names, within = regression.slope_names, ", within" if is_demeaned else ""
        listed = "; ".join(f"{name}: {tau}" for name, tau in zip(names, taus, strict=True))
        return ("rho-squared" + within, rho), ("tau-squared" + within, listed)

    return problem.dependence.tally(regression.rows, scores).then(finish)


def _from_sums(problem: Problem, estimate: Estimate, options: Options) -> FromSums | None:
    equations = (moments := moments_of(estimate)) and moments.conditions
    dependence, steps = problem.dependence, options.get("steps", 2)
    if (
        not isinstance(equations, CumulantEquations)
        or problem.has_many_controls
        or not dependence.keys
    ):
        return None
    return cumulant_draws(equations.terms, lambda each: _solve(each, dependence, steps)[0])


def _default_covariance(options: Options, sample: Sample) -> str | None:
    is_high = options.get("max_order", 5) > 3 and sample.layout.mismeasured
    return "HC3" if is_high and sample.rows.is_in_memory else None


CUMULANT = Method(
    "cumulant",
    "Cumulant",
    cumulant,
    (
        Option(
            "max_order",
            "The highest order of cumulant (default 5).",
            partial(_arguments.integer, least=3),
        ),
        STEPS,
    ),
    covariance=_default_covariance,
    needs_rows="higher cumulants",
    is_reweighted=True,
    is_ols_if_exact=True,
    from_sums=_from_sums,
)
