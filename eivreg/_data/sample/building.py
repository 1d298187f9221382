"""From the arguments of `from_formula` to a sample."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from eivreg import _arguments
from eivreg._data.formula.outcome import Input, Outcome
from eivreg._data.formula.parser import parse
from eivreg._data.sample.dask.partitions import PartitionedSample
from eivreg._data.sample.sample import MemorySample, Sample
from eivreg._data.table.frames import is_dask
from eivreg._data.table.table import Table, source_of
from eivreg._types import PerRow


def missing_rule(given: object) -> str:
    return _arguments.choice("value of missing", given, ["drop", "raise"])


def from_formula(
    text: str,
    data: Any,
    namespace: Mapping[str, Any],
    weights: PerRow,
    missing: str,
    outcome: Outcome,
    inputs: Sequence[tuple[str, PerRow]] = (),
) -> Sample:
    """Build a sample. `inputs` pairs the role of each outcome input with its value, or None."""
    rule, given = missing_rule(missing), [pair for pair in inputs if pair[1] is not None]
    if is_dask(data):
        outcome = replace(outcome, inputs=tuple(Input(role, value, value) for role, value in given))
        return PartitionedSample.of(text, data, namespace, weights, rule, outcome)
    source = source_of(data)
    formula = parse(text, source.names)
    named = [each for each in (weights, *(value for _, value in given)) if isinstance(each, str)]
    table, found = Table.kept(source, [*formula.inputs, *named]), []
    for role, value in given:
        if isinstance(value, str):
            table.column(value, role)
            found.append(Input(role, value, value))
            continue
        column, name = f"the {role}", getattr(value, "name", None)
        column += f" ({len(found) + 1})" if column in table else ""
        value = np.full(len(table), value) if isinstance(value, Real) else value
        table = table.with_columns({column: table.align(value, role)})
        # Arithmetic on a Series keeps its name, so the name is trusted only for label inputs.
        is_named = role not in ("offset", "exposure") and isinstance(name, str)
        found.append(Input(role, column, str(name) if is_named else role))
    formula = replace(outcome, inputs=tuple(found)).adopt(formula)
    return MemorySample.of(formula, table, namespace, weights, rule)
