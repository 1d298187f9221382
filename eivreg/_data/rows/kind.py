"""Which kind of model the rows are for, and the per-row inputs that it has beside the formula."""

from dataclasses import dataclass
from typing import NamedTuple

# The extras that hold those inputs. The offset includes the log of any exposure.
OFFSET, TIME, STATUS, ENTRY = "the offset", "the time", "the status", "the entry"
# Each row's stratum, numbered from 0, and the key of its labels.
STRATUM, STRATUM_KEY = "the strata", "the key of the stratum"
# Clusters: each small stratum is one, and so is each row of the others.
SMALL_STRATUM = "the small strata"


class Input(NamedTuple):
    # The argument of the constructor that gave it.
    role: str
    # Its column in the sample's table, and the one to look for in new data.
    column: str
    called: str


@dataclass(frozen=True)
class Kind:
    # "linear", a family of the GLM, "cox" or "curve".
    name: str = "linear"
    inputs: tuple[Input, ...] = ()
    ties: str = ""
    # A curve's expression, and each of its parameters with a starting value.
    curve: str = ""
    start: tuple[tuple[str, float], ...] = ()

    @property
    def is_linear(self) -> bool:
        return self.name == "linear"

    @property
    def is_binary(self) -> bool:
        return self.name in ("logit", "probit")

    @property
    def is_cox(self) -> bool:
        return self.name == "cox"

    @property
    def model(self) -> str:
        """The class that fits it."""
        return {"linear": "EIV", "cox": "PHReg", "curve": "Curve"}.get(self.name, "GLM")

    def of_role(self, role: str) -> list[Input]:
        return [each for each in self.inputs if each.role == role]


LINEAR = Kind()
