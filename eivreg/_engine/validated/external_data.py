"""Proxies and true values from another frame, as columns of a sample's design."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from eivreg._data.formula.expressions import Value
from eivreg._data.formula.factor import Factor
from eivreg._data.rows.blocks import VALIDATED, Block
from eivreg._data.rows.layout import RESPONSE
from eivreg._data.sample.sample import Sample, rows_of
from eivreg._data.sample.screening import evaluate
from eivreg._data.table.dtypes import Levels
from eivreg._data.table.table import Table
from eivreg._exceptions import EIVError
from eivreg._types import Array


def _factors_to_calibrate(sample: Sample) -> list[Factor]:
    formula, validated = sample.recipe.formula, set(sample.layout.validated)
    needed = [formula.response] if RESPONSE in validated else []
    return needed + formula.regressor_factors if validated - {RESPONSE} else needed


def _table(sample: Sample, data: Any) -> tuple[Table, dict[str, Any]]:
    scope = sample.recipe.scope
    names = list(dict.fromkeys(n for f in _factors_to_calibrate(sample) for n in scope.columns(f)))
    table = Table.of(data, names)
    return table, {name: table.column(name, "For calibration_data, the formula") for name in names}


def columns_to_calibrate(sample: Sample, data: Any) -> dict[str, Any]:
    """The columns of `data` that a calibration reads, which are all that stored results keep."""
    return _table(sample, data)[1]


def paired_columns(sample: Sample, data: Any) -> tuple[Array, Array]:
    """The layout's variables from the proxies and from the true values, in the rows that have both.

    A variable that the calibration does not need is zero.
    """
    table, recipe = _table(sample, data)[0], sample.recipe
    screened = evaluate(_factors_to_calibrate(sample), table, recipe.scope, learn=False)
    blanks = {factor: _blank(sample, factor, len(table)) for factor in recipe.formula.factors}
    rows = rows_of(
        replace(screened, values={**blanks, **screened.values}), sample.design, len(table)
    )
    if not rows.extras[VALIDATED].any():
        raise EIVError(
            "No row of calibration_data has the proxies, the true values and the other regressors."
        )
    rows = rows.take(np.flatnonzero(rows.extras[VALIDATED]))
    return rows.collect(Block.values), replace(rows, columns=rows.truth).collect(Block.values)


def _blank(sample: Sample, factor: Factor, count: int) -> Value:
    shape = sample.design.shapes[factor]
    if factor in sample.design.levels:
        return Levels(np.zeros(count, np.intp), pd.Index(sample.design.levels[factor][:1]), False)
    return np.zeros((count, shape) if isinstance(shape, int) and shape > 1 else count)
