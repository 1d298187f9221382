"""What a fitted curve predicts, of y from x and of x from y."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from eivreg._arguments import quoted
from eivreg._curve.fitting import CurveEstimate
from eivreg._curve.formula import column_key, columns_of, function_of
from eivreg._curve.least_squares import FittedCurve, evaluated
from eivreg._curve.points import CurveInX
from eivreg._data.rows.blocks import Rows
from eivreg._data.table.dtypes import is_missing, require_numbers
from eivreg._engine.checks.error_bars import is_heteroskedastic_in
from eivreg._engine.fit import Fit
from eivreg._exceptions import EIVError, NotAvailableError, SpecificationError, warn
from eivreg._results.new_data import as_table
from eivreg._results.prediction import (
    INVERSE_COLUMNS,
    Prediction,
    new_readings,
    warn_if_heteroskedastic,
)
from eivreg._statistic import critical_value
from eivreg._types import Array, Mask

# The points of the grid within the data's range of x, and on each side beyond it.
_GRID_WITHIN = 1000
_GRID_BEYOND = 300
# How far the grid reaches, in multiples of that range.
_MAX_EXTRAPOLATION = 1e4
_BISECTIONS = 55
_READINGS_AT_ONCE = 2000


def _of_sample(fit: Fit, rows: Rows) -> tuple[CurveInX, Array]:
    """The curve and x of the fit's own rows."""
    function, name = function_of(fit.sample), fit.answer.statistics["curve"]["regressor"]
    columns = {each: rows.extras[column_key(each)] for each in function.columns}
    return CurveInX(function, name, columns), columns[name]


def _require_unchanged(fit: Fit) -> None:
    """Refuse to predict if a variable that the user's function reads has changed since the fit."""
    try:
        path, x = _of_sample(fit, fit.sample.rows)
    except NotAvailableError:
        return
    expected = fit.answer.statistics["curve"]["probe"]
    if not np.isclose(path.probe(fit.answer.params, x), expected, 1e-9, 0):
        raise EIVError(
            "The curve no longer gives the values that it was fitted with: a variable that your "
            "function reads, or the data, have changed. Restore that, or fit again. A variable "
            "that is named in the formula is kept as it was."
        )


def at_the_estimate(fit: Fit) -> FittedCurve:
    _require_unchanged(fit)
    estimate = fit.solution.estimate
    assert isinstance(estimate, CurveEstimate)
    with np.errstate(all="ignore"):
        return evaluated(estimate.fitted, fit.answer.params)


def _rows(fit: Fit, exog: Any) -> tuple[pd.Index, Mask, CurveInX, Array]:
    """The rows to predict: their labels, which are complete, and the curve and x of those."""
    function, name = function_of(fit.sample), fit.answer.statistics["curve"]["regressor"]
    _require_unchanged(fit)
    if exog is None:
        rows, index = fit.sample.rows.in_memory("A value for each row"), fit.sample.labels()
        rows.guard.verify()
        return index, np.ones(len(index), bool), *_of_sample(fit, rows)
    is_row = isinstance(exog, pd.Series) and name in exog.index
    if not (is_row or isinstance(exog, Mapping) or hasattr(exog, "columns")):
        if len(function.columns) > 1 or np.ndim(exog) > 1:
            raise SpecificationError(
                f"To predict, pass a DataFrame or a dict with {quoted(function.columns)}."
            )
        exog = exog.to_frame(name) if isinstance(exog, pd.Series) else {name: np.ravel(exog)}
    table = as_table(fit.sample, exog)
    columns, is_known = columns_of(table, function.columns), np.ones(len(table), bool)
    x = require_numbers(table.column(name), name)
    for each in function.columns:
        if (missing := is_missing(table.column(each), each)) is not None:
            is_known &= ~missing
    return table.index, is_known, CurveInX(function, name, columns).part(is_known), x[is_known]


def _series(index: pd.Index, is_known: Mask, values: Array) -> pd.Series:
    found = np.full(len(index), np.nan)
    found[is_known] = values
    return pd.Series(found, index)


