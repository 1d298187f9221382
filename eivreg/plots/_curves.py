"""A fitted curve over its points, and its residuals."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from eivreg._curve import prediction
from eivreg._data.rows.layout import RESPONSE
from eivreg._data.table.names import locate
from eivreg._engine.fit import Fit
from eivreg._statistic import critical_value
from eivreg.plots._axes import axes, legend_above, text
from eivreg.plots._points import MAX_POINTS, draw_errors, draw_points, evenly_spaced

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GRID_POINTS = 300  # points at which the curve is evaluated


def _typical(values: Any, count: int) -> Any:
    """Repeat a typical observed value: the median of numbers, or the most common label."""
    is_number = values.dtype.kind == "f"
    value = np.sort(values)[len(values) // 2] if is_number else pd.Series(values).mode()[0]
    return np.full(count, value, values.dtype)


def fit(
    fitted: Fit, variable: str | None, alpha: float, identity: bool, ax: "Axes | None"
) -> "Axes":
    at, answer = prediction.at_the_estimate(fitted), fitted.answer
    path, chosen = at.points.path, evenly_spaced(len(at.points), MAX_POINTS)
    locate(variable or path.regressor, [path.regressor], "variable", "the mismeasured regressor")
    points, true = at.points.part(chosen), at.near.true[chosen]
    low, high = min(points.x.min(), true.min()), max(points.x.max(), true.max())
    grid = np.linspace(low, high, _GRID_POINTS)
    if low > 0:
        # Add log-spaced points, so that the curve stays smooth if the axis is made logarithmic.
        grid = np.union1d(grid, np.geomspace(low, high, _GRID_POINTS))
    along, held = (
        replace(path, others={name: _typical(each, count) for name, each in path.others.items()})
        for count in (len(grid), len(points))
    )
    with np.errstate(all="ignore"):
        y = points.y - points.path(at.params, true) + held(at.params, true)
        centre = along(at.params, grid)
    ax = axes(ax)
    draw_points(ax, points.x, y)
    draw_errors(ax, points.x, y, np.array([[points.xx, points.xy], [points.xy, points.yy]]).T)
    if identity:
        ax.plot(grid, grid, ":", color="black", linewidth=1, label="y = x")
    ax.plot(grid, centre, color="C0", label=answer.title)
    half = critical_value(alpha, answer.df_t()) * prediction.stderrs(fitted, along, grid)
    band = f"{100 * (1 - alpha):g}% band"
    ax.fill_between(grid, centre - half, centre + half, alpha=0.2, linewidth=0, label=band)
    settings = "".join(
        f", at {name} = {each[0]:{'.4g' if each.dtype.kind == 'f' else ''}}"
        for name, each in held.others.items()
    )
    ax.set(
        xlabel=text(path.regressor), ylabel=text(fitted.sample.layout.names[RESPONSE] + settings)
    )
    legend_above(ax, 3)
    return ax


def residuals(fitted: Fit, ax: "Axes | None") -> "Axes":
    at, ax = prediction.at_the_estimate(fitted), axes(ax)
    has_error_bars = fitted.answer.statistics.keys() & {"mswd", "scatter"}
    draw_points(ax, at.near.true, at.near.distances)
    ax.axhline(0, color="C0", linewidth=1.2)
    ax.set(
        xlabel=f"estimated true {text(at.points.path.regressor)}",
        ylabel="residual over its standard deviation" if has_error_bars else "residual",
    )
    return ax
