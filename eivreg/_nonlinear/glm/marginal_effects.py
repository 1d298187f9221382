"""Average marginal effects: each slope times A, the mean derivative of E[y] in x'b."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from eivreg import _arguments
from eivreg._data.rows.blocks import Block, Rows, Scorer
from eivreg._data.rows.dependence import Independent
from eivreg._data.rows.layout import RESPONSE
from eivreg._data.rows.tally import Tally
from eivreg._engine.equations.equations import derivative
from eivreg._engine.estimate import Estimate
from eivreg._engine.fit import Fit
from eivreg._engine.solution import Solution
from eivreg._exceptions import warn
from eivreg._nonlinear.distributions import normal_nodes
from eivreg._nonlinear.fitting import Truth, truth_of
from eivreg._nonlinear.readings import Readings
from eivreg._results.report.document import Document
from eivreg._results.report.summary import effects_table
from eivreg._statistic import Effects, critical_value
from eivreg._types import Array

_NODES = 20


class MarginalEffects:
    """What `GLMResults.get_margeff` returns, with statsmodels' names.

    Attributes
    ----------
    margeff, margeff_se, tvalues, pvalues : array
        For each coefficient but the intercept, in order.
    margeff_cov : array
        Their covariance.
    """

    __module__ = "eivreg"

    def __init__(self, effects: Effects, covariance: Array, assumption: str) -> None:
        self._names, self._df, self._assumption = effects.names, effects.df, assumption
        self.margeff, self.margeff_se = effects.estimates, effects.stderrs
        self.tvalues, self.pvalues, self.margeff_cov = effects.tvalues, effects.pvalues, covariance

    def conf_int(self, alpha: float = 0.05) -> Array:
        """The lower and upper limit of each effect."""
        half = critical_value(_arguments.probability("alpha", alpha), self._df) * self.margeff_se
        return np.column_stack([self.margeff - half, self.margeff + half])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The effects by name, with statsmodels' columns."""
        values = self.margeff, self.margeff_se, self.tvalues, self.pvalues, self.conf_int(alpha)
        columns = ["dy/dx", "Std. Err.", "z", "Pr(>|z|)", "Conf. Int. Low", "Cont. Int. Hi."]
        return pd.DataFrame(np.column_stack(values), self._names, columns)

    def summary(self, alpha: float = 0.05) -> Document:
        """The table of effects, and what they assume."""
        effects = Effects(self._names, self.margeff, self.margeff_se, self._df)
        table = effects_table(effects, self.conf_int(alpha), alpha, "dy/dx")
        notes = ["The mean derivative of E[y] in each true regressor, dummies included."]
        if self._assumption:
            notes.append(f"Beyond the fit, assumes {self._assumption}.")
        return Document("Average Marginal Effects", (table,), tuple(notes))

    def __repr__(self) -> str:
        return str(self.summary())


class _Average(NamedTuple):
    """A, the mean derivative of E[y] in x'b."""

    value: float
    # Its gradient in the working coefficients.
    gradient: Array
    # Its influence function at fixed coefficients, and its change for one standard error of each
    # nuisance parameter from external data.
    rows: Rows
    influence: Scorer
    external: Array


def marginal_effects(fit: Fit) -> tuple[Effects, Array, str]:
    """The marginal effects, their covariance, and what they assume beyond the fit."""
    answer, layout, solution = fit.answer, fit.sample.layout, fit.solution
    estimate, truth = solution.estimate, truth_of(solution.estimate)
    is_counted = solution.method.corrects and not fit.sample.outcome.is_binary
    if layout.is_demeaned or (is_counted and RESPONSE not in layout.validated):
        average, assumed = _of_counts(estimate), ""
    else:
        average, assumed = _at_true_values(estimate.coefficients, truth), truth.assumption
    _warn_of_products(fit)
    basis, slopes = estimate.coordinates.basis, answer.params[answer.slopes]
    jacobian = average.value * np.eye(len(basis))[answer.slopes]
    jacobian += np.outer(slopes, np.linalg.solve(basis.T, average.gradient))
    covariance = answer.covariance.of(jacobian)
    # The naive fit follows statsmodels, which takes the regressors as fixed.
    if solution.method.corrects:
        covariance += _from_average(solution, average, jacobian @ basis, slopes)
    names, stderrs = [answer.names[j] for j in answer.slopes], covariance.diagonal() ** 0.5
    return Effects(names, average.value * slopes, stderrs, answer.df_t()), covariance, assumed


