"""Writing down what a solution found."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from eivreg._data.algebra.coordinates import Coordinates
from eivreg._data.rows.layout import ONES
from eivreg._data.rows.tally import Tally
from eivreg._engine.answer import Answer
from eivreg._engine.checks import running
from eivreg._engine.estimate import Details, Estimate
from eivreg._engine.inference.covariance import MODEL_BASED, Covariance, CovarianceChoice
from eivreg._engine.least_squares.figures import LinearStatistics
from eivreg._engine.method import Method, Options
from eivreg._engine.solution import Plan, Solution
from eivreg._engine.solution import covariance as fit_covariance
from eivreg._exceptions import EIVError, NotAvailableError
from eivreg._statistic import Statistic, df_in_words
from eivreg._types import Array

_FEW_CLUSTERS = 30


def plans_of_checks(solution: Solution) -> list[Plan[Any]]:
    """All that `with_checks` needs of a solution."""
    return [*solution.family.tests.values(), *running.plans(solution), _later_details]


def _later_details(solution: Solution) -> Tally[Details]:
    if (figures := solution.estimate.words.later_details) is None:
        raise NotAvailableError("The method has no further figures.")
    return figures(lambda combinations: solution.get(fit_covariance).of(combinations))


def with_checks(answer: Answer, solution: Solution) -> Answer:
    """The answer with its tests, checks and warnings."""
    solution.compute(plans_of_checks(solution))
    tests = {name: solution.attempt(plan) for name, plan in solution.family.tests.items()}
    checks, figures = running.results(solution), solution.attempt(_later_details)
    warnings = [each.message for each in checks.values() if each.status == "failed"]
    linear = solution.estimate.linear
    if linear is None or linear.is_consistent:
        warnings += solution.sample.recipe.contradictions(solution.method.uses_external_instruments)
    warnings += [*solution.estimate.words.warnings, *solution.sample.recipe.warnings]
    reasons: dict[str, list[str]] = {}
    for name, each in checks.items():
        if each.status == "not made":
            reasons.setdefault(each.message, []).append(name)
    failures = [f"Not checked: {', '.join(names)}. {reason}" for reason, names in reasons.items()]
    for error in (*tests.values(), figures):
        is_broken = isinstance(error, EIVError) and not isinstance(error, NotAvailableError)
        if is_broken and not any(str(error) in said for said in warnings + failures):
            failures.append(str(error))
    return replace(
        answer,
        details=answer.details + (() if isinstance(figures, EIVError) else figures),
        is_checked=True,
        tests={name: test for name, test in tests.items() if isinstance(test, Statistic)},
        checks=checks,
        warnings=(*warnings, *answer.covariance.warnings),
        failures=tuple(failures),
        verdict=running.verdict(checks),
    )


def answer_of(
    estimate: Estimate,
    covariance: Covariance,
    method: Method,
    options: Options,
    choice: CovarianceChoice,
    use_t: bool,
) -> Answer:
    coordinates, linear, words = estimate.coordinates, estimate.linear, estimate.words
    figures, constant, details = None, None, words.details
    df_model = len(coordinates.names) - coordinates.has_intercept
    labels = {
        "cov_type": f"{choice.kind}, adjusted" if choice.adjusted else choice.kind,
        "mismeasured": "",
    }
    if not method.corrects and coordinates.slope_names:
        labels["mismeasured"] = " (not corrected)"
    if linear:
        regression, layout = linear.regression, linear.regression.layout
        figures = LinearStatistics.of(linear)
        details += tuple(figures.details(linear))
        constant = None if ONES in layout.error_free else regression.constant
        df_model = layout.n_params - layout.partialled - regression.has_constant
        labels["rsquared"] = "R-squared" if linear.unexplained is None else "Corrected R-squared"
    return Answer(
        method=method.label,
        title=words.title or method.title,
        cov_type=choice.kind,
        use_t=use_t,
        names=coordinates.names,
        params=estimate.params,
        covariance=covariance,
        slopes=coordinates.slopes,
        constant=constant,
        nobs=coordinates.nobs,
        df_resid=coordinates.df_resid,
        df_model=df_model,
        linear=figures,
        statistics=dict(estimate.statistics),
        labels=labels,
        details=(*details, *_of_covariance(coordinates, covariance, choice)),
        notes=tuple(_notes(estimate, method, options, covariance, choice)),
        cautions=words.cautions,
        own_intervals=_own_intervals(estimate, choice),
    )


def _own_intervals(estimate: Estimate, choice: CovarianceChoice) -> Array | str | None:
    own = estimate.own_covariance.intervals
    if own is None or own[0] != choice.kind:
        return None
    try:
        return own[1](0.05)
    except EIVError as error:
        return str(error)


def _of_covariance(
    coordinates: Coordinates, covariance: Covariance, choice: CovarianceChoice
) -> Iterator[tuple[str, str]]:
    if covariance.clusters:
        counts = " and ".join(map(str, covariance.clusters))
        yield "Clusters", f"{counts} ({choice.groups[0]})" if choice.has_default_groups else counts
    if covariance.df:
        each = covariance.df_each(coordinates.df_resid)
        ends = dict.fromkeys(df_in_words(float(end(each))) for end in (np.min, np.max))
        yield "Df of t tests", " to ".join(ends)
    if choice.kind == "HAC":
        yield "Lags", f"{choice.lags(coordinates.nobs)} (Bartlett kernel)"
    if choice.kind == "bootstrap":
        yield "Bootstrap", f"{choice.reps} draws, seed {choice.seed}, percentile intervals"


def _notes(
    estimate: Estimate,
    method: Method,
    options: Options,
    covariance: Covariance,
    choice: CovarianceChoice,
) -> Iterator[str]:
    yield from estimate.words.notes
    yield f"Assumes {estimate.words.assumptions}."
    if estimate.linear:
        layout = estimate.linear.regression.layout
        is_plain = not (layout.mismeasured or layout.validated or estimate.linear.response_line)
        if is_plain and method.corrects:
            yield "No regressor is mismeasured, so these are the OLS estimates."
        if (layout.instruments or layout.lewbel) and not method.uses_external_instruments:
            yield "This method does not use the outside instruments."
    if choice.kind not in MODEL_BASED and options.get("absolute_errors"):
        yield f"cov_type={choice.kind!r} follows the residuals, and not the errors' absolute size."
    if choice.kind == "linearized" and estimate.linear:
        yield (
            "Linearized standard errors are York's and ODRPACK's. They are too small unless the "
            "errors are slight next to the spread of the data; cov_type='nonrobust' corrects that."
        )
    if not estimate.coordinates.rows.has_rows:
        yield "Fitted from a covariance table; the standard errors assume normal variables."
    if covariance.clusters and min(covariance.clusters) < _FEW_CLUSTERS:
        yield f"With fewer than {_FEW_CLUSTERS} clusters, standard errors tend to be too small."
