"""Plots of the data behind one fit."""

from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from eivreg import _arguments
from eivreg._effects.sweeping import unswept
from eivreg._exceptions import EIVError, NotAvailableError, SpecificationError
from eivreg._fit.fit import Fit
from eivreg._inference import implied
from eivreg._results.base import Results
from eivreg._results.results import EIVResults
from eivreg._rows.blocks import Block
from eivreg._rows.layout import RESPONSE
from eivreg._statistic import critical_value
from eivreg._table.names import locate
from eivreg._types import Array, Indices
from eivreg.plots._axes import axes, legend_above, text
from eivreg.plots._outcomes import curve_of_means

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS, _MOST_BARS = 5000, 100


def _fit_of(results: Results, plot: str, models: tuple[str, ...] = ("EIV",)) -> Fit:
    if not isinstance(results, Results) or not results._fit.sample.layout.mismeasured:
        raise SpecificationError(
            f"plots.{plot} needs an eivreg result with a mismeasured regressor."
        )
    if (model := results._fit.sample.layout.kind.model) not in models:
        raise SpecificationError(
            f"plots.{plot} is for a fit of {' or '.join(models)}, and this one is of {model}. Use "
            "plots.coefficients."
        )
    if model == "EIV":
        results._answer.require_linear()
    return results._fit


def _spread_over(count: int, most: int) -> Indices:
    return np.linspace(0, count - 1, min(count, most)).astype(np.intp)


def _points(ax: "Axes", x: Array, y: Array) -> None:
    chosen = _spread_over(len(x), _MOST_POINTS)
    size = 4 if len(x) < 300 else 2
    ax.plot(x[chosen], y[chosen], "o", color="0.35", markersize=size, alpha=0.6, markeredgewidth=0)


def fit(
    results: Results,
    variable: str | None = None,
    *,
    alpha: float = 0.05,
    identity: bool = False,
    ax: "Axes | None" = None,
) -> "Axes":
    """The data with error bars, the OLS line, and the fitted line with its confidence band.

    With further regressors, y is moved to their means with the fitted coefficients. Bars are one
    standard deviation, stated or implied; correlated errors are drawn as ellipses of that size.
    At most 5,000 points and 100 bars are drawn.

    For a GLM: the mean of y in bins of the readings, with the naive and the corrected curve.

    Parameters
    ----------
    results : EIVResults or GLMResults
    variable : str, optional
        The mismeasured regressor on the horizontal axis; by default the first.
    alpha : float
        One minus the level of the band, which a fit without a covariance lacks.
    identity : bool
        Also draw y = x.
    ax : Axes, optional
    """
    fitted, level = _fit_of(results, "fit", ("EIV", "GLM")), _arguments.probability("alpha", alpha)
    answer, layout = fitted.answer, fitted.sample.layout
    names = layout.named(layout.mismeasured)
    chosen = layout.mismeasured[
        locate(variable or names[0], names, "variable", "a mismeasured regressor")
    ]
    if layout.kind.model == "GLM":
        return curve_of_means(fitted, chosen, level, ax)
    position, rows = layout.coefficients.index(chosen), fitted.sample.rows.in_memory("plots.fit")
    totals = rows.raw().sum(lambda block: block.weighted(block.values()).sum(axis=1))
    means = totals[list(layout.coefficients)] / rows.nobs
    values = rows.thinned(_MOST_POINTS).raw().collect(Block.values)
    others = np.delete(np.arange(len(means)), position)
    deviations = values[list(layout.coefficients)][others].T - means[others]
    x, y = values[chosen], values[RESPONSE] - deviations @ answer.params[others]

    ax = axes(ax)
    _points(ax, x, y)
    with suppress(NotAvailableError):
        _errors(ax, x, y, _covariances(fitted, chosen))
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
    within = ", within" if layout.is_swept else ""
    adjusted = ", at the other regressors' means" if results.df_model > 1 else ""
    ax.set(
        xlabel=text(layout.names[chosen]) + within,
        ylabel=text(layout.names[RESPONSE]) + within + adjusted,
    )
    legend_above(ax, 2)
    return ax


def _covariances(fitted: Fit, variable: int) -> Array:
    """The covariance of each plotted row's errors, across and up."""
    linear = fitted.solution.linear
    regression, known = linear.regression, linear.errors
    mean = implied.error_covariance(linear, "An error bar")
    if variable not in regression.layout.mismeasured:
        raise NotAvailableError("The fit took this regressor to be exact.")
    chosen = [regression.layout.mismeasured.index(variable), len(mean) - 1]

    def covariances(block: Block) -> Array:
        matrix = known.of_rows(block) if known else mean[..., None]
        return np.broadcast_to(matrix[np.ix_(chosen, chosen)], (2, 2, block.size))

    rows = regression.rows.in_memory("plots.fit").thinned(_MOST_POINTS)
    units = regression.units[chosen]
    return rows.collect(covariances).transpose(2, 0, 1) * np.outer(units, units)


