"""What the methods for described errors share: their options, their refusals and their words."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np

from eivreg import _limits
from eivreg._data.rows.blocks import Block
from eivreg._data.rows.layout import RESPONSE, Layout
from eivreg._data.sample.sample import Problem, Requests, Sample
from eivreg._engine.checks.replicates import normal_replicates
from eivreg._engine.estimate import Estimate, Words
from eivreg._engine.method import Method, Options
from eivreg._engine.options import (
    ERRORS,
    MISCLASSIFICATION,
    UNCERTAINTY,
    is_described,
    read_described,
)
from eivreg._errors.description import DESCRIPTIONS, ErrorDescription
from eivreg._errors.expansion import ErrorProneVariables, Expansion
from eivreg._exceptions import EIVError, SpecificationError
from eivreg._nonlinear import fitting
from eivreg._nonlinear.calibrated import Calibrated
from eivreg._nonlinear.described import Described
from eivreg._nonlinear.equations import OnReadings
from eivreg._nonlinear.outcome import outcome_of
from eivreg._types import Array

Errors: TypeAlias = ErrorDescription | Expansion
SIZES = (*ERRORS, UNCERTAINTY)
NO_MODEL = "the correction changes the variance of the scores"


def has_sizes(options: Mapping[str, object], layout: Layout) -> bool:
    return bool(layout.replicated) or any(options.get(name) is not None for name in DESCRIPTIONS)


def read(options: Options, sample: Sample, requests: Requests) -> Options:
    if options.get("error_cv") is not None:
        raise SpecificationError(
            "Errors in proportion to the true value are not normal with a known variance, as this "
            "model needs. Use np.log(x) in the formula, and give the CV as its error_sd."
        )
    found = read_described(options, sample, requests)
    errors, layout = found["errors"], sample.layout
    stated = errors.errors if isinstance(errors, Expansion) else errors
    if stated.names_response:
        hint = " Its error rates go in misclassification=." if sample.outcome.is_binary else ""
        raise SpecificationError(
            f"This model corrects for errors in the regressors, so the size of an error in "
            f"{layout.names[RESPONSE]!r} cannot be stated. Leave it out.{hint}"
        )
    if isinstance(errors, Expansion):
        _check_expansion(errors, sample)
    described = [option.name for option in (*SIZES, MISCLASSIFICATION)]
    return {name: value for name, value in options.items() if name not in described} | found


def _check_expansion(expansion: Expansion, sample: Sample) -> None:
    layout, outcome = sample.layout, outcome_of(sample)
    for variable, column in zip(layout.mismeasured, expansion.columns, strict=False):
        if any(sum(power) > 1 for power in column.polynomial):
            raise SpecificationError(
                f"{layout.names[variable]!r} is a power or a product of mismeasured variables. Its "
                "error is not normal, so a stated error variance cannot correct this model. Drop "
                "the term, or validate some rows and use validated()."
            )
    if expansion.columns[-1].of_class and not outcome.is_binary:
        raise SpecificationError(
            f"Only the outcome of a logit or a probit can be misclassified, and this model is "
            f"{outcome.name!r}. Leave {layout.names[RESPONSE]!r} out of misclassification."
        )
    if expansion.confusions and layout.is_demeaned:
        raise SpecificationError(
            "A Poisson model with absorb() cannot take misclassification. If the levels are "
            "large, put the factor in exog() as C(name); else use EIV."
        )
    if (copies := math.prod(len(each.classes) for each in expansion.confusions)) > _limits.COPIES:
        raise EIVError(
            f"The misclassified variables have {copies:,} combinations of classes, and "
            f"{outcome.model} allows {_limits.COPIES}, since it fits each row once for each. "
            "Merge the rare classes."
        )


def words(readings: Described, title: str, *assumed: str) -> Words:
    known, details, phrases = readings.known, [], list(assumed)
    stated = filter(None, [known.in_words(), *(each.in_words() for each in readings.confusions)])
    details.append(("Errors", "; ".join(stated) or "none"))
    if readings.expansion and readings.expansion.exact:
        details.append(("Taken as exact", ", ".join(readings.expansion.exact)))
    if readings.uncertainty:
        details.append(known.description.uncertainty_in_words(readings.uncertainty))
    if readings.confusions:
        phrases.insert(0, "nondifferential misclassification (it depends on the true class alone)")
    if readings.has_sizes or not phrases:
        phrases.insert(
            0, "normal errors of the stated size, independent of the true values and of the outcome"
        )
    return Words("; ".join(phrases), tuple(details), title=title)


def completed(
    estimate: Estimate,
    naive: Array,
    equations: OnReadings,
    readings: Described,
    variables: ErrorProneVariables,
) -> Estimate:
    truth = fitting.Truth(readings.predictor.rows, lambda: readings)
    if readings.has_sizes:
        normal = "true regressors that are normal, given the exact ones"
        truth = fitting.Truth(truth.rows, lambda: Calibrated.of(readings), normal)
    in_index = partial(_variance_in_index, readings, estimate.coefficients)
    estimate = replace(estimate, error_prone=variables).checking(normal_replicates.on(in_index))
    return fitting.completed(estimate, naive, equations, truth)


def _variance_in_index(readings: Described, coefficients: Array) -> float:
    """The mean variance of the linear predictor's measurement error, b'S b."""

    def total(block: Block) -> float:
        return sum(
            float(np.sum(cases.weights * (coefficients @ cases.errors.times(coefficients))))
            for cases in readings.cases(block)
            if cases.errors
        )

    rows = readings.predictor.rows
    return max(rows.sum(total) / rows.nobs, 0.0)


def score_title(readings: Described) -> str:
    return "Conditional score" if readings.has_sizes else "Corrected score"


def cure_without_root(problem: Problem, readings: Described, *others: str) -> str:
    """Ends the error that says that a corrected score has no root, with what to try instead."""
    if not (readings.confusions or problem.layout.is_demeaned):
        where = "" if problem.rows.is_in_memory else " on a frame in memory"
        others += (f"method='calibration'{where}, which is approximate",)
    return f", or try {', or '.join(others)}" if others else ""


def corrected_method(estimator: Callable[..., Estimate]) -> Method:
    """The declaration of a family's method "corrected"."""
    return Method(
        "corrected",
        "Corrected score",
        estimator,
        (*SIZES, MISCLASSIFICATION),
        is_implied=lambda options, sample: (
            is_described(options, sample) or bool(sample.layout.replicated)
        ),
        read=read,
    )
