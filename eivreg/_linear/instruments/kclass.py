"""2SLS, LIML and Fuller's modification (Dagenais and Dagenais 1997, eq. 12-18)."""

import numpy as np

from eivreg._data.algebra.regression import direction
from eivreg._data.rows.blocks import Block
from eivreg._data.rows.layout import ONES
from eivreg._data.sample.sample import Problem
from eivreg._engine.estimate import Estimate, LeaveOut, Linear, OwnCovariance, Words
from eivreg._engine.inference.resampling import FromSums
from eivreg._engine.method import Method
from eivreg._exceptions import EIVError
from eivreg._linear.instruments import higher_moments
from eivreg._linear.instruments.conditions import InstrumentedEstimate, Moments, instruments_of
from eivreg._linear.instruments.options import GAMMA, INSTRUMENTS, read_instruments
from eivreg._linear.instruments.system import (
    InstrumentChoice,
    InstrumentSystem,
    describe,
    instrument,
)
from eivreg._types import Array, Mask

# Cross-products lose digits as this eigenvalue falls, so such a draw gets a fit of its own.
_MIN_EIGENVALUE = 1e-6
_MAX_FEATURES = 40


def two_stage(problem: Problem, *, instruments: InstrumentChoice) -> InstrumentedEstimate:
    """Two-stage least squares, b = (X'PX)^-1 X'Py, with P the projection on the instruments."""
    return k_class(instrument(problem, instruments), 0.0, problem.adjusted)


def liml(problem: Problem, *, instruments: InstrumentChoice) -> InstrumentedEstimate:
    """Limited-information maximum likelihood: ``fuller`` with gamma = 0."""
    return fuller(problem, instruments=instruments, gamma=0.0)


def fuller(
    problem: Problem, *, instruments: InstrumentChoice, gamma: float = 1.0
) -> InstrumentedEstimate:
    """b = [X'(I - kM)X]^-1 X'(I - kM)y, with M the residual maker of the q instruments and k
    LIML's root less gamma / (n - q) (Dagenais and Dagenais 1997, eq. 12-18).
    """
    return modified_liml(instrument(problem, instruments), gamma, problem.adjusted)


def modified_liml(system: InstrumentSystem, gamma: float, adjusted: bool) -> InstrumentedEstimate:
    excess = _liml_excess(system) - gamma / (system.regression.nobs - system.rank)
    return k_class(system, excess, adjusted, (("Kappa", f"{1 + excess:.6f}"),))


def _liml_excess(system: InstrumentSystem) -> float:
    """LIML's kappa - 1, from the smallest canonical correlation of [X, y] with Z."""
    regression = system.regression
    if regression.is_exact or len(system.means) == regression.n_mismeasured:
        return 0.0
    whitened = np.linalg.solve(regression.factor.T, system.means.T)
    squared = np.linalg.svd(whitened, compute_uv=False)[-1] ** 2
    return float(squared / (1 - squared))


def k_class(
    system: InstrumentSystem,
    excess: float,
    adjusted: bool,
    details: tuple[tuple[str, str], ...] = (),
) -> InstrumentedEstimate:
    """The estimator with kappa = 1 + excess.

    With W partialled out, X'(I - kM)X / n = G'G - excess U'U, where G is `system.means` and U is
    `system.unexplained`. The same holds with y in the last column.
    """
    regression = system.regression
    # Whitening X first keeps collinearity out of the normal equations.
    whiten = np.linalg.inv(regression.factor[:-1, :-1])
    explained, rest = system.means[:, :-1] @ whiten, system.unexplained[:, :-1] @ whiten
    eigenvalues, vectors = np.linalg.eigh(explained.T @ explained - excess * rest.T @ rest)
    if eigenvalues[0] < 1e-14:
        raise unidentified(system, whiten @ vectors[:, 0])
    half = whiten @ vectors / np.sqrt(eigenvalues)
    bread = half @ half.T
    target = explained.T @ system.means[:, -1] - excess * rest.T @ system.unexplained[:, -1]
    coefficients = regression.with_slopes(whiten @ (vectors @ (target @ vectors / eigenvalues)))

    n_controls = regression.n_controls
    mix = np.zeros((len(system.all_means), len(coefficients)))
    mix[:n_controls, :n_controls], mix[n_controls:, n_controls:] = (
        np.eye(n_controls),
        system.means[:, :-1] @ bread,
    )
    return instrumented(
        system, coefficients, mix, regression.beside_identity(bread), adjusted, details
    )


def instrumented(
    system: InstrumentSystem,
    coefficients: Array,
    mix: Array,
    bread: Array,
    adjusted: bool,
    details: tuple[tuple[str, str], ...] = (),
) -> InstrumentedEstimate:
    """The estimate whose influence function is `[W, Z] @ mix` times the residual."""
    regression = system.regression
    names, assumptions = describe(system)
    residual = direction(coefficients)[:, None]
    warnings = higher_moments.nonlinear_warnings(regression.layout) if system.higher else ()
    if system.lewbel:
        warnings += system.lewbel.warnings

    def nonrobust() -> Array:
        return bread * (regression.residual_variance(coefficients) / regression.nobs)

    return InstrumentedEstimate(
        regression,
        coefficients,
        system.all_scorer(residual, mix, adjusted),
        Words(assumptions, (("Instruments", names), *details), system.notes, warnings),
        Linear(regression, coefficients),
        OwnCovariance({"nonrobust": nonrobust}),
        LeaveOut(np.hstack([regression.controls, system.vectors @ system.means[:, :-1]])),
        moments=Moments(system, system),
    )


