"""What both methods for validated rows read from a call."""

import numpy as np

from eivreg._data.effects.demeaning import UNIT
from eivreg._data.rows.blocks import MemoryRows
from eivreg._data.sample.sample import Request
from eivreg._engine.method import Option, Options, Setting
from eivreg._engine.validated.stages import PROBABILITIES
from eivreg._exceptions import SpecificationError

VALIDATION_PROB = Option(
    "validation_prob",
    "Each row's known chance of being validated, if the rows were chosen with unequal chances.",
)


def read_validated(name: str, options: Options, setting: Setting) -> Options:
    if not setting.layout.validated:
        raise SpecificationError(
            f"method={name!r} needs validated(proxy, truth) in the formula, as in "
            "'y ~ validated(x, x_true)'."
        )
    if (given := options.get("validation_prob")) is not None:
        if isinstance(given, int | float | np.number):
            given = np.full(setting.sample.rows_given, given)
        setting.requests[PROBABILITIES] = Request(given, "chance")
    return {key: value for key, value in options.items() if key != "validation_prob"}


def require_constant_probabilities(rows: MemoryRows) -> None:
    """A slope within levels compares pairs of rows, whose joint chance is not known."""
    if rows.effects is None or PROBABILITIES not in rows.extras:
        return
    units, probabilities = rows.extras[UNIT], rows.extras[PROBABILITIES]
    of_unit = np.zeros(int(units.max()) + 1)
    of_unit[units] = probabilities
    if not np.allclose(of_unit[units], probabilities, 1e-9, 0):
        raise SpecificationError(
            "With absorb(), method='validation' needs a validation_prob that is the same in all "
            "rows of a level of the first factor, since it compares rows within levels. Use "
            "method='calibration', or put the effects in exog()."
        )