def _means(fit: Fit, path: CurveInX, x: Array) -> Array:
    with np.errstate(all="ignore"):
        values = path(fit.answer.params, x) if len(x) else x
    if count := np.count_nonzero(np.isnan(values)):
        warn(f"{count:,} row(s) lie outside the curve's domain, so their predictions are NaN.")
    return values


def stderrs(fit: Fit, path: CurveInX, x: Array) -> Array:
    """The standard errors of the curve at each x, by the delta method."""
    answer = fit.answer
    with np.errstate(all="ignore"):
        gradient = path.gradient(answer.params, x, answer.statistics["curve"]["steps"])
        return answer.covariance.stderrs(gradient.T)


def mean(fit: Fit, exog: Any) -> pd.Series:
    index, is_known, path, x = _rows(fit, exog)
    return _series(index, is_known, _means(fit, path, x))


def with_uncertainty(fit: Fit, exog: Any) -> Prediction:
    (index, is_known, path, x), statistics = _rows(fit, exog), fit.answer.statistics["curve"]
    return Prediction(
        _series(index, is_known, _means(fit, path, x)),
        _series(index, is_known, stderrs(fit, path, x) if len(x) else x),
        statistics["of y"] + statistics["scatter"],
        fit.answer.df_t(),
    )


def inverse(fit: Fit, values: Any, error_sd: Any, alpha: float) -> pd.DataFrame:
    """The x of each reading. Its limits are where the prediction band stops holding the reading."""
    function, statistics = function_of(fit.sample), fit.answer.statistics["curve"]
    if others := [name for name in function.columns if name != statistics["regressor"]]:
        raise NotAvailableError(
            f"inverse_predict() needs a curve of one column, and this one also reads "
            f"{quoted(others)}. Fit each of their settings by itself."
        )
    index, readings, stated = new_readings(values, error_sd)
    _require_unchanged(fit)
    with suppress(EIVError):
        fitted = at_the_estimate(fit)
        points, near = fitted.points, fitted.near
        if statistics["scatter"] and is_heteroskedastic_in(near.distances, near.true):
            warn(
                "The scatter is heteroskedastic (it changes along the curve), and the intervals "
                "take its average. If it grows with y, fit the logarithm."
            )
        elif stated is None:
            warn_if_heteroskedastic(points.x, points.yy + statistics["scatter"])
    variances = statistics["scatter"] + (statistics["of y"] if stated is None else stated)
    variances, found = variances * np.ones(len(index)), np.full((len(index), 4), np.nan)
    known = np.flatnonzero(~np.isnan(readings + variances))
    with np.errstate(all="ignore"):
        inverted = _Inverse(fit, CurveInX(function, statistics["regressor"], {}), alpha)
        for start in range(0, len(known), _READINGS_AT_ONCE):
            chosen = known[start : start + _READINGS_AT_ONCE]
            found[chosen] = inverted.of(readings[chosen], variances[chosen]).T
    x, (low, high) = found[known, 0], statistics["range"]
    if count := np.count_nonzero(np.isnan(x)):
        warn(f"The curve never reaches {count:,} of the readings, so their x is NaN.")
    if count := np.count_nonzero((x < low) | (x > high)):
        warn(
            f"{count:,} reading(s) give an x outside the fitted range, {low:.4g} to {high:.4g}, "
            "where nothing shows that the curve holds."
        )
    return pd.DataFrame(found, index, INVERSE_COLUMNS)


