"""The gap between a fitted line and the identity, at chosen levels."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from eivreg import _arguments, _limits
from eivreg._engine.fit import Fit, fit
from eivreg._exceptions import EIVError, NotAvailableError, SpecificationError
from eivreg._statistic import critical_value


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
