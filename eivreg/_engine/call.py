"""The arguments of one call of `fit`, and which method and options they mean."""

import copy
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from eivreg import _arguments
from eivreg._data.sample.sample import Sample
from eivreg._engine.family import Family
from eivreg._engine.inference.covariance import KEYWORDS, MODEL_BASED
from eivreg._engine.method import Method, Options
from eivreg._errors.description import DESCRIPTIONS
from eivreg._exceptions import SpecificationError

# A longer list is taken to hold a value for each row, and is shown as "...".
_MAX_NAMES_SHOWN = 7


@dataclass(frozen=True)
class Call:
    """The arguments as the user gave them, which may be invalid. None asks for the default."""

    method: str | None
    cov_type: str | None
    cov_kwds: Mapping[str, Any] | None
    use_t: bool | None
    options: Mapping[str, Any]

    def copied(self) -> "Call":
        """A copy that the user's later edits of the values cannot change."""
        return replace(self, cov_kwds=_copied(self.cov_kwds), options=_copied(self.options))

    @property
    def arguments(self) -> dict[str, Any]:
        """The keywords of `fit` that make this call."""
        settings = {"cov_type": self.cov_type, "cov_kwds": self.cov_kwds, "use_t": self.use_t}
        given = {"method": self.method, **self.options, **settings}
        return {name: value for name, value in given.items() if value is not None}

    def __str__(self) -> str:
        """The call as a user would type it, with ... in place of an array or a table."""
        return f"fit({', '.join(f'{k}={_typed(v)}' for k, v in self.arguments.items())})"

    def changed(self, changes: Mapping[str, Any], family: Family) -> "Call":
        """This valid call with some arguments changed, less those that then no longer apply."""
        options = dict(changes)
        method, cov_type = options.pop("method", self.method), self.cov_type
        cov_kwds, kept = dict(self.cov_kwds or {}), dict(self.options)
        if method != self.method:
            kept = {k: v for k, v in kept.items() if k in family.by_name[method].option_names}
            # Model-based covariances and `adjusted` belong to one method, and are dropped.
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
    if isinstance(value, list | tuple) and len(value) <= _MAX_NAMES_SHOWN:
        inner = ", ".join(map(_typed, value))
        return f"({inner})" if isinstance(value, tuple) and len(value) > 1 else f"[{inner}]"
    return "..."


def _copied(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _copied(each) for key, each in value.items()}
    is_short = isinstance(value, list | tuple) and len(value) < 100
    return [_copied(each) for each in value] if is_short else copy.copy(value)


def method_name(family: Family, call: Call, sample: Sample) -> str:
    if call.method is not None:
        return call.method
    # These two choices of a covariance belong to some methods only, so they count as options.
    given = dict(call.options)
    if isinstance(call.cov_kwds, Mapping) and call.cov_kwds.get("adjusted"):
        given["adjusted"] = True
    if call.cov_type == "nonrobust":
        given["nonrobust"] = True
    for method in family.methods:
        if method.is_implied(given, sample):
            return method.name
    if not family.needs_errors:
        return family.default
    known = {key for method in family.methods for key in method.option_names}
    if unknown := [key for key in call.options if key not in known]:
        raise _unknown_option(family, unknown[0], family.default)
    raise SpecificationError(family.needs_errors)


def checked_options(family: Family, name: str, given: Mapping[str, Any]) -> Options:
    """The options of the method of this name, each after its own check."""
    known = {option.name: option for option in family.by_name[name].options}
    for key in given:
        if key not in known:
            raise _unknown_option(family, key, name)
    return {key: known[key].check(key, value) for key, value in given.items()}


def find_method(family: Family, name: str) -> Method:
    words = re.sub(r"[-_]", " ", str(name).lower())
    for each in family.methods:
        if words in each.mistaken_as:
            raise SpecificationError(
                f"Unknown method {name!r}. Did you mean {each.name!r}? That is the "
                f"{each.title.lower()}."
            )
    if isinstance(name, str) and name in family.lacks:
        raise SpecificationError(family.lacks[name])
    return family.by_name[_arguments.choice("method", name, family.by_name)]


def _unknown_option(family: Family, option: str, name: str) -> SpecificationError:
    methods = family.by_name
    method, names = methods[name], methods[name].option_names
    users = [
        key
        for key, each in methods.items()
        if key == each.name and option in each.option_names and not each.reported_as
    ]
    if method.reported_as in users:
        return SpecificationError(
            f"method={name!r} fixes its own errors, so it takes no {option}. Use "
            f"method={method.reported_as!r}."
        )
    takes = f"It takes {_arguments.quoted(names)}." if names else "It takes none."
    if users:
        return SpecificationError(
            f"The option {option!r} does not apply to method={name!r}, but to "
            f"{_arguments.quoted(users)}. {takes}"
        )
    if option in ("groups", "maxlags", "reps", "seed", "adjusted", "workers"):
        hint = f" It belongs in cov_kwds={{{option!r}: ...}}."
    elif option == "error_cv":
        hint = " For errors in proportion to a value, fit its logarithm, with the CV as error_sd."
    elif option == "weights":
        hint = " Weights are given when the model is built."
    elif option in family.model_arguments:
        hint = " It is given when the model is built."
    else:
        hint = _arguments.suggestion(option, [*names, "cov_type", "cov_kwds", "use_t"])
    return SpecificationError(f"Unknown option {option!r} for method={name!r}.{hint} {takes}")
