"""Two-step, iterated and continuously updated GMM (Dagenais and Dagenais 1994, eq. 19)."""

from dataclasses import replace

import numpy as np

from eivreg._data.algebra.moments import triangular
from eivreg._data.algebra.regression import direction
from eivreg._data.rows.dependence import Meat, whitener
from eivreg._data.sample.sample import Problem
from eivreg._engine.estimate import Estimate
from eivreg._engine.method import Method
from eivreg._exceptions import EIVError
from eivreg._linear.instruments.conditions import InstrumentedEstimate, Moments
from eivreg._linear.instruments.kclass import instrumented, k_class
from eivreg._linear.instruments.options import INSTRUMENTS, STEPS, read_instruments
from eivreg._linear.instruments.system import InstrumentChoice, InstrumentSystem, instrument
from eivreg._types import Array

MAX_STEPS = 500
_TOLERANCE = 1e-10


_CURE = "Use fewer instruments or regressors, or method='fuller', which needs no weights."


def _meat(problem: Problem, system: InstrumentSystem, coefficients: Array, mix: Array) -> Meat:
    """The meat for the moments `mix` at these coefficients. It takes one pass over the rows."""
    residual = direction(coefficients)[:, None]
    return system.all_meat(problem.dependence, residual, mix, problem.adjusted).take()


def _solver(system: InstrumentSystem, meat: Meat, holds_controls: bool = False) -> Array:
    """The matrix that takes the mean moments of [W, Z] to the efficient coefficients.

    W's moments have coefficients of their own, so only the covariance of Z's is inverted. That of
    W's is singular beside the clusters' own dummies.
    """
    n_controls, means, matrix = system.regression.n_controls, system.means[:, :-1], meat.matrix
    whiten = whitener(replace(meat, matrix=matrix[n_controls:, n_controls:]), "GMM", _CURE)
    orthogonal, upper = np.linalg.qr(whiten @ means)
    on_slopes = np.linalg.solve(upper, orthogonal.T @ whiten)
    solver = np.eye(n_controls + len(upper), len(matrix))
    solver[n_controls:, n_controls:] = on_slopes
    if not holds_controls:
        # What the slopes leave of Z's moments predicts W's: S_wz S_zz^-1 (g - G b).
        left = np.eye(len(means)) - means @ on_slopes
        solver[:n_controls, n_controls:] = (
            -matrix[:n_controls, n_controls:] @ whiten.T @ whiten @ left
        )
        solver[: int(system.regression.layout.is_demeaned), n_controls:] = 0
    return solver


def _estimate(
    problem: Problem, system: InstrumentSystem, coefficients: Array, solver: Array, steps: int
) -> InstrumentedEstimate:
    details = (("Steps", str(steps)),)
    estimate = instrumented(
        system, coefficients, solver.T, solver @ solver.T, problem.adjusted, details
    )
    has_external = problem.layout.instruments or problem.layout.lewbel
    distances = system.regression.distances(system.vectors if has_external else None)
    in_weights = system.regression.scorer(system.vectors)
    leave_out = replace(estimate.leave_out, distances=distances, in_weights=in_weights)
    return replace(estimate, leave_out=leave_out)


def gmm(problem: Problem, *, instruments: InstrumentChoice, steps: int | str = 2) -> Estimate:
    """Minimise g(b)' S^-1 g(b), with g the mean of z (y - x'b) and S its covariance at the
    estimate of the step before. The first step is 2SLS.
    """
    system = instrument(problem, instruments)
    start = k_class(system, 0.0, problem.adjusted)
    if steps == 1 or system.regression.is_exact:
        return start
    coefficients, limit = start.coefficients, MAX_STEPS if isinstance(steps, str) else steps
    for step in range(2, limit + 1):  # noqa: B007
        meat = _meat(problem, system, coefficients, np.eye(len(system.all_means)))
        previous, solver = coefficients, _solver(system, meat)
        coefficients = solver @ system.all_means[:, -1]
        if np.abs(coefficients - previous).max() < _TOLERANCE * max(1, np.abs(coefficients).max()):
            break
    else:
        if steps == "converge":
            raise EIVError(
                f"Iterated GMM did not converge in {MAX_STEPS} steps, which suggests weak or "
                "invalid instruments. Use steps=2 or method='fuller'."
            )
    estimate = _estimate(problem, system, coefficients, solver, step)
    return replace(estimate, moments=Moments(system, system, weighted_at=previous))


