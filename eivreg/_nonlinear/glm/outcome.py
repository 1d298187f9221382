"""The outcome of a logit, probit or Poisson model, with its offset or exposure."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from eivreg._data.algebra.regression import regress
from eivreg._data.formula.expressions import Value
from eivreg._data.formula.outcome import Input
from eivreg._data.formula.parser import Formula
from eivreg._data.formula.readings import Validated
from eivreg._data.formula.scope import Scope
from eivreg._data.rows.blocks import Rows
from eivreg._data.rows.layout import RESPONSE, Layout
from eivreg._data.rows.tally import Tally
from eivreg._data.sample.sample import Problem
from eivreg._data.table.table import Table
from eivreg._exceptions import EIVError, SpecificationError
from eivreg._nonlinear.distributions import DISTRIBUTIONS, Distribution
from eivreg._nonlinear.equations import OnReadings
from eivreg._nonlinear.glm import scores
from eivreg._nonlinear.glm.scores import RowWise
from eivreg._nonlinear.glm.within import ConditionalPoisson
from eivreg._nonlinear.outcome import NonlinearOutcome, finite_numbers
from eivreg._nonlinear.readings import OFFSET, Predictor, Readings
from eivreg._types import Array, Mask

_LARGEST_OFFSET = 100


@dataclass(frozen=True)
class GLMOutcome(NonlinearOutcome):
    model = "GLM"

    @property
    def is_binary(self) -> bool:
        return self.name != "poisson"

    @property
    def distribution(self) -> Distribution:
        return DISTRIBUTIONS[self.name]

    def adopt(self, formula: Formula) -> Formula:
        formula = super().adopt(formula)
        if formula.response.replicates:
            raise SpecificationError(
                f"GLM cannot correct {formula.response.name}. Its outcome must be one exact "
                "column, or be validated(proxy, truth)."
            )
        if formula.absorbed and self.is_binary:
            raise SpecificationError(
                f"A {self.name} cannot take absorb(): with few rows in a level, its effect is too "
                "noisy and biases the slopes. Put a factor with large levels in exog() as C(name), "
                "or fit the linear probability model with EIV."
            )
        if len(formula.absorbed) > 1:
            raise SpecificationError(
                "A Poisson model can absorb one factor, since only one can be conditioned away. "
                "Absorb the largest, and put the others in exog() as C(name)."
            )
        return formula

    def check_dask(self, formula: Formula) -> None:
        if formula.absorbed:
            raise SpecificationError(
                "A Poisson model with absorb() compares the rows of each level, so it cannot run "
                "on a Dask DataFrame. Call .compute() on the columns that the formula uses."
            )

    def read(
        self, name: str, response: Value, table: Table, keep: Mask | None, scope: Scope
    ) -> dict[str, Any]:
        kept = slice(None) if keep is None else keep
        versions = (
            [response.proxy, response.truth] if isinstance(response, Validated) else [response]
        )
        if len(versions) == 2 and self.is_binary and isinstance(proxy := versions[0], np.ndarray):
            # The proxy of a validated outcome may be a predicted probability.
            versions[0] = np.where((proxy > 0) & (proxy < 1), 0, proxy)
        for values in versions:
            if isinstance(values, np.ndarray) and values.ndim == 1:
                (_require_binary if self.is_binary else _require_counts)(values[kept], name)
        found = [offset_from(each, table.column(each.column), kept) for each in self.inputs]
        return {OFFSET: np.sum(found, axis=0)} if found else {}

    def predictor(self, problem: Problem) -> Predictor:
        rows, layout = problem.rows, problem.layout
        return Predictor.of(regress(rows, layout), self, rows, layout.n_params)

    def likelihood(self, rows: Rows, readings: Readings) -> OnReadings:
        if readings.predictor.regression.is_demeaned:
            return ConditionalPoisson.of(readings)
        return RowWise(rows, readings, scores.ordinary, stride=1.0)

    def events(self, rows: Rows) -> Tally[float]:
        return Tally(rows, lambda block: block.response().sum(), float)

    def events_in_words(self, layout: Layout, count: float) -> str:
        if not self.is_binary:
            return super().events_in_words(layout, count)
        proxy = "the proxy of " if RESPONSE in layout.validated else ""
        return f"{count:,.0f} rows with {proxy}{layout.names[RESPONSE]} = {layout.event}"

    def why_no_maximum(self, names: str) -> str:
        return f"there is separation, since {names} predicts the outcome perfectly in some rows"


def _require_binary(values: Array, name: str) -> None:
    # A true value may be missing.
    others = values[(values != 0) & (values != 1)]
    if len(others := others[~np.isnan(others)]):
        cure = "If that marks a missing value, set it to NaN. For counts use family='poisson'."
        if ((others > 0) & (others < 1)).all():
            cure = (
                "For shares of trials, give each trial a row, or give the events and the others a "
                "row each with their numbers as weights and their group as cluster."
            )
        elif len(distinct := np.unique(values[~np.isnan(values)])) == 2:
            cure = f"Say which value is the event, as in I(y == {distinct[1]:g})."
        raise EIVError(f"The outcome must be 0 or 1, but {name!r} holds {others[0]:g}. {cure}")


def _require_counts(values: Array, name: str) -> None:
    if (values < 0).any():
        raise EIVError(
            f"A count cannot be negative, but {name!r} holds {np.nanmin(values):g}. If that marks "
            "a missing value, set it to NaN."
        )


def offset_from(given: Input, column: Any, kept: slice | Mask = slice(None)) -> Array:
    """What an offset or an exposure adds to the linear predictor."""
    values = finite_numbers(given, column, kept)
    if given.role == "offset":
        if (np.abs(values[kept]) > _LARGEST_OFFSET).any():
            raise EIVError(
                f"The offset ({given.called!r}) reaches {np.nanmax(np.abs(values[kept])):g}, but "
                "it is on the scale of a logarithm. Give a time or a population as exposure=."
            )
        return values
    if count := np.count_nonzero(values[kept] <= 0):
        raise EIVError(
            f"The exposure must be positive, but {given.called!r} is 0 or less in {count:,} "
            "row(s). Drop those rows. If it is already a logarithm, give it as offset=."
        )
    return np.log(np.where(values > 0, values, np.nan))
