"""How a model reads its dependent variable, and the per-row inputs that go with it."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

from eivreg._data.formula.factor import Factor
from eivreg._data.table.table import Table
from eivreg._types import Indices, Mask

if TYPE_CHECKING:
    from eivreg._data.formula.expressions import Value
    from eivreg._data.formula.parser import Formula
    from eivreg._data.formula.scope import Scope

# The extra in which `Outcome.read` may leave the values of its `expressions`. Saving compares them
# with fresh ones, to notice a function of the user's that has changed since the fit.
EVALUATED = "the values of the outcome's expressions"


class Input(NamedTuple):
    """A per-row argument of a model's constructor, such as an offset."""

    # The name of the argument.
    role: str
    # Its column in the sample's table, and the column to look for in new data.
    column: str
    called: str


@dataclass(frozen=True)
class Outcome:
    """A numeric dependent variable with no further inputs. Other families override what differs.

    Its fields are stored with the results, so they must be plain data.
    """

    inputs: tuple[Input, ...] = ()

    # False if something else replaces the intercept. Dummies are still coded as if there were one.
    has_intercept: ClassVar[bool] = True
    # Whether the estimators eliminate fixed effects themselves. Demeaning needs a linear model.
    conditions_on_effects: ClassVar[bool] = False

    @property
    def is_binary(self) -> bool:
        """Whether a dependent variable with two labels is to be coded as 0 and 1."""
        return False

    @property
    def expressions(self) -> tuple[Factor, ...]:
        """Python expressions that the model evaluates itself, beside the formula's terms."""
        return ()

    def adopt(self, formula: "Formula") -> "Formula":
        """Return the formula with this outcome, or refuse terms that the model cannot take."""
        return replace(formula, outcome=self)

    def check_dask(self, formula: "Formula") -> None:
        """Refuse a formula that the model cannot fit partition by partition."""

    def columns(self, scope: "Scope") -> list[str]:
        """The columns that the outcome reads. A row with a missing value in any is dropped."""
        named = [name for factor in self.expressions for name in scope.columns(factor)]
        return list(dict.fromkeys([*(each.column for each in self.inputs), *named]))

    def read(
        self, name: str, response: "Value", table: Table, keep: Mask | None, scope: "Scope"
    ) -> dict[str, Any]:
        """Check the rows in `keep` (None for all), and return extras for every row of the table.

        `name` and `response` are the name and the values of the dependent variable.
        """
        return {}

    def derived_extras(self, extras: Mapping[str, Any]) -> dict[str, Any]:
        """Compute, from the extras of the rows used, any others that depend on that selection."""
        return {}

    def resampled_extras(
        self, extras: Mapping[str, Any], key: str, chosen: Indices, copies: Indices
    ) -> dict[str, Any]:
        """The extras that must be renumbered when the clusters under `key` are drawn with repeats.

        `chosen` are the rows drawn, and `copies` says to which drawn cluster each belongs.
        """
        return {}

    def of_role(self, role: str) -> list[Input]:
        return [each for each in self.inputs if each.role == role]

    def to_record(self) -> dict[str, Any]:
        return {**vars(self), "inputs": [tuple(each) for each in self.inputs]}

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> Self:
        """Restore an outcome, skipping the other families' fields that version 0.3.0 stored."""
        values = {each.name: record[each.name] for each in fields(cls) if each.name in record}
        return cls(**{**values, "inputs": tuple(Input(*each) for each in record.get("inputs", ()))})
