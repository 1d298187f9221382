"""Plots of the data behind one fit."""

from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from eivreg import _arguments
from eivreg._curve.results import CurveResults
from eivreg._data.effects.demeaning import before_demeaning
from eivreg._data.rows.blocks import Block
from eivreg._data.rows.layout import RESPONSE
from eivreg._data.table.names import locate
from eivreg._engine.fit import Fit
from eivreg._engine.least_squares import implied
from eivreg._exceptions import NotAvailableError, SpecificationError
from eivreg._linear.lines.censored.censored import CensoredEstimate
from eivreg._linear.lines.method_comparison import readings, scales
from eivreg._linear.lines.resistant import ResistantEstimate
from eivreg._linear.results import EIVResults
from eivreg._nonlinear.glm.results import GLMResults
from eivreg._results.results import Results
from eivreg._statistic import critical_value
from eivreg._types import Array, Mask
from eivreg.plots import _curves
from eivreg.plots._axes import axes, legend_above, text
from eivreg.plots._outcomes import curve_of_means
from eivreg.plots._points import MAX_POINTS, draw_errors, draw_points, evenly_spaced

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.path import Path


def _fit_of(results: Results, plot: str, models: tuple[str, ...] = ("EIV",)) -> Fit:
    is_ours = isinstance(results, Results)
    if not (
        is_ours and (results._fit.sample.layout.mismeasured or isinstance(results, CurveResults))
    ):
        raise SpecificationError(
            f"plots.{plot} needs an eivreg result with a mismeasured regressor."
        )
    if (model := results._fit.family.model) not in models:
        raise SpecificationError(
            f"plots.{plot} is for a fit of {' or '.join(models)}, and this one is of {model}. Use "
            "plots.coefficients."
        )
    if isinstance(results, EIVResults):
        results._answer.require_linear()
    return results._fit


def fit(
    results: Results,
    variable: str | None = None,
    *,
    alpha: float = 0.05,
    identity: bool = False,
    ax: "Axes | None" = None,
) -> "Axes":
    """The data with error bars, the OLS line, and the fitted line with its confidence band.

    With further regressors, y is adjusted to their means with the fitted coefficients. Error bars
    are one standard deviation, stated or implied; correlated errors are drawn as ellipses of that
    size. Outliers are ringed, and censored readings are drawn as arrows. At most 5,000 points and
    100 error bars are drawn.

    For a GLM, the plot shows the mean of y in bins of the readings, with the naive and the
    corrected curve. For a `Curve`, the other columns are held at their medians, or at their most
    common labels.

    Parameters
    ----------
    results : EIVResults, GLMResults or CurveResults
    variable : str, optional
        The mismeasured regressor on the horizontal axis; by default the first.
    alpha : float
        One minus the level of the band. A fit without a covariance has no band.
    identity : bool
        Also draw y = x.
    ax : Axes, optional
    """
    fitted, level = (
        _fit_of(results, "fit", ("EIV", "GLM", "Curve")),
        _arguments.probability("alpha", alpha),
    )
    answer, layout = fitted.answer, fitted.sample.layout
    if isinstance(results, CurveResults):
        return _curves.fit(fitted, variable, level, _arguments.flag("identity", identity), ax)
    names = layout.named(layout.mismeasured)
    chosen = layout.mismeasured[
        locate(variable or names[0], names, "variable", "a mismeasured regressor")
    ]
    if isinstance(results, GLMResults):
        return curve_of_means(fitted, chosen, level, ax)
    position, rows = layout.coefficients.index(chosen), fitted.sample.rows.in_memory("plots.fit")
    totals = rows.raw().sum(lambda block: block.weighted(block.values()).sum(axis=1))
    means = totals[list(layout.coefficients)] / rows.nobs
    values = rows.thinned(MAX_POINTS).raw().collect(Block.values)
    others = np.delete(np.arange(len(means)), position)
    deviations = values[list(layout.coefficients)][others].T - means[others]
    x, y = values[chosen], values[RESPONSE] - deviations @ answer.params[others]

    ax = axes(ax)
    is_plain = _mark_special_points(ax, x, y, fitted)
    draw_points(ax, x[is_plain], y[is_plain])
    with suppress(NotAvailableError):
        draw_errors(ax, x[is_plain], y[is_plain], _covariances(fitted, chosen)[is_plain])
    grid = np.tile(means, (100, 1))
    grid[:, position] = across = np.linspace(x.min(), x.max(), len(grid))
    if _arguments.flag("identity", identity):
        ax.plot(across, across, ":", color="black", linewidth=1, label="y = x")
    lines = [(answer, "C0", "-")]
    if fitted.solution.method.corrects and answer.df_resid:
        lines.insert(0, (fitted.naive, "C3", "--"))
    for each, color, style in lines:
        label = f"{each.title}: slope {each.params[position]:.3g}"
        ax.plot(across, grid @ each.params, style, color=color, label=label)
    if not answer.covariance.lacking:
        centre = grid @ answer.params
        half = critical_value(level, answer.df_t()) * answer.covariance.stderrs(grid)
        band = f"{100 * (1 - level):g}% band"
        ax.fill_between(across, centre - half, centre + half, alpha=0.2, linewidth=0, label=band)
    within = ", within" if layout.is_demeaned else ""
    adjusted = ", at the other regressors' means" if results.df_model > 1 else ""
    ax.set(
        xlabel=text(layout.names[chosen]) + within,
        ylabel=text(layout.names[RESPONSE]) + within + adjusted,
    )
    legend_above(ax, 2)
    return ax


