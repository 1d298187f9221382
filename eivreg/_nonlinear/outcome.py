"""What the estimators that the GLM and Cox's model share need to know of each."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from eivreg._data.formula.outcome import Input, Outcome
from eivreg._data.formula.parser import Formula
from eivreg._data.rows.blocks import Rows
from eivreg._data.rows.layout import Layout
from eivreg._data.rows.tally import Tally
from eivreg._data.sample.sample import Problem, Sample
from eivreg._data.table.dtypes import require_numbers
from eivreg._engine.estimate import Details
from eivreg._exceptions import EIVError, SpecificationError
from eivreg._nonlinear.distributions import Distribution
from eivreg._nonlinear.equations import OnReadings
from eivreg._nonlinear.readings import Predictor, Readings
from eivreg._results.new_data import Regressors
from eivreg._types import Array, Mask

# Functions of R's formulas, with what takes their place.
_FROM_R = {
    "Surv": "Write the time left of '~', and give status= and entry=.",
    "strata": "Give strata= to PHReg.from_formula.",
    "cluster": "Fit with cov_type='cluster' and cov_kwds={'groups': ...}.",
    "offset": "Give offset= or exposure= to GLM.from_formula.",
}


@dataclass(frozen=True)
class NonlinearOutcome(Outcome, ABC):
    """An outcome that depends on the regressors through a linear predictor, x'b."""

    # "logit", "probit", "poisson" or "cox".
    name: str = ""

    conditions_on_effects = True
    # The public class, for messages.
    model: ClassVar[str]
    # What every fit of it assumes, to precede the method's own assumptions.
    assumptions: ClassVar[str] = ""

    @property
    @abstractmethod
    def distribution(self) -> Distribution: ...

    @abstractmethod
    def predictor(self, problem: Problem) -> Predictor:
        """The working regressors. Constant and collinear ones are refused."""

    @abstractmethod
    def likelihood(self, rows: Rows, readings: Readings) -> OnReadings:
        """The score of the model's likelihood, which takes the regressors as they are given."""

    @abstractmethod
    def events(self, rows: Rows) -> Tally[float]:
        """The number of events, without weights."""

    @abstractmethod
    def why_no_maximum(self, names: str) -> str:
        """What is wrong with the data if the likelihood rises for ever in these coefficients."""

    def check_validation_sample(self, rows: Rows, weights: Array) -> None:
        """Refuse a validation sample that is too small for the model's own fit."""

    def events_in_words(self, layout: Layout, count: float) -> str:
        return f"{count:,.0f}"

    def details(self, rows: Rows) -> Details:
        """The summary's rows on the per-row inputs."""
        called: dict[str, list[str]] = {}
        for each in self.inputs:
            called.setdefault(each.role, []).append(
                "given" if each.called == each.role else each.called
            )
        return tuple((role.capitalize(), ", ".join(names)) for role, names in called.items())

    def adopt(self, formula: Formula) -> Formula:
        for name in (name for factor in formula.factors for name in factor.functions.values()):
            if name in _FROM_R:
                raise SpecificationError(
                    f"{name}() is not part of the formula here. {_FROM_R[name]}"
                )
        if formula.instruments or formula.lewbel:
            raise SpecificationError(
                f"{self.model} takes no iv(): instruments do not correct a model that is not "
                "linear. If yours is a second reading on the same scale, write replicates(x, z). "
                "Otherwise EIV fits the linear model."
            )
        return super().adopt(formula)


def outcome_of(source: Problem | Sample) -> NonlinearOutcome:
    assert isinstance(source.outcome, NonlinearOutcome)
    return source.outcome


def predictor_of(problem: Problem) -> Predictor:
    return outcome_of(problem).predictor(problem)


def finite_numbers(given: Input, column: Any, kept: slice | Mask) -> Array:
    values = require_numbers(column, given.column)
    if np.isinf(values[kept]).any():
        raise EIVError(
            f"The {given.role} ({given.called!r}) is infinite in a row, perhaps from the log of 0. "
            "Correct it, or set it to NaN to drop the row."
        )
    return values


def input_column(new: Regressors, given: Input, cure: str) -> Any:
    assert new.table is not None
    if given.called not in new.table:
        raise SpecificationError(
            f"The model has {given.role}=, so new data need a column {given.called!r}{cure}."
        )
    return new.table.column(given.called)
