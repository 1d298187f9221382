"""What a GLM predicts for some rows."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from eivreg import _arguments
from eivreg._data.formula.outcome import Input
from eivreg._data.sample.sample import Sample
from eivreg._engine.answer import Answer
from eivreg._exceptions import NotAvailableError, SpecificationError, warn
from eivreg._nonlinear.distributions import DISTRIBUTIONS
from eivreg._nonlinear.glm.outcome import offset_from
from eivreg._nonlinear.outcome import input_column, outcome_of
from eivreg._nonlinear.readings import OFFSET
from eivreg._results.new_data import Regressors, regressors, warn_of_unused_truth
from eivreg._results.prediction import Prediction
from eivreg._statistic import critical_value
from eivreg._types import Array


@dataclass(frozen=True, eq=False)
class MeanPrediction(Prediction):
    """The `Prediction` of a GLM: the mean of y, with its standard error and its interval.

    The interval transforms that of the linear predictor, so it stays in y's range.
    """

    __module__ = "eivreg"

    # The family's name, and the linear predictor with its standard error.
    _link: tuple[str, Array, Array] = field(default=("", np.empty(0), np.empty(0)), repr=False)

    @property
    def se_obs(self) -> pd.Series:
        raise NotAvailableError("A GLM's prediction has an interval only for the mean of y.")

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
        if _arguments.flag("obs", obs):
            return self.se_obs.to_numpy()
        name, eta, stderrs = self._link
        half = critical_value(_arguments.probability("alpha", alpha), self._df) * stderrs
        return DISTRIBUTIONS[name].mean(np.column_stack([eta - half, eta + half]))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        values = np.column_stack([self.predicted_mean, self.se_mean, self.conf_int(alpha=alpha)])
        names = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
        return pd.DataFrame(values, self.se_mean.index, names)


def _offsets(sample: Sample, new: Regressors, given: Mapping[str, Any]) -> Array:
    """The offsets of the complete rows. One that the call gives replaces the model's own."""
    own, total = sample.outcome.inputs, np.zeros(len(new.index))
    stated = {role: value for role, value in given.items() if value is not None}
    if "exposure" in stated and sample.outcome.is_binary:
        raise SpecificationError("An exposure is for a Poisson model. Leave it out.")
    if new.table is None:
        if stated:
            raise SpecificationError(f"{next(iter(stated))}= goes with new data. Give exog too.")
        return new.rows.extras.get(OFFSET, total)
    for role, value in stated.items():
        values = (
            np.full(len(total), value)
            if np.ndim(value) == 0 and not isinstance(value, str)
            else value
        )
        total += offset_from(Input(role, role, role), new.table.per_row(values, role))
    for each in own:
        if each.role not in stated:
            neutral = f", or give {each.role}={int(each.role == 'exposure')} or one for each row"
            total += offset_from(each, input_column(new, each, neutral))
    return total[new.known]


def _linear_predictor(
    sample: Sample, answer: Answer, exog: Any, given: Mapping[str, Any]
) -> tuple[Regressors, pd.Series]:
    if caution := answer.statistics.get("of predictions"):
        warn(f"{caution} Use another method to predict.")
    new = regressors(sample, exog)
    if answer.method != "naive":
        warn_of_unused_truth(sample, new)
    eta = new.each(lambda matrix: matrix @ answer.params) + _offsets(sample, new, given)
    if new.levels is not None:
        with np.errstate(divide="ignore"):
            eta += np.log(answer.statistics["effects"][new.levels])
    return new, new.series(eta)


def mean(sample: Sample, answer: Answer, exog: Any, given: Mapping[str, Any]) -> pd.Series:
    eta = _linear_predictor(sample, answer, exog, given)[1]
    return pd.Series(outcome_of(sample).distribution.mean(eta.to_numpy()), eta.index)


def with_uncertainty(
    sample: Sample, answer: Answer, exog: Any, given: Mapping[str, Any]
) -> Prediction:
    if sample.absorbed:
        raise NotAvailableError(
            "With absorb(), a prediction rests on its level's few rows, and has no reliable "
            "interval. Use predict(), or ratios() for the effects of the regressors."
        )
    (new, eta), name = _linear_predictor(sample, answer, exog, given), outcome_of(sample).name
    stderrs, values = new.series(new.each(answer.covariance.stderrs)), eta.to_numpy()
    return MeanPrediction(
        pd.Series(DISTRIBUTIONS[name].mean(values), eta.index),
        stderrs * DISTRIBUTIONS[name].slopes(values)[0],
        np.nan,
        answer.df_t(),
        _link=(name, values, stderrs.to_numpy()),
    )
