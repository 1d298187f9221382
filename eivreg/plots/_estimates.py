"""Plots of estimates: across fits, reliabilities and simulated samples."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from eivreg import _arguments
from eivreg._data.table.names import locate, locate_all
from eivreg._exceptions import SpecificationError
from eivreg._results.compare import columns_of
from eivreg._simulation.study import Simulation
from eivreg._types import Array
from eivreg.plots._axes import axes, legend_above, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def coefficients(
    results: Sequence[Any] | Mapping[str, Any],
    terms: str | Sequence[str] | None = None,
    *,
    alpha: float = 0.05,
    ax: "Axes | None" = None,
) -> "Axes":
    """Estimates and confidence intervals across fits.

    Parameters
    ----------
    results : list or dict
        Results of eivreg or of statsmodels, as for `eivreg.compare`.
    terms : str or list of str, optional
        By default all but the intercept.
    alpha : float
        One minus the confidence level.
    ax : Axes, optional
    """
    columns = columns_of(results, None, _arguments.probability("alpha", alpha))
    known = list(dict.fromkeys(term for column in columns for term in column.terms.index))
    if terms is None:
        shown = [term for term in known if term != "Intercept"]
    else:
        shown = [known[j] for j in locate_all(terms, known, "terms", "a coefficient")]
    ax = axes(ax)
    ax.axvline(0, color="0.7", linewidth=0.8)
    for i, column in enumerate(columns):
        table = column.terms.reindex(shown)
        heights = np.arange(len(shown)) + 0.7 * ((i + 0.5) / len(columns) - 0.5)
        (points,) = ax.plot(table["estimate"], heights, "o", label=text(column.label))
        ax.hlines(heights, table["lower"], table["upper"], color=points.get_color())
    ax.set_yticks(range(len(shown)), [text(term) for term in shown])
    ax.set(ylim=(len(shown) - 0.5, -0.5), xlabel=f"estimate and {100 * (1 - alpha):g}% interval")
    legend_above(ax, 4)
    return ax


def sensitivity(table: pd.DataFrame, *, ax: "Axes | None" = None) -> "Axes":
    """The corrected estimate and its interval against the assumed reliability.

    Parameters
    ----------
    table : DataFrame
        What `EIV.sensitivity` returns. Its infeasible part is shaded.
    ax : Axes, optional
    """
    if not {"estimate", "lower", "upper", "feasible"} <= set(getattr(table, "columns", ())):
        raise SpecificationError(
            "plots.sensitivity takes the table that model.sensitivity() returns."
        )
    about, table, ax = table.attrs, table.sort_index(), axes(ax)
    grid, infeasible = table.index.to_numpy(), table.index[~table["feasible"]]
    ax.plot(grid, table["estimate"], "o-", markersize=3, label="corrected estimate")
    band = f"{100 * (1 - about.get('alpha', 0.05)):g}% interval"
    ax.fill_between(grid, table["lower"], table["upper"], alpha=0.2, linewidth=0, label=band)
    if len(infeasible):
        edge = grid[min(len(infeasible), len(grid) - 1)]
        ax.axvspan(
            grid[0], (infeasible.max() + edge) / 2, color="0.88", label="contradicted by the data"
        )
    ax.set_xlabel(f"assumed reliability of {text(about.get('variable', 'the regressor'))}")
    ax.set_ylabel(f"coefficient of {text(about.get('term', 'the regressor'))}")
    legend_above(ax, 2)
    return ax


def distributions(
    simulation: Simulation, term: str | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """The Monte Carlo distribution of each fit's estimates, with the true value marked.

    The axis leaves out each fit's most extreme 1% on either side.

    Parameters
    ----------
    simulation : Simulation
    term : str, optional
        By default the first slope.
    ax : Axes, optional
    """
    if not isinstance(simulation, Simulation) or simulation.draws.empty:
        raise SpecificationError("plots.distributions takes a result of simulate() that has draws.")
    known = sorted(simulation.draws["term"].unique(), key=lambda name: name == "Intercept")
    term = known[locate(term or known[0], known, "term", "a simulated coefficient")]
    draws, ax = simulation.draws[simulation.draws["term"] == term], axes(ax)
    groups, truth = draws.groupby("fit", sort=False), draws["true"].median()
    ends = pd.Series([truth, *groups["estimate"].quantile([0.01, 0.99])]).dropna()
    edges = np.histogram_bin_edges(ends, 60)
    for name, group in groups:
        missed = ((group["lower"] > group["true"]) | (group["upper"] < group["true"])).mean()
        density = np.histogram(group["estimate"], edges)[0] / len(group) / np.diff(edges)
        label = f"{text(name)}: {missed:.0%} of intervals miss"
        ax.stairs(density, edges, fill=True, alpha=0.5, label=label)
    ax.axvline(truth, color="black", linewidth=1, label="true value")
    ax.set(xlabel=f"estimated coefficient of {text(term)}", ylabel="density")
    legend_above(ax, 2)
    return ax


def iso_inconsistency(
    levels: Sequence[float] = (-0.6, -0.4, -0.2, -0.1, 0.1, 0.2, 0.4, 0.6),
    *,
    params: tuple[float, float] = (1.0, 0.0),
    variances: tuple[float, float] = (1.0, 0.2),
    ax: "Axes | None" = None,
) -> "Axes":
    """Curves of equal OLS bias in the second of two slopes (Dagenais and Dagenais 1994, Figure 1).

    Each regressor has an error variance of lambda times its true variance, and the true values have
    correlation r. The bias is that of `eivreg.ols_bias`. The defaults are the paper's.

    Parameters
    ----------
    levels : sequence of float
        The biases to draw.
    params : (float, float)
        The true slopes.
    variances : (float, float)
        The variances of the true regressors.
    ax : Axes, optional
    """
    if min(variances) <= 0:
        raise SpecificationError("Both variances must be positive.")
    r, share = np.meshgrid(np.linspace(-0.99, 0.99, 397), np.linspace(0, 1, 401))
    first = params[0] * np.sqrt(variances[0] / variances[1])
    bias = share * (r * first - (1 + share) * params[1]) / ((1 + share) ** 2 - r**2)
    ax = axes(ax)
    curves = ax.contour(r, share, bias, sorted(levels), colors="C0", linewidths=1)
    # Left to itself, matplotlib puts the labels on the top edge.
    pieces = [piece for path in curves.get_paths() for piece in _pieces(path)]
    ax.clabel(curves, fmt="%g", manual=[piece[len(piece) // 2] for piece in pieces])
    ax.set_xlabel("correlation of the true regressors, $r_{12}$")
    ax.set_ylabel(r"error variance over true variance, $\lambda$")
    ax.set_title(rf"Large-sample bias of OLS for $\beta_2$ = {params[1]:g}")
    return ax


def _pieces(path: Any) -> list[Array]:
    """The unbroken runs of a contour's points."""
    if not len(path.vertices):
        return []
    return np.split(path.vertices, np.flatnonzero(path.codes == path.MOVETO)[1:])
