"""How far two methods of measurement agree (Bland and Altman 1986, 1999; Lin 1989)."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from eivreg import _arguments, _limits
from eivreg._data.effects.demeaning import before_demeaning
from eivreg._data.formula.readings import within_rows
from eivreg._data.rows.blocks import Block
from eivreg._data.rows.layout import RESPONSE
from eivreg._data.sample.sample import readings_key
from eivreg._engine.fit import Fit, fit
from eivreg._engine.inference.leave_out import Units, effective_clusters
from eivreg._exceptions import EIVError, NotAvailableError, SpecificationError
from eivreg._statistic import critical_value
from eivreg._types import Array

_LIMIT_IN_SDS = 1.96


class MethodReadings(NamedTuple):
    """One method's readings: each row's mean, their number, and their sum of squares about it."""

    means: Array
    counts: Array
    squares: Array

    @property
    def df(self) -> float:
        return max(float((self.counts - 1).sum()), 1)

    def averaged_out(self, scales: Array | float = 1.0) -> Array:
        """Each row's part in the variance that a single reading has, and that averaging removed."""
        lost = 1 - np.mean(1 / self.counts)
        return lost * self.squares * scales**2 * len(self.means) / self.df


def readings(fit: Fit) -> tuple[MethodReadings, MethodReadings]:
    """The readings of x and of y, as they were recorded."""
    sample, layout = fit.sample, fit.sample.layout
    if len(layout.mismeasured) != 1:
        raise NotAvailableError("Agreement is between two methods: fit one mismeasured regressor.")
    if fit.answer.method == "censored":
        raise NotAvailableError(
            "A limit has no difference from the other method's reading. For their agreement, fit "
            "the measured rows alone."
        )
    rows, formula = (
        before_demeaning(sample.rows.in_memory("Agreement")).raw(),
        sample.recipe.formula,
    )
    values, found = rows.collect(Block.values), []
    for variable, factor in (
        (layout.mismeasured[0], formula.mismeasured[0][0]),
        (RESPONSE, formula.response),
    ):
        own = values[variable][None]
        if variable in layout.replicated:
            own = (rows.extras[readings_key(factor.name)] + sample.recipe.scope.offsets(factor)).T
        present, deviations = within_rows(own)
        found.append(
            MethodReadings(
                np.nanmean(own, axis=0), present.sum(axis=0), (deviations**2).sum(axis=0)
            )
        )
    return found[0], found[1]


def scales(x: MethodReadings, y: MethodReadings, percent: bool) -> Array | float:
    if not percent:
        return 1.0
    if (levels := (x.means + y.means) / 2).min() <= 0:
        raise EIVError("Differences in percent need positive values. Use percent=False.")
    return 100 / levels


def agreement_of(fit: Fit, percent: bool, alpha: float) -> pd.DataFrame:
    x, y = readings(fit)
    scale, count = scales(x, y, percent), len(x.means)
    gaps, signs = (y.means - x.means) * scale, _LIMIT_IN_SDS * np.array([0, -1, 1])
    lost = [each.averaged_out(scale) for each in (x, y)]
    # The parts of a single difference's variance, each with its degrees of freedom.
    parts = np.array([gaps.var(ddof=1), *(each.mean() for each in lost)])
    sd = max(np.sqrt(parts.sum()), 1e-150)
    of_sd = (parts**2 / [count, x.df, y.df]).sum() / sd**2
    z, of_z = _concordance(x, y)
    estimates, df = np.append(gaps.mean() + sd * signs, z), count - 1.0
    variances = np.append(parts[0] / count + np.array([0, 2, 2]) * of_sd, of_z @ of_z / count / df)
    if fit.answer.covariance.clusters or fit.answer.cov_type == "HAC":
        centred, problem = gaps - gaps.mean(), fit.solution.problem
        squares = centred**2 + sum(lost)
        influence = np.vstack([centred + np.outer(signs, squares - squares.mean()) / sd / 2, of_z])
        rows = replace(problem.rows.in_memory("Agreement"), weights=None, effects=None)
        for key in problem.dependence.keys:
            # A large cluster pulls the mean towards itself, which hides its influence. Undo that.
            clusters = Units.of(rows, key)
            sizes = clusters.sizes.astype(float)
            hidden = (1 - sizes / count) / (1 - 1 / len(sizes))
            influence[:, clusters.order] /= hidden.repeat(clusters.sizes)
            df = min(df, float(effective_clusters(sizes[None])[0]))
        meat = problem.dependence.meat(rows, lambda block: influence[:, block.span], 1)
        variances = meat.matrix.diagonal() / count
    halves = critical_value(alpha, df) * np.sqrt(variances)
    table = np.column_stack([estimates, estimates - halves, estimates + halves])
    table[-1] = np.tanh(table[-1])
    names = ["bias", "lower limit", "upper limit", "concordance"]
    return pd.DataFrame(table, names, ["estimate", "lower", "upper"])


