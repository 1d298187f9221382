"""The corrected estimate over a range of reliabilities, for when the true one is a guess."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from eivreg import _arguments
from eivreg._data.formula.parser import enclosing, term_name
from eivreg._data.sample.sample import Sample
from eivreg._data.table.names import locate
from eivreg._engine.call import Call
from eivreg._engine.family import Family
from eivreg._engine.fit import fit
from eivreg._errors.description import check_reliability
from eivreg._exceptions import InfeasibleError, SpecificationError, warn


def sensitivity(
    family: Family,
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
        if "strict" in family.by_name["corrected"].option_names:
            options["strict"] = True
        try:
            call = Call(None, cov_type, cov_kwds, None, options)
            result = fit(family, sample, call, check=False).answer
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
