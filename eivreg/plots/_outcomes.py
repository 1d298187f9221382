"""The fitted curve of a GLM, over the mean outcome in bins of the readings."""

from typing import TYPE_CHECKING

import numpy as np

from eivreg._data.rows.blocks import Block
from eivreg._data.rows.layout import RESPONSE
from eivreg._engine.fit import Fit
from eivreg._exceptions import NotAvailableError
from eivreg._nonlinear.outcome import outcome_of
from eivreg._nonlinear.readings import OFFSET
from eivreg._statistic import critical_value
from eivreg._types import Array
from eivreg.plots._axes import axes, legend_above, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_BINS = 20
_MIN_ROWS_PER_BIN = 30
_MAX_ROWS = 200_000


def curve_of_means(fitted: Fit, variable: int, alpha: float, ax: "Axes | None") -> "Axes":
    answer, layout = fitted.answer, fitted.sample.layout
    if layout.is_demeaned:
        raise NotAvailableError(
            "With absorb() each level has a curve of its own. Use plots.coefficients, or predict()."
        )
    outcome, naive = outcome_of(fitted.sample), fitted.naive
    family = outcome.distribution
    rows = fitted.sample.rows.in_memory("plots.fit").thinned(_MAX_ROWS).raw()
    values, weights = rows.collect(Block.values), rows.whole().weighted(np.ones(rows.nobs))
    regressors, position = values[list(layout.coefficients)], layout.coefficients.index(variable)
    offsets = rows.extras.get(OFFSET, np.zeros(rows.nobs))
    # A count is shown for one unit of exposure.
    means, offset = regressors @ weights / rows.nobs, offsets.mean() * outcome.is_binary

    def at(x: Array) -> Array:
        grid = np.tile(means, (len(x), 1))
        grid[:, position] = x
        return grid

    count = np.clip(rows.nobs // _MIN_ROWS_PER_BIN, 2, _MAX_BINS)
    edges = np.quantile(values[variable], np.linspace(0, 1, count + 1)[:-1])
    bins = np.unique(np.searchsorted(edges, values[variable], "right"), return_inverse=True)[1]
    expected = family.mean(naive.params @ regressors + offsets)
    x, seen, expected = (
        np.bincount(bins, weights * each) / np.bincount(bins, weights)
        for each in (values[variable], values[RESPONSE], expected)
    )
    # Adjust each bin to the regressors' means, keeping its ratio of observed to naively expected
    # rate, or odds.
    moved = family.mean(at(x) @ naive.params + offset)
    heights = moved * seen / expected
    if outcome.is_binary:
        heights /= heights + (1 - moved) * (1 - seen) / (1 - expected)
    ax = axes(ax)
    ax.plot(x, heights, "o", color="0.35", markersize=4, label="mean in bins of the readings")
    ends = np.quantile(values[variable], [0.005, 0.995])
    across = np.linspace(ends[0], ends[1], 100)
    grid, curves = at(across), [(answer, "C0", "-")]
    if answer.method != naive.method:
        curves.insert(0, (naive, "C3", "--"))
    for each, color, style in curves:
        label = f"{each.title}: slope {each.params[position]:.3g}"
        ax.plot(across, family.mean(grid @ each.params + offset), style, color=color, label=label)
    half = critical_value(alpha, answer.df_t()) * answer.covariance.stderrs(grid)
    low, high = (family.mean(grid @ answer.params + offset + each) for each in (-half, half))
    ax.fill_between(across, low, high, alpha=0.2, linewidth=0, label=f"{100 * (1 - alpha):g}% band")
    label = f"mean of {text(layout.names[RESPONSE])}"
    if outcome.inputs and not outcome.is_binary:
        label += " per unit of exposure"
    if answer.df_model > 1:
        label += ",\nat the other regressors' means"
    ax.set(xlabel=text(layout.names[variable]), ylabel=label)
    legend_above(ax, 2)
    return ax
