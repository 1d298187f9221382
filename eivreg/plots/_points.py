"""Points and their error bars."""

from typing import TYPE_CHECKING

import numpy as np

from eivreg._types import Array, Indices

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_POINTS = 5000
_MAX_ERROR_BARS = 100


def evenly_spaced(count: int, most: int) -> Indices:
    """The positions of at most `most` evenly spaced items out of `count`."""
    return np.linspace(0, count - 1, min(count, most)).astype(np.intp)


def draw_points(ax: "Axes", x: Array, y: Array) -> None:
    chosen = evenly_spaced(len(x), MAX_POINTS)
    size = 4 if len(x) < 300 else 2
    ax.plot(x[chosen], y[chosen], "o", color="0.35", markersize=size, alpha=0.6, markeredgewidth=0)


def draw_errors(ax: "Axes", x: Array, y: Array, covariances: Array) -> None:
    from matplotlib.collections import PolyCollection

    chosen = evenly_spaced(len(x), _MAX_ERROR_BARS)
    x, y, covariances = x[chosen], y[chosen], covariances[chosen]
    across, up = np.sqrt(np.maximum(covariances.diagonal(axis1=1, axis2=2), 0)).T
    if not covariances[:, 0, 1].any():
        yerr, xerr = (bar if bar.any() else None for bar in (up, across))
        ax.errorbar(x, y, yerr, xerr, fmt="none", color="0.7", linewidth=0.7, zorder=1)
        return
    # Draw the ellipses as polygons: the axes' units differ, so a rotation angle means nothing.
    angles = np.linspace(0, 2 * np.pi, 60)
    lags = np.arccos(np.clip(covariances[:, 0, 1] / np.maximum(across * up, 1e-300), -1, 1))
    outlines = [
        x[:, None] + np.outer(across, np.cos(angles)),
        y[:, None] + up[:, None] * np.cos(angles - lags[:, None]),
    ]
    ax.add_collection(
        PolyCollection(
            list(np.stack(outlines, axis=-1)), facecolors="none", edgecolors="0.6", linewidths=0.7
        )
    )
    ax.autoscale_view()