def _is_invertible(meat: Meat) -> bool:
    variances = meat.matrix.diagonal()
    try:
        whitener(meat, "GMM", _CURE)
    except EIVError:
        return False
    # The scores of a cluster's own dummy add up to rounding noise.
    return bool(variances.min() > 1e-20 * variances.max())


def cue(problem: Problem, *, instruments: InstrumentChoice) -> Estimate:
    """Minimise g(b)' S(b)^-1 g(b), from the 2SLS start (Dagenais and Dagenais 1994, eq. 19)."""
    from scipy.optimize import minimize

    system = instrument(problem, instruments)
    start = k_class(system, 0.0, problem.adjusted)
    if system.regression.is_exact:
        return start
    everything, nobs = np.eye(len(system.all_means)), system.regression.nobs
    meat = _meat(problem, system, start.coefficients, everything)
    # With fixed effects, many dummies or cluster dummies, the controls keep their OLS coefficients.
    is_held = problem.has_many_controls or not _is_invertible(meat)
    held = system.regression.n_controls if is_held else 0
    used, means = everything[:, held:], system.all_means[held:]

    def whitener_at(coefficients: Array) -> Array:
        return whitener(_meat(problem, system, coefficients, used), "GMM", _CURE)

    # In these coordinates a unit is about a standard error and the Hessian about the identity.
    at_start = whitener(replace(meat, matrix=meat.matrix[held:, held:]), "GMM", _CURE)
    stretch = np.linalg.inv(triangular(at_start @ means[:, held:-1])) / np.sqrt(nobs)
    stretch = np.vstack([np.zeros((held, len(stretch))), stretch])

    def objective(point: Array) -> tuple[float, Array]:
        coefficients = start.coefficients + stretch @ point
        combination, whiten = direction(coefficients), whitener_at(coefficients)
        whitened = whiten @ means @ combination
        multipliers = whiten.T @ whitened
        curvature = (
            system.all_meat(
                problem.dependence,
                np.eye(len(combination)),
                used @ multipliers[:, None],
                problem.adjusted,
            )
            .take()
            .matrix
        )
        gradient = curvature @ combination - multipliers @ means
        return nobs / 2 * float(whitened @ whitened), nobs * gradient[:-1] @ stretch

    options = {"gtol": 1e-5, "maxiter": MAX_STEPS}
    found = minimize(
        objective, np.zeros(stretch.shape[1]), jac=True, method="BFGS", options=options
    )
    # A line search cannot see the last digits, but steps along the gradient can still gain them.
    point, gradient, step = found.x, found.jac, np.inf
    for _ in range(10):
        move = found.hess_inv @ gradient
        step, trial = np.abs(move).max(), objective(point - move)[1]
        if np.abs(trial).max() >= np.abs(gradient).max():
            break
        point, gradient = point - move, trial
        if step < 1e-8:
            break
    # The objective levels off towards infinity, where a small gradient proves nothing.
    if np.abs(gradient).max() > 1e-4 or step > 1e-2 or np.abs(point).max() > 1e4:
        raise EIVError(
            "The continuously updated estimator did not converge, which suggests weak "
            "instruments. Use method='fuller' or method='gmm'."
        )
    coefficients = start.coefficients + stretch @ point
    solver = _solver(system, _meat(problem, system, coefficients, everything), bool(held))
    return _estimate(problem, system, coefficients, solver, found.nit)


GMM = Method(
    "gmm",
    "GMM",
    gmm,
    (*INSTRUMENTS, STEPS),
    read=read_instruments,
    is_ols_if_exact=True,
    needs_rows="weight matrix",
    is_reweighted=True,
)
CUE = replace(GMM, name="cue", title="Continuously updated GMM", estimator=cue, options=INSTRUMENTS)