def _from_average(solution: Solution, average: _Average, through: Array, slopes: Array) -> Array:
    """What the sampling error of A adds to the covariance that the coefficients give."""
    estimate, rows = solution.estimate, average.rows
    if rows.nobs < estimate.coordinates.nobs:
        # Given the validated rows' true regressors, the coefficients' errors have a mean of zero.
        variance = Independent().meat(rows, average.influence).matrix[0, 0] / rows.nobs
        return variance * np.outer(slopes, slopes)

    def both(block: Block) -> Array:
        return np.vstack([through @ estimate.influence(block), average.influence(block)])

    meat = solution.problem.dependence.meat(estimate.coordinates.rows, both)
    last = meat.matrix[-1] / rows.nobs
    if len(average.external) and (external := estimate.own_covariance.external):
        last += np.vstack([through @ external(), average.external]) @ average.external
    shared = np.outer(last[:-1], slopes)
    return shared + shared.T + last[-1] * np.outer(slopes, slopes)


def _terms(readings: Readings, b: Array, block: Block) -> Array:
    """Each row's derivative of E[y] in x'b, stacked above the gradient of that derivative.

    What the readings leave unknown of x'b is taken as normal, and integrated out.
    """
    (nodes, node_weights), total = normal_nodes(_NODES), np.zeros((len(b) + 1, block.size))
    for cases in readings.cases(block):
        s = cases.errors.times(b) if cases.errors else np.zeros((len(b), 1))
        root = np.sqrt(np.maximum(b @ s, 1e-300))
        at, weights = (nodes, node_weights) if cases.errors else (np.zeros(1), np.ones(1))
        first, second = readings.distribution.slopes(cases.eta(b) + at[:, None] * root)
        gradient = cases.design * (weights @ second) + s / root * (weights * at @ second)
        total += cases.counted(np.vstack([weights @ first, gradient]))
    return total


def _at_true_values(b: Array, truth: Truth) -> _Average:
    rows, readings = truth.rows, truth.readings()

    def mean(of: Readings) -> Tally[Array]:
        return Tally(
            rows,
            lambda block: block.weighted(_terms(of, b, block)).sum(axis=1),
            lambda s: s / rows.nobs,
        )

    nuisances = readings.nuisances()
    moves = [derivative(partial(lambda at, step: mean(at(step)), moved)) for moved, _ in nuisances]
    means, *found = Tally.of_all([mean(readings), *moves]).take()
    pairs = [(change[0], own) for change, (_, own) in zip(found, nuisances, strict=True)]

    def influence(block: Block) -> Array:
        through = [change * own(block) for change, own in pairs if own]
        return sum(through, _terms(readings, b, block)[:1] - means[0])

    external = np.array([change for change, own in pairs if own is None])
    return _Average(means[0], means[1:], rows, influence, external)


def _of_counts(estimate: Estimate) -> _Average:
    """Poisson's A is the mean of y, whatever the regressors are."""
    rows = estimate.coordinates.rows
    mean = rows.sum(lambda block: block.weighted(block.response()).sum()) / rows.nobs
    gradient = np.zeros(len(estimate.coefficients))
    return _Average(mean, gradient, rows, lambda block: block.response()[None] - mean, np.empty(0))


def _warn_of_products(fit: Fit) -> None:
    recipe = fit.sample.recipe
    seen: set[str] = set()
    for term in (*recipe.formula.mismeasured, *recipe.formula.error_free):
        names = {name for factor in term for name in recipe.scope.columns(factor)}
        if twice := sorted(names & seen):
            warn(
                f"{twice[0]!r} enters several terms, and get_margeff() moves each column alone, so "
                "no row is its whole effect. Compare predictions at two of its values instead."
            )
            return
        seen |= names