def _errors(ax: "Axes", x: Array, y: Array, covariances: Array) -> None:
    from matplotlib.collections import PolyCollection

    chosen = _spread_over(len(x), _MOST_BARS)
    x, y, covariances = x[chosen], y[chosen], covariances[chosen]
    across, up = np.sqrt(np.maximum(covariances.diagonal(axis1=1, axis2=2), 0)).T
    if not covariances[:, 0, 1].any():
        yerr, xerr = (bar if bar.any() else None for bar in (up, across))
        ax.errorbar(x, y, yerr, xerr, fmt="none", color="0.7", linewidth=0.7, zorder=1)
        return
    # Drawn from points, since the axes' units differ and an angle would mean nothing.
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


def difference(
    results: EIVResults, *, percent: bool = False, alpha: float = 0.05, ax: "Axes | None" = None
) -> "Axes":
    """y - x against the mean of the two, with limits of agreement (Bland and Altman 1986).

    The limits are the mean difference and 1.96 standard deviations s either side. The shaded
    intervals use t on n - 1, with standard errors s / sqrt(n) for the mean and s sqrt(3 / n) for a
    limit. Only the fit's rows matter, not its line or its weights.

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
    if len(sample.layout.mismeasured) > 1:
        raise SpecificationError("plots.difference compares two methods: fit one regressor.")
    chosen = (*sample.layout.mismeasured, RESPONSE)
    rows = unswept(sample.rows.in_memory("plots.difference")).raw()
    x, y = rows.collect(lambda block: block.values()[list(chosen)])
    levels, gaps = (x + y) / 2, y - x
    if _arguments.flag("percent", percent):
        if levels.min() <= 0:
            raise EIVError("Differences in percent need positive values. Use percent=False.")
        gaps = 100 * gaps / levels
    mean, sd, count = gaps.mean(), gaps.std(ddof=1), len(gaps)
    half = critical_value(_arguments.probability("alpha", alpha), count - 1) * sd / np.sqrt(count)
    ax = axes(ax)
    _points(ax, levels, gaps)
    limits = mean - 1.96 * sd, mean + 1.96 * sd
    for height, width, style, label in (
        (mean, half, "-", f"mean {mean:.3g}"),
        (
            limits[0],
            3**0.5 * half,
            "--",
            f"limits of agreement {limits[0]:.3g} and {limits[1]:.3g}",
        ),
        (limits[1], 3**0.5 * half, "--", None),
    ):
        ax.axhline(height, color="C0", linestyle=style, linewidth=1.2, label=label)
        ax.axhspan(height - width, height + width, color="C0", alpha=0.15, linewidth=0)
    ax.axhline(0, color="black", linestyle=":", linewidth=1)
    first, second = (text(name) for name in sample.layout.named(chosen))
    ax.set(
        xlabel=f"mean of {first} and {second}",
        ylabel=f"{second} - {first}" + (", % of the mean" if percent else ""),
    )
    legend_above(ax, 2)
    return ax


def residuals(results: EIVResults, *, ax: "Axes | None" = None) -> "Axes":
    """The residuals against the fitted values at the estimated true regressors.

    Against those at the observed regressors they would slope even if the model were right, since
    both hold the errors. With errors that differ by row, each is divided by its standard deviation.

    Parameters
    ----------
    results : EIVResults
    ax : Axes, optional
    """
    fitted = _fit_of(results, "residuals")
    across, up, label = results.fittedvalues.to_numpy(), results.resid.to_numpy(), "residual"
    linear = fitted.solution.linear
    regression, known, at = linear.regression, linear.errors, "fitted value"
    with suppress(NotAvailableError):
        true, rows = results.true_values(), unswept(regression.rows.in_memory("")).raw()
        observed = rows.collect(lambda block: block.values()[list(regression.layout.mismeasured)])
        across = across + (true.to_numpy() - observed.T) @ results.params[true.columns].to_numpy()
        at = "fitted value at the estimated true regressors"
    if known and known.is_per_row:
        combination = np.append(-linear.slopes, 1)
        stated = regression.rows.in_memory("").collect(
            lambda block: combination @ known.times(combination, known.varying(block))
        )
        variances = stated * regression.units[-1] ** 2 + max(results.equation_variance, 0)
        up = up / np.sqrt(np.maximum(variances, 1e-300))
        label = "residual over its standard deviation"
    ax = axes(ax)
    _points(ax, across, up)
    ax.axhline(0, color="C0", linewidth=1.2)
    ax.set(xlabel=at, ylabel=label)
    return ax