def unidentified(system: InstrumentSystem, combination: Array) -> EIVError:
    layout = system.regression.layout
    name = layout.names[layout.mismeasured[int(np.abs(combination).argmax())]]
    return EIVError(
        f"The instruments carry no information on {name!r}, so its coefficient is not identified. "
        "Use other instruments, or method='corrected' with a known error size."
    )


def k_class_draws(estimate: Estimate, gamma: float | None) -> FromSums | None:
    """Many resampled k-class fits at once, each from the cross-products of its features.

    They are Fuller's with this gamma, or 2SLS if it is None.
    """
    system, regression = instruments_of(estimate), estimate.regression
    if not system or system.notes or system.lewbel or regression.is_exact:
        return None
    if system.higher and (system.higher.is_partialled or not regression.has_constant):
        return None
    if (size := regression.features.size) > _MAX_FEATURES:
        return None
    left, right = np.triu_indices(size)

    def products(block: Block) -> Array:
        values = regression.features(block)
        return values[left] * values[right]

    def params(sums: Array, counts: Array, nobs: Array) -> Array:
        grams = np.empty((len(counts), size, size))
        grams[:, left, right] = grams[:, right, left] = counts @ sums.T
        grams /= grams[:, :1, :1].copy()
        working = _coefficients(system, grams, gamma, nobs)
        return working @ regression.basis.T + regression.offset

    return FromSums(products, len(left), params)


def _variables(system: InstrumentSystem, means: Array) -> Array:
    """[W, Z, X, y] for each draw, whose instruments have its own means and variances."""
    regression, higher = system.regression, system.higher
    parts = [system.vectors]
    if higher:
        identity = np.eye(means.shape[1])
        polynomials = higher_moments.appell(
            {power: identity[None, :, rows] for power, rows in higher.rows.items()},
            {power: means[:, None, rows] for power, rows in higher.rows.items()},
        )
        columns = [polynomials[higher_moments.POWERS[name]] for name in higher.chosen]
        external = identity[:, list(regression.layout.instruments)]
        parts = [external, higher_moments.stack(higher.chosen, columns)]
    parts = [regression.controls, *parts, regression.variables[:, regression.n_controls :]]
    return np.concatenate([np.broadcast_to(p, (*means.shape, p.shape[-1])) for p in parts], axis=2)


def _coefficients(
    system: InstrumentSystem, grams: Array, gamma: float | None, nobs: Array
) -> Array:
    """The working coefficients of each draw, or NaN for one that is close to singular."""
    n_controls, count = system.regression.n_controls, system.regression.n_mismeasured
    variables, end = _variables(system, grams[:, ONES]), n_controls + len(system.means)
    moments = _transposed(variables) @ grams @ variables
    sizes = np.sqrt(np.maximum(np.einsum("bii->bi", moments), _MIN_EIGENVALUE))
    unsound = np.zeros(len(grams), bool)
    lower = np.linalg.cholesky(_made_sound(moments, sizes, unsound))
    explained, rest = (
        part @ _transposed(part) for part in (lower[:, end:, n_controls:end], lower[:, end:, end:])
    )
    excess: Array = np.zeros(len(grams))
    if gamma is not None:
        if len(system.means) > count:
            whiten = np.linalg.inv(np.linalg.cholesky(rest))
            excess = np.linalg.eigvalsh(whiten @ explained @ _transposed(whiten))[:, 0]
        excess = excess - gamma / (nobs - system.rank)
    normal = explained - excess[:, None, None] * rest
    matrix = _made_sound(normal[:, :-1, :-1], sizes[:, end:-1], unsound)
    slopes = np.linalg.solve(matrix, normal[:, :-1, -1:])
    with_residual = lower[:, -1:, :n_controls] - _transposed(slopes) @ lower[:, end:-1, :n_controls]
    controls = np.linalg.solve(
        _transposed(lower[:, :n_controls, :n_controls]), _transposed(with_residual)
    )
    return np.where(unsound[:, None], np.nan, np.concatenate([controls, slopes], axis=1)[..., 0])


def _made_sound(matrices: Array, sizes: Array, unsound: Mask) -> Array:
    """Flag the matrices that are near singular, and put the identity in their place."""
    unsound |= (
        np.linalg.eigvalsh(matrices / sizes[:, None] / sizes[..., None])[:, 0] < _MIN_EIGENVALUE
    )
    return np.where(unsound[:, None, None], np.eye(matrices.shape[1]), matrices)


def _transposed(matrices: Array) -> Array:
    return matrices.swapaxes(1, 2)


FULLER = Method(
    "fuller",
    "Fuller IV",
    fuller,
    (*INSTRUMENTS, GAMMA),
    read=read_instruments,
    is_ols_if_exact=True,
    from_sums=lambda problem, estimate, options: k_class_draws(estimate, options.get("gamma", 1.0)),
)


LIML = Method(
    "liml",
    "LIML",
    liml,
    INSTRUMENTS,
    read=read_instruments,
    is_ols_if_exact=True,
    from_sums=lambda problem, estimate, options: k_class_draws(estimate, 0.0),
)


TWO_STAGE = Method(
    "2sls",
    "2SLS",
    two_stage,
    INSTRUMENTS,
    read=read_instruments,
    is_ols_if_exact=True,
    from_sums=lambda problem, estimate, options: k_class_draws(estimate, None),
)
