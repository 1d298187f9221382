"""The options that several methods share."""

from collections.abc import Mapping
from functools import partial

from eivreg import _arguments
from eivreg._data.rows.layout import Layout
from eivreg._engine.method import Option, Options, Setting
from eivreg._errors.description import (
    DESCRIPTIONS,
    ErrorDescription,
    describe_errors,
    read_uncertainty,
)
from eivreg._errors.expansion import Expansion
from eivreg._errors.terms import needs_expansion, read_expansion
from eivreg._exceptions import SpecificationError
from eivreg._linear.instruments import higher_moments
from eivreg._linear.instruments.system import InstrumentChoice


def _steps(name: str, given: object) -> int | str:
    if isinstance(given, str):
        return _arguments.choice(name, given, ["converge"])
    return _arguments.integer(name, given, 1)


GAMMA = Option(
    "gamma",
    "Fuller's constant (default 1), or for ``corrected`` a small-sample term (default 0).",
    partial(_arguments.number, least=0),
)
STEPS = Option("steps", 'The number of weighting steps (default 2), or "converge".', _steps)
INSTRUMENTS = (
    Option(
        "instruments",
        '"reduced", "full", "symmetric", "distribution-free", "durbin", "geary", "pal", "none", '
        'or a list from "z1" to "z7". The default is "reduced", or "none" if there is an '
        "``iv()``; a named set is added to the outside instruments.",
    ),
    Option(
        "partialled",
        "Build the higher moments from variables with the error-free regressors partialled out. "
        "By default only with ``absorb()`` or more error-free columns than the root of n.",
        _arguments.flag,
    ),
)
ERRORS = (
    Option(
        "reliability",
        "The share of each variable's observed variance that is true. With one mismeasured "
        "regressor, this and the next options may be a bare value.",
    ),
    Option(
        "error_cov",
        "Error variances by name, and covariances by pair of names. A value may be per row.",
    ),
    Option("error_sd", "Error standard deviations by name. A value may be per row."),
    Option(
        "error_corr", "Beside ``error_sd``: correlations by pair of names, constant or per row."
    ),
    Option("error_cv", "Error standard deviations as shares of the true value, by name."),
)


MISCLASSIFICATION = Option(
    "misclassification",
    'By variable: {"sensitivity": ..., "specificity": ...}, or a DataFrame of counts or rates with '
    "the true class down and the recorded class across. A 0/1 y may be named too.",
)
UNCERTAINTY = Option(
    "uncertainty", "The standard error of each stated reliability, variance, SD or CV."
)


def is_described(options: Mapping[str, object], layout: Layout) -> bool:
    return any(name in options for name in (*DESCRIPTIONS, "misclassification"))


def read_described(options: Options, setting: Setting) -> Options:
    """`errors` and `uncertainty`, where terms may be built from the variables that have errors."""
    errors: ErrorDescription | Expansion
    if needs_expansion(options, setting.sample):
        errors = read_expansion(options, setting.sample, setting.requests, setting.extras)
        stated = errors.errors
    else:
        errors = stated = describe_errors(options, setting.layout, setting.requests)
    return {"errors": errors, "uncertainty": read_uncertainty(options.get("uncertainty"), stated)}


def read_instruments(options: Options, setting: Setting) -> Options:
    chosen = higher_moments.choose(options.get("instruments"), setting.layout)
    if not chosen and options.get("partialled"):
        raise SpecificationError(
            "partialled=True applies to the instruments z1 to z7, and this fit has none of them. "
            "Leave it out, or add a set such as instruments='reduced'."
        )
    rest = {name: value for name, value in options.items() if name != "partialled"}
    is_partialled = options.get("partialled", setting.has_many_controls)
    return {**rest, "instruments": InstrumentChoice(chosen, is_partialled)}


def read_errors(options: Options, setting: Setting) -> Options:
    """Replace the options that describe the errors by one description, `errors`."""
    described = [option.name for option in ERRORS]
    rest = {name: value for name, value in options.items() if name not in described}
    return {**rest, "errors": describe_errors(options, setting.layout, setting.requests)}


def read_unweighted_line(name: str, options: Options, setting: Setting) -> Options:
    setting.layout.require_line(f"method={name!r}", "method='weighted' or 'scatter'")
    if setting.rows.is_weighted:
        raise SpecificationError(
            f"method={name!r} cannot take weights. Build the model without them, or use "
            "method='weighted'."
        )
    return options
