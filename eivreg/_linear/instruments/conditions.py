"""Moment conditions: what instruments and cumulant equations have in common."""

from dataclasses import dataclass
from typing import Protocol

from eivreg._data.algebra.regression import Regression
from eivreg._data.rows.blocks import Scorer
from eivreg._data.rows.dependence import Dependence, Meat
from eivreg._data.rows.tally import Tally
from eivreg._engine.estimate import Estimate
from eivreg._linear.instruments.system import InstrumentSystem
from eivreg._types import Array


class Conditions(Protocol):
    """Moment conditions that are linear in the slopes: `means @ [-slopes, 1]` should be zero."""

    @property
    def regression(self) -> Regression: ...

    @property
    def means(self) -> Array:
        """One row for each condition, on a common scale, and one column for each of [X, y]."""

    @property
    def uses_higher_moments(self) -> bool: ...

    @property
    def uses_response(self) -> bool:
        """Whether every condition is built from y too, and so needs a slope other than zero."""

    def scorer(self, directions: Array, mix: Array, centred: bool) -> Scorer:
        """Row scores of the conditions `mix`, for each combination of [W, X, y] in `directions`.

        They allow for everything in the conditions that was estimated.
        """

    def meat(
        self, dependence: Dependence, directions: Array, mix: Array, centred: bool = False
    ) -> Tally[Meat]:
        """The meat of the sandwich for those scores."""


@dataclass(frozen=True)
class Moments:
    """The conditions behind an estimate, on which the EV, J and identification tests rest."""

    conditions: Conditions
    instruments: InstrumentSystem | None = None
    # The coefficients at which GMM weights were formed, if not the final ones.
    weighted_at: Array | None = None


@dataclass(frozen=True, kw_only=True)
class InstrumentedEstimate(Estimate):
    """An estimate that rests on moment conditions: instruments or cumulants."""

    moments: Moments


def moments_of(estimate: Estimate) -> Moments | None:
    return estimate.moments if isinstance(estimate, InstrumentedEstimate) else None


def instruments_of(estimate: Estimate) -> InstrumentSystem | None:
    return estimate.moments.instruments if isinstance(estimate, InstrumentedEstimate) else None
