"""Starting points for York's fit, whose objective can have several minima.

Lines are tried in every direction and at every scale, on the rows or on a part of them. Each is
improved by a few steps that hold the rows' weights and minimise the rest exactly, which finds even
the narrow minima that precise points make.
"""

from functools import lru_cache

import numpy as np

from eivreg._data.algebra.regression import Regression
from eivreg._data.rows.blocks import Block
from eivreg._errors.known_errors import KnownErrors
from eivreg._types import Array

_SEARCH_ROWS = 2000
_SEARCH_ROWS_IF_LARGE = 400
_LARGE_SAMPLE = 20_000
_STEPS = 6
_MAX_STARTS = 4
# The limit on lines times rows times products, which is about a tenth of a second for each step.
_BUDGET = 3e8


@lru_cache(maxsize=16)
def _directions(size: int) -> Array:
    """Combinations of [X, y], in a fixed order in which any first few are well spread."""
    random = np.random.default_rng(0)
    if size == 2:
        slopes = random.permutation(
            np.r_[np.geomspace(1e-3, 1e3, 16), np.tan(np.linspace(0.2, 1.4, 8))]
        )
        combinations = np.column_stack(
            [np.outer(slopes, [1, -1]).ravel(), np.ones(2 * len(slopes))]
        )
    else:
        combinations = random.normal(size=(300, size)) * 10 ** random.uniform(-2, 0, (300, size))
    return np.vstack([np.eye(size) + 1e-6, combinations])


def _sample(regression: Regression, known: KnownErrors) -> tuple[Array, Array, Array]:
    """For a systematic subsample: [W, X, y], the error covariances as vectors, and the weights."""
    step = -(
        -regression.nobs
        // (_SEARCH_ROWS if regression.nobs < _LARGE_SAMPLE else _SEARCH_ROWS_IF_LARGE)
    )
    variables, size = regression.scorer(regression.variables), len(known.mean)

    def part(block: Block) -> list[Array]:
        few = block.rows.part(np.arange(block.span.start, block.span.stop, step)).whole()
        errors = np.repeat(known.constant[..., None], few.size, axis=2)
        for i, j, values in known.varying(few):
            errors[i, j] = errors[j, i] = values
        return [
            np.vstack(
                [variables(few), errors.reshape(size**2, -1), few.weighted(np.ones(few.size))]
            )
        ]

    rows = np.hstack(regression.rows.sum(part))
    return rows[: -1 - size**2], rows[-1 - size**2 : -1], rows[-1]


def _improve(
    lines: Array, values: Array, errors: Array, weights: Array
) -> tuple[Array, Array, Array]:
    """For each line: its objective, its coefficients on [W, X, y], and a better line."""
    count, size = lines.shape
    n_controls = len(values) - size
    variances = (lines[:, :, None] * lines[:, None]).reshape(count, -1) @ errors
    precisions = 1 / np.maximum(variances, 1e-12 * variances.mean(axis=1, keepdims=True) + 1e-150)
    moments = (values * (precisions * weights)[:, None]) @ values.T
    moments += 1e-14 * np.einsum("lii->l", moments)[:, None, None] * np.eye(len(values))
    on_controls = np.linalg.solve(
        moments[:, :n_controls, :n_controls], moments[:, :n_controls, n_controls:]
    )
    combinations = np.hstack([-np.einsum("lwv,lv->lw", on_controls, lines), lines])
    squares = np.square(combinations @ values) * precisions * weights
    # At a minimum, M a = N a with M the weighted moments and N = sum of (e / variance)^2 Omega.
    noise = ((squares * precisions) @ errors.T).reshape(count, size, size)
    partialled = (
        moments[:, n_controls:, n_controls:] - moments[:, n_controls:, :n_controls] @ on_controls
    )
    whiten = np.linalg.inv(np.linalg.cholesky(partialled))
    vectors = np.linalg.eigh(whiten @ noise @ whiten.swapaxes(1, 2))[1][..., -1]
    better = np.einsum("lij,li->lj", whiten, vectors)
    return squares.sum(axis=1), combinations, better / np.linalg.norm(better, axis=1, keepdims=True)


def promising(regression: Regression, known: KnownErrors) -> list[Array]:
    """Working coefficients near each of the lowest minima."""
    values, errors, weights = _sample(regression, known)
    is_part = values.shape[1] < regression.nobs
    count = int(min(_BUDGET / (values.shape[1] * len(values) ** 2), 24 if is_part else 1000))
    lines = _directions(len(known.mean))[: max(count, 4)]
    lowest, best = np.full(len(lines), np.inf), np.zeros((len(lines), len(values)))
    for _ in range(_STEPS):
        try:
            objectives, combinations, lines = _improve(lines, values, errors, weights)
        except np.linalg.LinAlgError:
            break
        is_lower = objectives < lowest
        lowest[is_lower], best[is_lower] = objectives[is_lower], combinations[is_lower]
    # A part of the rows may rank two minima wrongly, but not by much.
    order = [i for i in np.argsort(lowest) if lowest[i] < 1.5 * lowest.min() and best[i, -1]]
    starts: list[Array] = []
    for start in -best[order, :-1] / best[order, -1:]:
        if all(
            np.abs(start - other).max() > 0.03 * max(np.abs(other).max(), 0.1) for other in starts
        ):
            starts.append(start)
    return starts[:_MAX_STARTS]
