"""Many resampled k-class fits at once. Each is a function of its features' cross-products."""

import numpy as np

from eivreg._data.rows.blocks import Block
from eivreg._data.rows.layout import ONES
from eivreg._engine.estimate import Estimate
from eivreg._engine.inference.resampling import FromSums
from eivreg._linear.instruments import higher_moments
from eivreg._linear.instruments.conditions import instruments_of
from eivreg._linear.instruments.system import InstrumentSystem
from eivreg._types import Array, Mask

# Cross-products lose digits as this eigenvalue falls, so such a draw gets a fit of its own.
_SOUND = 1e-6
_MOST_FEATURES = 40


def k_class_draws(estimate: Estimate, gamma: float | None) -> FromSums | None:
    """For Fuller's estimator with this gamma, or 2SLS if it is None."""
    system, regression = instruments_of(estimate), estimate.regression
    if not system or system.notes or system.lewbel or regression.is_exact:
        return None
    if system.higher and (system.higher.is_partialled or not regression.has_constant):
        return None
    if (size := regression.features.size) > _MOST_FEATURES:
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
    sizes = np.sqrt(np.maximum(np.einsum("bii->bi", moments), _SOUND))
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
    unsound |= np.linalg.eigvalsh(matrices / sizes[:, None] / sizes[..., None])[:, 0] < _SOUND
    return np.where(unsound[:, None, None], np.eye(matrices.shape[1]), matrices)


def _transposed(matrices: Array) -> Array:
    return matrices.swapaxes(1, 2)