class _Inverse:
    """The curve on a grid, which goes on beyond the data for as long as it does not turn."""

    def __init__(self, fit: Fit, path: CurveInX, alpha: float) -> None:
        self.fit, self.path = fit, path
        self.critical = critical_value(alpha, fit.answer.df_t())
        low, high = fit.answer.statistics["curve"]["range"]
        within = np.linspace(low, high, _GRID_WITHIN)
        outward = (high - low) * np.geomspace(1e-4, _MAX_EXTRAPOLATION, _GRID_BEYOND)
        below, above = low - outward, high + outward
        if low > 0:
            # Doses span orders of magnitude, and many curves end at 0.
            within = np.union1d(within, np.geomspace(low, high, _GRID_WITHIN)[1:-1])
            below = np.union1d(below, np.append(low * np.geomspace(1e-9, 0.999, _GRID_BEYOND), 0))[
                ::-1
            ]
        below = self._until_it_turns(np.r_[within[1], low, below])[::-1]
        above = self._until_it_turns(np.r_[within[-2], high, above])
        self.grid = np.concatenate([below, within, above])
        self.is_within = (self.grid >= low) & (self.grid <= high)
        self.values, self.stderrs = self.at(self.grid), stderrs(fit, path, self.grid)

    def at(self, x: Array) -> Array:
        return self.path(self.fit.answer.params, x)

    def _until_it_turns(self, x: Array) -> Array:
        """The values of x after the first two, for as long as the curve stays monotone."""
        changes = np.diff(self.at(x))
        goes_on = np.isfinite(changes) & (changes * changes[0] >= 0)
        return x[2:][np.logical_and.accumulate(goes_on[1:])]

    def _end(self, side: int) -> float:
        """The limit when the band always holds a reading: infinite, unless the domain ends."""
        last, before = self.grid[::-side][:2]
        return last if np.isnan(self.at(np.array([2 * last - before]))[0]) else side * np.inf

    def of(self, readings: Array, variances: Array) -> Array:
        grid, gaps = self.grid, self.values - readings[:, None]
        crosses = (gaps[:, :-1] > 0) != (gaps[:, 1:] > 0)
        within = crosses & self.is_within[:-1] & self.is_within[1:]
        crosses = np.where(within.any(axis=1, keepdims=True), within, crosses)
        if len(twice := np.flatnonzero(crosses.sum(axis=1) > 1)):
            first, second = grid[:-1][crosses[twice[0]]][:2]
            raise EIVError(
                f"The curve is not monotone: it reaches {readings[twice[0]]:g} near both "
                f"{first:.4g} and {second:.4g}. Fit the part of it on which the answer must lie."
            )
        cell = crosses.argmax(axis=1)
        x = _bisected(lambda at: self.at(at) > readings, grid[cell], grid[cell + 1])
        step = 1e-3 * (grid[cell + 1] - grid[cell])
        slopes = (self.at(x + step) - self.at(x - step)) / (2 * step)
        found = [x, np.sqrt(variances + stderrs(self.fit, self.path, x) ** 2) / np.abs(slopes)]

        def is_rejected(at: Array) -> Mask:
            total = variances + stderrs(self.fit, self.path, at) ** 2
            return np.square(self.at(at) - readings) > self.critical**2 * total

        rejected = gaps * gaps > self.critical**2 * (variances[:, None] + self.stderrs**2)
        for side in -1, 1:
            beyond = (rejected & (side * (grid - x[:, None]) > 0))[:, ::side]
            limits = _bisected(is_rejected, x, grid[::side][beyond.argmax(axis=1)])
            found.append(np.where(beyond.any(axis=1), limits, self._end(side)))
        if (np.isinf(found[2]) & np.isinf(found[3]) & crosses.any(axis=1)).any():
            raise EIVError(
                "The curve's slope is too near zero to invert: the interval of x would have no "
                "bounds. Calibrate over a wider range, or with more points."
            )
        return np.where(crosses.any(axis=1), found, np.nan)


def _bisected(is_past: Callable[[Array], Mask], first: Array, second: Array) -> Array:
    """The point between the two at which `is_past` changes, by bisection."""
    at_first = is_past(first)
    for _ in range(_BISECTIONS):
        middle = (first + second) / 2
        is_same = is_past(middle) == at_first
        first, second = np.where(is_same, middle, first), np.where(is_same, second, middle)
    return (first + second) / 2
