"""The arguments of one call of `fit`."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from eivreg._engine.inference.covariance import KEYWORDS, MODEL_BASED
from eivreg._errors.description import DESCRIPTIONS
from eivreg._linear.family import BY_MODEL

# A longer list holds a value for each row.
_MOST_NAMES = 7


@dataclass(frozen=True)
class Call:
    """As the user gave them, and so not yet known to be valid. None asks for the default."""

    method: str | None
    cov_type: str | None
    cov_kwds: Mapping[str, Any] | None
    use_t: bool | None
    options: Mapping[str, Any]

    def copied(self) -> "Call":
        """Safe from the user's later edits of the values."""
        return replace(self, cov_kwds=_copied(self.cov_kwds), options=_copied(self.options))

    @property
    def arguments(self) -> dict[str, Any]:
        """The keywords of `fit` that make this call."""
        settings = {"cov_type": self.cov_type, "cov_kwds": self.cov_kwds, "use_t": self.use_t}
        given = {"method": self.method, **self.options, **settings}
        return {name: value for name, value in given.items() if value is not None}

    def __str__(self) -> str:
        """As a user would type it, with ... for an array or a table of theirs."""
        return f"fit({', '.join(f'{k}={_typed(v)}' for k, v in self.arguments.items())})"

    def changed(self, changes: Mapping[str, Any], model: str) -> "Call":
        """This valid call with some arguments changed, less those that then no longer apply."""
        options = dict(changes)
        method, cov_type = options.pop("method", self.method), self.cov_type
        cov_kwds, kept = dict(self.cov_kwds or {}), dict(self.options)
        if method != self.method:
            kept = {k: v for k, v in kept.items() if k in BY_MODEL[model][method].option_names}
            # These describe one method's model or instruments.
            cov_type = None if cov_type in (*MODEL_BASED, "rank") else cov_type
            cov_kwds.pop("adjusted", None)
        if "cov_type" in options:
            cov_type = options.pop("cov_type")
            cov_kwds = {k: v for k, v in cov_kwds.items() if k in KEYWORDS[cov_type]}
        cov_kwds |= options.pop("cov_kwds", {})
        if options.keys() & DESCRIPTIONS:
            kept = {k: v for k, v in kept.items() if k not in (*DESCRIPTIONS, "uncertainty")}
        return Call(method, cov_type, cov_kwds or None, self.use_t, kept | options)


def _typed(value: object) -> str:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | int | float):
        return repr(value)
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_typed(k)}: {_typed(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list | tuple) and len(value) <= _MOST_NAMES:
        inner = ", ".join(map(_typed, value))
        return f"({inner})" if isinstance(value, tuple) and len(value) > 1 else f"[{inner}]"
    return "..."


def _copied(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _copied(each) for key, each in value.items()}
    is_short = isinstance(value, list | tuple) and len(value) < 100
    return [_copied(each) for each in value] if is_short else copy.copy(value)
