"""Checks on covariance matrices that the user supplies."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from eivreg._arguments import number, quoted
from eivreg._data.table.names import locate
from eivreg._exceptions import SpecificationError
from eivreg._types import Array

_TOLERANCE = 1e-9  # the rounding allowed on the scale of correlations


def labelled_matrix(frame: Any, what: str) -> tuple[list[str], Array]:
    """The labels and values of a symmetric DataFrame."""
    if not isinstance(frame, pd.DataFrame):
        raise SpecificationError(f"{what} must be a square DataFrame labelled by variable.")
    if not frame.index.is_unique or not frame.columns.is_unique or set(frame.index) != set(frame):
        raise SpecificationError(
            f"{what} must have the same names, once each, on its rows ({quoted(frame.index)}) "
            f"and its columns ({quoted(frame.columns)})."
        )
    names = [str(name) for name in frame.columns]
    try:
        matrix = frame.loc[list(frame.columns)].to_numpy(dtype=np.float64, copy=True)
    except (TypeError, ValueError):
        raise SpecificationError(f"{what} must hold only numbers.") from None
    if not np.isfinite(matrix).all():
        i, j = np.argwhere(~np.isfinite(matrix))[0]
        raise SpecificationError(
            f"{what} has no finite value for ({names[i]!r}, {names[j]!r}). Fill in both triangles."
        )
    size = np.sqrt(np.abs(np.diag(matrix)))
    asymmetric = np.abs(matrix - matrix.T) > _TOLERANCE * np.outer(size, size)
    if asymmetric.any():
        i, j = np.argwhere(asymmetric)[0]
        raise SpecificationError(
            f"{what} is not symmetric: it has {matrix[i, j]:g} and {matrix[j, i]:g} for "
            f"{names[i]!r} with {names[j]!r}. Make them equal."
        )
    return names, (matrix + matrix.T) / 2


def by_pair(frame: pd.DataFrame, what: str) -> dict[tuple[str, str], float]:
    """Return the variances and the nonzero covariances of a matrix, keyed by pair of names."""
    labels, matrix = labelled_matrix(frame, what)
    return {
        (first, second): matrix[i, j]
        for i, first in enumerate(labels)
        for j, second in enumerate(labels)
        if i == j or (i < j and matrix[i, j])
    }


def constant_covariance(given: Any, names: list[str], among: str) -> Array:
    """`error_cov` as a matrix over these names, with zero for whatever it leaves out."""
    if isinstance(given, pd.DataFrame):
        given = by_pair(given, "error_cov")
    if not isinstance(given, Mapping):
        raise SpecificationError("error_cov must be a dict or a labelled square DataFrame.")
    matrix = np.zeros((len(names),) * 2)
    for key, value in given.items():
        pair = key if isinstance(key, tuple) and len(key) == 2 else (key, key)
        i, j = (locate(name, names, "error_cov", among) for name in pair)
        if matrix[i, j] not in (0, value):
            raise SpecificationError(f"error_cov is not symmetric: it has two values for {key!r}.")
        matrix[i, j] = matrix[j, i] = number(f"error_cov[{key!r}]", value)
    require_semidefinite(matrix, names, "error_cov")
    return matrix


def require_semidefinite(matrices: Array, names: list[str], what: str) -> None:
    """Check one covariance matrix, or a stack of them, on a standardised scale."""
    matrices = matrices.reshape(-1, len(names), len(names))
    variances = np.diagonal(matrices, axis1=1, axis2=2)
    if (variances < 0).any():
        row, j = np.argwhere(variances < 0)[0]
        raise SpecificationError(
            f"{what} gives {names[j]!r} the negative variance {variances[row, j]:g}. "
            "A variance must be 0 or more."
        )
    limits = np.sqrt(variances[:, :, None]) * np.sqrt(variances[:, None, :])
    excessive = np.abs(matrices) > limits * (1 + _TOLERANCE)
    if excessive.any():
        row, i, j = np.argwhere(excessive)[0]
        raise SpecificationError(
            f"{what} is not positive semi-definite: the covariance of {names[i]!r} and "
            f"{names[j]!r}, {matrices[row, i, j]:g}, implies a correlation beyond 1. With their "
            f"variances it can be at most {limits[row, i, j]:g} in size."
        )
    if len(names) > 2:
        correlations = np.divide(matrices, limits, out=np.zeros_like(matrices), where=limits > 0)
        if np.linalg.eigvalsh(correlations).min() < -_TOLERANCE:
            raise SpecificationError(
                f"{what} is not positive semi-definite: no variables can have these covariances "
                f"among {quoted(names)}. Check their signs and sizes."
            )
