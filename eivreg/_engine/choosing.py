"""Which method a call means, and whether it knows the call's options."""

import re
from collections.abc import Mapping
from typing import Any

from eivreg import _arguments
from eivreg._data.rows.layout import Layout
from eivreg._engine.method import Method, Options, Setting
from eivreg._exceptions import SpecificationError
from eivreg._linear.family import BY_MODEL, BY_NAME, DEFAULT

_WAYS = (
    "give their size (reliability=, error_sd= or error_cov=) or misclassification= to fit(), or "
    "write replicates(a, b) or validated(x, truth) in the formula"
)


def method_name(name: str | None, options: Mapping[str, Any], layout: Layout) -> str:
    if name is not None:
        return name
    for method in BY_MODEL[layout.kind.model].values():
        if method.is_implied(options, layout):
            return method.name
    if layout.kind.is_linear:
        return DEFAULT.name
    known = {key for method in BY_MODEL[layout.kind.model].values() for key in method.option_names}
    if unknown := [key for key in options if key not in known]:
        raise _unknown_option(unknown[0], "corrected", layout)
    raise SpecificationError(
        f"{layout.kind.model} must be told of the errors: {_WAYS}. For the fit that ignores them, "
        "use method='naive'; model.sensitivity() tries a range of reliabilities."
    )


def read(name: str, given: Mapping[str, Any], setting: Setting) -> tuple[Method, Options]:
    """Check a method's options, and note in the setting the per-row inputs that they name."""
    method = _method(name, setting.layout)
    known = {option.name: option for option in method.options}
    for key in given:
        if key not in known:
            raise _unknown_option(key, name, setting.layout)
    options = {key: known[key].check(key, value) for key, value in given.items()}
    return method, method.read(options, setting)


def _method(name: str, layout: Layout) -> Method:
    model, words = layout.kind.model, re.sub(r"[-_]", " ", str(name).lower())
    methods = BY_MODEL[model]
    for each in methods.values():
        if words in each.mistaken_as:
            raise SpecificationError(
                f"Unknown method {name!r}. Did you mean {each.name!r}? That is the "
                f"{each.title.lower()}."
            )
    if isinstance(name, str) and name not in methods and "naive" in methods:
        if name == "simex":
            raise SpecificationError(
                f"{model} has no method='simex'. Use method='corrected', which takes the same "
                "errors and leaves no bias."
            )
        if name in BY_NAME and name != "ols":
            raise SpecificationError(
                f"method={name!r} is consistent only in a linear model, so {model} lacks it. To "
                f"correct for the errors, {_WAYS}. Otherwise EIV fits the linear model."
            )
    return methods[_arguments.choice("method", name, methods)]


def _unknown_option(option: str, name: str, layout: Layout) -> SpecificationError:
    methods = BY_MODEL[layout.kind.model]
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
    elif option in ("offset", "exposure", "family", "status", "entry", "strata", "ties", "start"):
        hint = " It is given when the model is built."
    else:
        hint = _arguments.suggestion(option, [*names, "cov_type", "cov_kwds", "use_t"])
    return SpecificationError(f"Unknown option {option!r} for method={name!r}.{hint} {takes}")
