import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from support import FITS, FORMULA, close, every_fit, fit, misfit, refused

import eivreg
from eivreg import EIV, plots


@pytest.fixture
def ax():
    yield pyplot.subplots()[1]
    pyplot.close("all")


def slope(line):
    x, y = line.get_data()
    return (y[-1] - y[0]) / (x[-1] - x[0])


@every_fit
def test_the_fit_plot_has_both_lines(data, options, ax):
    result = fit(data, **options)
    assert plots.fit(result, "x2", ax=ax) is ax
    close(slope(ax.lines[-1]), result.params["x2"])
    close(slope(ax.lines[1]), fit(data, "ols").params["x2"])
    assert ax.get_xlabel() == "x2"


@misfit
def test_error_bars_are_the_stated_deviations_and_the_band_is_the_prediction_interval(data, ax):
    data = data.head(40)
    result = fit(data, "york", "y ~ x1", error_sd={"x1": "sd1", "y": 1.5})
    plots.fit(result, ax=ax)
    across, up = (np.array(bars.get_segments()) for bars in ax.containers[0].lines[2])
    close(np.ptp(across[:, :, 0], axis=1), 2 * data.sd1)
    close(np.ptp(up[:, :, 1], axis=1), 3)
    band = ax.collections[-1].get_paths()[0].vertices[:, 1]
    close(band.max(), result.get_prediction({"x1": data.x1.max()}).conf_int()[0, 1])


def test_the_coefficient_plot(data, ax):
    results = {"_ols $": fit(data, "ols"), "$x^$": fit(data)}
    plots.coefficients(results, ["x1", "w"], ax=ax).figure.canvas.draw()
    close(ax.lines[-1].get_xdata(), results["$x^$"].params[["x1", "w"]].to_numpy())
    close(
        np.array(ax.collections[-1].get_segments())[:, :, 0], results["$x^$"].conf_int().iloc[1::2]
    )
    assert len(ax.get_legend().get_texts()) == 2


def test_the_sensitivity_plot_shades_the_infeasible_part(data, ax):
    table = EIV.from_formula(FORMULA, data).sensitivity("x1")
    plots.sensitivity(table, ax=ax)
    close(ax.lines[0].get_ydata(), table.estimate.to_numpy(), equal_nan=True)
    assert ax.patches[0].get_label() == "contradicted by the data"


def test_the_distribution_plot(data, ax):
    study = eivreg.simulate(data, {"t1": 1}, rsquared=0.8, reliability={"t1": 0.7}, reps=30, seed=0)
    plots.distributions(study, ax=ax)
    assert ax.patches[0].get_label() == "ols: 100% of intervals miss"
    assert ax.lines[0].get_xdata()[0] == 1


def test_iso_inconsistency_curves_follow_ols_bias(ax):
    plots.iso_inconsistency([0.3], params=(1, 0.5), ax=ax)
    r, share = ax.collections[0].get_paths()[0].vertices[20]
    cov = pd.DataFrame([[1, r * 0.2**0.5], [r * 0.2**0.5, 0.2]], ["a", "b"], ["a", "b"])
    bias = eivreg.ols_bias({"a": 1, "b": 0.5}, cov, {"a": share, "b": 0.2 * share})
    close(bias["b"], 0.3, 1e-3)


def test_plots_say_what_they_need(data, monkeypatch):
    with refused("not a mismeasured regressor"):
        plots.fit(fit(data, **FITS["ols"]), "w")
    with refused("model.sensitivity"):
        plots.sensitivity(data)
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"\[plot\]"):
        plots.iso_inconsistency()


@misfit
def test_correlated_errors_are_ellipses_and_the_identity_comes_on_request(data, ax):
    data = data.head(9)
    result = fit(data, "york", "y ~ x1", error_sd={"x1": "sd1", "y": 1.5}, error_corr=-0.6)
    plots.fit(result, identity=True, ax=ax)
    outline = ax.collections[0].get_paths()[0].vertices - data[["x1", "y"]].iloc[0].to_numpy()
    across, up = (outline / [data.sd1[0], 1.5]).T
    close((across**2 + 1.2 * across * up + up**2) / 0.64, 1)
    close(slope(ax.lines[1]), 1)
    ax.figure.canvas.draw()
    assert ax.get_legend().get_window_extent().y0 >= ax.get_window_extent().y1


@pytest.mark.parametrize("percent", [False, True])
def test_the_difference_plot(data, ax, percent):
    data = data.head(50)[["x1", "z1"]] + 20
    plots.difference(fit(data, "passing-bablok", "z1 ~ x1"), percent=percent, ax=ax)
    gaps = (data.z1 - data.x1) * (100 / data.mean(axis=1) if percent else 1)
    close(ax.lines[0].get_ydata(), gaps)
    close(
        [line.get_ydata()[0] for line in ax.lines[1:4]],
        gaps.mean() + gaps.std() * np.array([0, -1.96, 1.96]),
    )
    heights = ax.patches[1].get_patch_transform().transform(ax.patches[1].get_path().vertices)[:, 1]
    close(np.ptp(heights), 2 * 2.009575 * gaps.std() * (3 / 50) ** 0.5, 1e-6)


@pytest.mark.parametrize("name", ["ols", "fuller", "corrected", "weighted per row", "scatter"])
def test_the_residual_plot_has_no_slope_under_the_model(data, ax, name):
    plots.residuals(fit(data, **FITS[name]), ax=ax)
    across, up = ax.lines[0].get_data()
    assert abs(np.corrcoef(across, up)[0, 1]) < 0.02
    if "sd1" in str(FITS[name]):
        close(up.std(), 1, 0.05)
