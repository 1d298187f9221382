"""The coordinates of a linear predictor, for models that are not linear in it."""

from dataclasses import dataclass

import numpy as np

from eivreg._data.algebra.coordinates import Coordinates
from eivreg._data.algebra.regression import Regression
from eivreg._data.rows.blocks import Rows, Scorer, shared
from eivreg._data.rows.layout import ONES


@dataclass(frozen=True)
class Predictor(Coordinates):
    """The working regressors [W, X] of least squares on the same rows, without y's units."""

    regression: Regression
    # 1 if the constant is left out, since effects or a baseline hazard stand for it.
    hidden: int
    # Each row's working regressors.
    design: Scorer

    @staticmethod
    def of(regression: Regression, rows: Rows, n_params: int) -> "Predictor":
        layout = regression.layout
        hidden = int(ONES in layout.error_free and ONES not in layout.coefficients)
        return Predictor(
            rows,
            regression.names,
            regression.has_intercept,
            n_params,
            regression.basis[:, hidden:] / regression.units[-1],
            np.zeros(len(regression.names)),
            is_exact=False,
            regression=regression,
            hidden=hidden,
            design=shared(regression.scorer(regression.variables[:, hidden:-1])),
        )

    @property
    def n_controls(self) -> int:
        return self.regression.n_controls - self.hidden

    @property
    def slope_names(self) -> list[str]:
        return self.regression.slope_names
