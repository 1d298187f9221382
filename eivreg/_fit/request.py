"""Reading a call of `fit`: the method, its options, and whether the sample can serve them."""

import inspect
import re
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from eivreg import _arguments
from eivreg._estimate.estimate import Estimate
from eivreg._estimators.ols import ols
from eivreg._estimators.table import BY_NAME, DEFAULT, TABLE
from eivreg._exceptions import SpecificationError
from eivreg._inference.covariance import KEYWORDS, MODEL_BASED, RESAMPLED, CovarianceChoice
from eivreg._method.declaration import Method, Setting
from eivreg._rows.layout import Layout
from eivreg._rows.problem import Problem


@dataclass(frozen=True)
class Estimator:
    """A method with its options read."""

    method: Method
    options: Mapping[str, Any]

    @property
    def name(self) -> str:
        return self.method.reported_as or self.method.name

    def __call__(self, problem: Problem) -> Estimate:
        if not (problem.layout.mismeasured or "errors" in self.options or self.method.uses_truth):
            return ols(problem)
        return self.method.estimator(problem, **self.options)

    def for_draws(self) -> "Estimator":
        return replace(self, options={**self.options, **self.method.in_draws})


def method_named(name: Any, options: Mapping[str, Any], layout: Layout) -> Any:
    implied = (method.name for method in TABLE if method.is_implied(options, layout))
    return next(implied, DEFAULT.name) if name is None else name


def prepare(name: Any, given: Mapping[str, Any], setting: Setting) -> Estimator:
    """Check a method's options, and note in the setting the per-row inputs that they name."""
    words = re.sub(r"[-_]", " ", str(name).lower())
    for each in TABLE:
        if words in each.mistaken_as:
            raise SpecificationError(
                f"Unknown method {name!r}. Did you mean {each.name!r}? That is the "
                f"{each.title.lower()}."
            )
    method = BY_NAME[_arguments.choice("method", name, BY_NAME)]
    known = {option.name: option for option in method.options}
    for key in given:
        if key not in known:
            raise _unknown_option(key, name, method)
    options = {key: known[key].check(key, value) for key, value in given.items()}
    return Estimator(method, method.read(options, setting))


def _unknown_option(option: str, name: str, method: Method) -> SpecificationError:
    users = [each.name for each in TABLE if option in each.option_names and not each.reported_as]
    names = method.option_names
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
    elif option == "weights":
        hint = " Weights are given when the model is built."
    else:
        hint = _arguments.suggestion(option, [*names, "cov_type", "cov_kwds", "use_t"])
    return SpecificationError(f"Unknown option {option!r} for method={name!r}.{hint} {takes}")


def check_needs(setting: Setting, estimator: Estimator, choice: CovarianceChoice) -> None:
    """Refuse, before any pass over the data, what these rows or this method cannot serve."""
    method, rows, layout = estimator.method, setting.rows, setting.layout
    higher_moments = bool(estimator.options.get("instruments"))
    if method.needs_rows:
        rows.require_rows(f"For its {method.needs_rows}, method={method.name!r}")
    if method.needs_memory:
        rows.in_memory(f"For its {method.needs_memory}, method={method.name!r}")
    if higher_moments:
        rows.require_rows(f"For its higher moments, method={method.name!r} without iv()")
    if choice.kind not in (method.cov_types or set(KEYWORDS) - {"rank"}):
        cure = f"Use {_arguments.quoted(method.cov_types)}" if method.cov_types else "Leave it out"
        raise SpecificationError(f"method={method.name!r} has no cov_type={choice.kind!r}. {cure}.")
    if choice.kind not in MODEL_BASED:
        rows.require_rows(f"cov_type={choice.kind!r}")
    if choice.kind in (*RESAMPLED, "HAC"):
        rows.in_memory(f"cov_type={choice.kind!r}")
    if choice.kind == "HC3" and (choice.groups or method.is_reweighted):
        rows.in_memory("cov_type='HC3' with clusters or with GMM weights")
    if choice.kind in ("jackknife", "HC3") and not method.is_smooth:
        raise SpecificationError(
            f"{'HC3' if choice.kind == 'HC3' else 'The jackknife'} is not valid for "
            f"method={method.name!r}, whose estimate jumps when a row is left out. Use "
            "cov_type='bootstrap'."
        )
    if method.needs_clusters and not choice.groups:
        raise SpecificationError(
            f"method={method.name!r} needs a clustered covariance, since {method.needs_clusters}. "
            "Leave out cov_type, or give groups."
        )
    if choice.adjusted and not (higher_moments or layout.lewbel):
        raise SpecificationError(
            "cov_kwds['adjusted'] allows for the means and variances inside the instruments z1 "
            "to z7 or Lewbel's, and this fit has none of them. Leave it out."
        )


def default_covariance(estimator: Estimator, setting: Setting) -> str:
    if not setting.rows.has_rows:
        return "nonrobust"
    own = estimator.method.covariance(dict(estimator.options), setting)
    return own or (
        "cluster" if setting.layout.is_swept else "HC1" if setting.is_crowded else "robust"
    )


def describe_methods() -> tuple[str, str]:
    """The methods and their options, as the docstring of `EIV.fit` lists them."""

    def wrapped(text: str, first: str, later: str) -> str:
        return textwrap.fill(text, 92, initial_indent=first, subsequent_indent=later)

    methods = []
    for method in TABLE:
        names = ", ".join(f'``"{name}"``' for name in (method.name, *method.aliases))
        takes = f" ({', '.join(method.option_names)})" * bool(method.options)
        formula = inspect.cleandoc(method.estimator.__doc__ or "").partition("\n\n")[0]
        methods.append(wrapped(f"{names}{takes}: {formula}", "    - ", "      "))
    options = {option.name: option.help for method in TABLE for option in method.options}
    entries = [f"{name}\n{wrapped(text, '    ', '    ')}" for name, text in options.items()]
    return "\n".join(methods), "\n".join(entries)