def _mark_special_points(ax: "Axes", x: Array, y: Array, fitted: Fit) -> Mask:
    """Ring the outliers and draw censored points as arrows. Return a mask of the uncensored."""
    estimate, drawn = fitted.solution.estimate, evenly_spaced(fitted.sample.nobs, MAX_POINTS)
    if isinstance(estimate, ResistantEstimate) and (flags := estimate.outliers.flags[drawn]).any():
        ax.scatter(x[flags], y[flags], 90, facecolors="none", edgecolors="C3", label="outliers")
    if not isinstance(estimate, CensoredEstimate):
        return np.ones(len(x), bool)
    limits = estimate.limits
    for signs, arrows in zip(
        limits.signs[:, drawn], ((np.pi, 0), (-np.pi / 2, np.pi / 2)), strict=True
    ):
        for sign, angle in zip((1, -1), arrows, strict=True):
            if (flags := signs == sign).any():
                ax.scatter(x[flags], y[flags], 500, "0.35", marker=_arrow(angle), linewidths=0.8)
    return (limits.signs[:, drawn] == 0).all(axis=0)


def _arrow(angle: float) -> "Path":
    """A marker: a bar at the point, and an arrow from it towards where the reading lay."""
    from matplotlib.path import Path

    strokes = np.array([0.25j, -0.25j, 0, 1, 0.7 + 0.2j, 1, 0.7 - 0.2j, 1]) * np.exp(1j * angle)
    return Path(np.column_stack([strokes.real, strokes.imag]), [Path.MOVETO, Path.LINETO] * 4)


def _covariances(fitted: Fit, variable: int) -> Array:
    """The covariance matrix of each plotted row's horizontal and vertical errors."""
    linear = fitted.solution.linear
    regression, known = linear.regression, linear.errors
    mean = implied.error_covariance(linear, "An error bar")
    if variable not in regression.layout.mismeasured:
        raise NotAvailableError("The fit took this regressor to be error-free.")
    chosen = [regression.layout.mismeasured.index(variable), len(mean) - 1]

    def covariances(block: Block) -> Array:
        matrix = known.of_rows(block) if known else mean[..., None]
        return np.broadcast_to(matrix[np.ix_(chosen, chosen)], (2, 2, block.size))

    rows = regression.rows.in_memory("plots.fit").thinned(MAX_POINTS)
    units = regression.units[chosen]
    return rows.collect(covariances).transpose(2, 0, 1) * np.outer(units, units)


def difference(
    results: EIVResults, *, percent: bool = False, alpha: float = 0.05, ax: "Axes | None" = None
) -> "Axes":
    """y - x against the mean of the two, with limits of agreement (Bland and Altman 1986).

    The lines and their shaded intervals are those of `EIVResults.agreement`. With ``replicates()``
    the points are means, and the limits are those of single readings.

    Parameters
    ----------
    results : EIVResults
        A fit of one method's readings on another's.
    percent : bool
        Show each difference in percent of the two readings' mean.
    alpha : float
        One minus the level of the intervals.
    ax : Axes, optional
    """
    sample = _fit_of(results, "difference").sample
    table, (x, y) = results.agreement(percent, alpha), readings(results._fit)
    ax = axes(ax)
    draw_points(ax, (x.means + y.means) / 2, (y.means - x.means) * scales(x, y, percent))
    mean, *limits = table.estimate[:3]
    labels = f"mean {mean:.3g}", f"limits of agreement {limits[0]:.3g} and {limits[1]:.3g}", None
    for row, style, label in zip(table.itertuples(), ("-", "--", "--"), labels, strict=False):
        ax.axhline(row.estimate, color="C0", linestyle=style, linewidth=1.2, label=label)
        ax.axhspan(row.lower, row.upper, color="C0", alpha=0.15, linewidth=0)
    ax.axhline(0, color="black", linestyle=":", linewidth=1)
    first, second = (
        text(name) for name in sample.layout.named((*sample.layout.mismeasured, RESPONSE))
    )
    ax.set(
        xlabel=f"mean of {first} and {second}",
        ylabel=f"{second} - {first}" + (", % of the mean" if percent else ""),
    )
    legend_above(ax, 2)
    return ax


def residuals(results: Results, *, ax: "Axes | None" = None) -> "Axes":
    """The residuals against the fitted values at the estimated true regressors.

    Plotted against the fitted values at the observed regressors, the residuals would show a slope
    even if the model were right, since both contain the measurement errors. With heteroskedastic
    errors of stated size, each residual is divided by its standard deviation.

    Parameters
    ----------
    results : EIVResults or CurveResults
        A curve's residuals are drawn against the estimated true x.
    ax : Axes, optional
    """
    fitted = _fit_of(results, "residuals", ("EIV", "Curve"))
    if not isinstance(results, EIVResults):
        return _curves.residuals(fitted, ax)
    across, up, label = results.fittedvalues.to_numpy(), results.resid.to_numpy(), "residual"
    linear = fitted.solution.linear
    regression, known, at = linear.regression, linear.errors, "fitted value"
    with suppress(NotAvailableError):
        true, rows = (
            results.true_values(),
            before_demeaning(regression.rows.in_memory("This plot")).raw(),
        )
        observed = rows.collect(lambda block: block.values()[list(regression.layout.mismeasured)])
        across = across + (true.to_numpy() - observed.T) @ results.params[true.columns].to_numpy()
        at = "fitted value at the estimated true regressors"
    if known and known.is_per_row:
        combination = np.append(-linear.slopes, 1)
        stated = regression.rows.collect(
            lambda block: combination @ known.times(combination, known.varying(block))
        )
        variances = stated * regression.units[-1] ** 2 + max(results.equation_variance, 0)
        up = up / np.sqrt(np.maximum(variances, 1e-300))
        label = "residual over its standard deviation"
    ax = axes(ax)
    draw_points(ax, across, up)
    ax.axhline(0, color="C0", linewidth=1.2)
    ax.set(xlabel=at, ylabel=label)
    return ax