def _concordance(x: MethodReadings, y: MethodReadings) -> tuple[float, Array]:
    """Fisher's z of Lin's concordance, and each row's jackknife influence on it."""
    centre, count = x.means.mean(), len(x.means)
    a, b = x.means - centre, y.means - centre
    terms = np.array([a, b, a * b, (a - b) ** 2 + x.averaged_out() + y.averaged_out()])

    def of(means: Array) -> Array:
        twice = 2 * (means[2] - means[0] * means[1])
        return np.arctanh(np.clip(twice / (twice + means[3]), 1e-15 - 1, 1 - 1e-15))

    without = of((terms.sum(axis=1, keepdims=True) - terms) / (count - 1))
    return float(of(terms.mean(axis=1))), (count - 1) * (without.mean() - without)


def require_one_regressor(fit: Fit, what: str, instead: str) -> None:
    answer, layout = fit.answer, fit.sample.layout
    is_whole = len(layout.error_free) + len(layout.mismeasured) == len(answer.names)
    if len(answer.slopes) != 1 or layout.partialled or not is_whole:
        raise NotAvailableError(
            f"{what} is for a line with one regressor, whose intercept is known. For other "
            f"models, {instead}."
        )


def bias_at(fitted: Fit, levels: Any, alpha: float, relative: bool) -> pd.DataFrame:
    answer = fitted.answer
    answer.require_linear()
    require_one_regressor(fitted, "bias_at()", "state the contrast in t_test()")
    has_intercept = len(answer.names) == 2
    at = np.array([_arguments.number("A level", level) for level in np.ravel(levels).tolist()])
    if relative and not at.all():
        raise SpecificationError("A relative bias needs levels other than 0.")
    if answer.covariance.lacking:
        if fitted.sample.nobs > _limits.UNASKED_BOOTSTRAP:
            raise EIVError(
                f"This fit has no covariance, and beyond {_limits.UNASKED_BOOTSTRAP:,} rows "
                "bias_at() does not start the long bootstrap that it needs. Fit with "
                "cov_type='bootstrap', and cov_kwds such as {'reps': 199, 'workers': 4}."
            )
        call = replace(fitted.call, cov_type="bootstrap", cov_kwds={"seed": 0})
        answer = fit(fitted.family, fitted.sample, call, check=False).answer
    divisors = at if relative else np.ones(len(at))
    matrix = np.column_stack([np.ones(len(at)), at] if has_intercept else [at]) / divisors[:, None]
    bias, stderrs = matrix @ answer.params - at / divisors, answer.covariance.stderrs(matrix)
    if answer.cov_type == "bootstrap" and answer.covariance.draws is not None:
        draws = answer.covariance.draws @ matrix.T - at / divisors
        lower, upper = np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0)
    else:
        lower, upper = bias + np.outer([-1, 1], critical_value(alpha, answer.df_t()) * stderrs)
    columns = {"bias": bias, "stderr": stderrs, "lower": lower, "upper": upper}
    return pd.DataFrame(columns, pd.Index(at, name="level"))
