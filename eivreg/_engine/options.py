"""The options that several methods share."""

from collections.abc import Mapping

from eivreg import _arguments
from eivreg._data.sample.sample import Requests, Sample
from eivreg._engine.method import Option, Options
from eivreg._errors.description import (
    DESCRIPTIONS,
    ErrorDescription,
    describe_errors,
    read_uncertainty,
)
from eivreg._errors.expansion import Expansion
from eivreg._errors.terms import needs_expansion, read_expansion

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

ABSOLUTE_ERRORS = Option(
    "absolute_errors",
    "Take the errors' size as known, instead of scaling model-based covariances by MSWD.",
    _arguments.flag,
)


def is_described(options: Mapping[str, object], sample: Sample) -> bool:
    return any(name in options for name in (*DESCRIPTIONS, "misclassification"))


def read_described(options: Options, sample: Sample, requests: Requests) -> Options:
    """Read the description of the errors into the estimator's `errors` and `uncertainty`.

    The terms may be powers or interactions of the variables that have the errors.
    """
    errors: ErrorDescription | Expansion
    if needs_expansion(options, sample):
        errors = read_expansion(options, sample, requests)
        stated = errors.errors
    else:
        errors = stated = describe_errors(options, sample.layout, requests)
    return {"errors": errors, "uncertainty": read_uncertainty(options.get("uncertainty"), stated)}


def read_errors(options: Options, sample: Sample, requests: Requests) -> Options:
    """Replace the options that describe the errors by one description, `errors`."""
    described = [option.name for option in ERRORS]
    rest = {name: value for name, value in options.items() if name not in described}
    return {**rest, "errors": describe_errors(options, sample.layout, requests)}
