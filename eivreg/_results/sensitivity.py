"""What can be said when the size of the errors is a guess, or is unknown."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from eivreg import _arguments
from eivreg._data.algebra.regression import regress
from eivreg._data.formula.parser import enclosing, term_name
from eivreg._data.sample.sample import Sample
from eivreg._data.table.names import locate
from eivreg._engine.call import Call
from eivreg._engine.fit import fit
from eivreg._engine.least_squares.ols import least_squares_slopes
from eivreg._errors.description import check_reliability
from eivreg._exceptions import InfeasibleError, SpecificationError, warn


def sensitivity(
    sample: Sample,
    variable: str,
    grid: Any,
    term: str | None,
    others: Mapping[str, float] | None,
    alpha: float,
    cov_type: str | None,
    cov_kwds: Mapping[str, Any] | None,
) -> pd.DataFrame:
    layout = sample.layout
    names = layout.named(layout.mismeasured)
    if layout.nonlinear:
        # The errors belong to the variables, and not to the terms that are built from them.
        terms = sample.recipe.formula.mismeasured
        built = {outer for _, outer in enclosing(terms, terms)}
        names = [
            term_name(term) for term in terms if term not in built and term_name(term) in names
        ]
    variable = names[locate(variable, names, "sensitivity", "a mismeasured regressor")]
    coefficients = layout.named(layout.coefficients)
    position = locate(term or variable, coefficients, "term", "a coefficient")
    fixed = {name: 1.0 for name in names if name not in layout.named(layout.replicated)}
    for name, value in (others or {}).items():
        fixed[names[locate(name, names, "others", "a mismeasured regressor")]] = value
    values = np.linspace(0.5, 1, 11).round(2) if grid is None else np.ravel(grid)
    shares = [check_reliability(value, "reliability") for value in values.tolist()]
    if not shares:
        raise SpecificationError("reliability is empty. Give values such as [0.7, 0.8, 0.9].")
    alpha = _arguments.probability("alpha", alpha)

    rows = []
    for share in shares:
        options: dict[str, Any] = {"reliability": {**fixed, variable: share}}
        if layout.kind.is_linear:
            options["strict"] = True
        try:
            result = fit(sample, Call(None, cov_type, cov_kwds, None, options), check=False).answer
        except InfeasibleError:
            rows.append([np.nan] * 4 + [False])
            continue
        for message in result.covariance.warnings:
            warn(f"At reliability {share:g}: {message}")
        interval = result.intervals(alpha)[position]
        rows.append([result.params[position], result.stderrs[position], *interval, True])
    columns = ["estimate", "stderr", "lower", "upper", "feasible"]
    table = pd.DataFrame(rows, pd.Index(shares, name="reliability"), columns)
    table.attrs = {"variable": variable, "term": coefficients[position], "alpha": alpha}
    return table


def bounds(sample: Sample) -> pd.DataFrame:
    """The range of the direct and reverse regressions (Frisch; Klepper and Leamer 1984)."""
    layout = sample.layout
    regression = regress(sample.rows, layout)
    slopes = least_squares_slopes(regression)[:, None]
    if not regression.is_exact:
        # Column j of the inverse moments is the regression of variable j on all the others.
        half = np.linalg.inv(regression.factor)
        inverse = half @ half.T
        with np.errstate(divide="ignore", invalid="ignore"):
            slopes = -inverse[:-1] / inverse[-1]
    names = layout.named(layout.coefficients)
    mixed = ~((slopes > 0).all(axis=1) | (slopes < 0).all(axis=1)) & (not regression.is_exact)
    if mixed.any():
        culprits = [layout.names[layout.mismeasured[j]] for j in np.flatnonzero(mixed)]
        warn(
            f"There is no bound: the sign of {_arguments.quoted(culprits)} depends on which "
            "variable is regressed on the others. Move regressors that are exact into exog(), or "
            "state reliabilities and use method='corrected'."
        )
        return pd.DataFrame({"lower": -np.inf, "upper": np.inf}, index=names)
    corners = np.array([regression.params(regression.with_slopes(each)) for each in slopes.T])
    return pd.DataFrame({"lower": corners.min(axis=0), "upper": corners.max(axis=0)}, index=names)
