"""The tests of a fit, its checks and its warnings, as plain data."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from eivreg._estimate.estimate import Details
from eivreg._exceptions import EIVError, NotAvailableError
from eivreg._fit.solution import Solution
from eivreg._instruments import identification
from eivreg._measurement.expansion import Variables
from eivreg._rows.check import Check
from eivreg._sample.screening import Recipe
from eivreg._statistic import Statistic

_TESTS = ("mswd", "ev", "robust_ev", "identification", "overid")
_CHECKS = ("plausibility", "uneven_errors", "influential")


@dataclass(frozen=True)
class Diagnosis:
    # In the order of the summary.
    tests: Mapping[str, Statistic]
    # Why a test that applies could not be computed.
    failures: tuple[str, ...]
    # The advice of the failed checks, then any other warnings.
    warnings: tuple[str, ...]
    checks: tuple[Check, ...] = ()
    # Rows of the summary that took a pass over the data.
    details: Details = ()


def quantities(solution: Solution) -> list[str]:
    """All that a diagnosis needs of a solution."""
    return [*_TESTS, *_CHECKS, "figures", *map(str, range(len(solution.estimate.checks)))]


def diagnose(solution: Solution, recipe: Recipe) -> Diagnosis:
    names = quantities(solution)
    solution.compute(names)
    outcomes = {name: solution.outcome(name) for name in names}
    tests = {name: test for name, test in outcomes.items() if isinstance(test, Statistic)}
    checks = tuple(_checks(solution, outcomes))
    warnings = (
        *(check.advice for check in checks if not check.passed),
        *_other_warnings(solution, recipe),
    )
    failures = [
        str(error)
        for error in outcomes.values()
        if isinstance(error, EIVError) and not isinstance(error, NotAvailableError)
        if not any(str(error) in warning for warning in warnings)
    ]
    return Diagnosis(
        tests,
        tuple(dict.fromkeys(failures)),
        warnings,
        checks,
        figures if isinstance(figures := outcomes.get("figures"), tuple) else (),
    )


def _checks(solution: Solution, outcomes: Mapping[str, object]) -> Iterator[Check]:
    estimate, test = solution.estimate, outcomes.get("identification")
    is_identified = True
    if estimate.moments is not None and test is not None:
        if isinstance(test, Statistic):
            check = identification.check(test, estimate.moments.conditions)
        else:
            check = Check(
                "identification",
                advice=f"Identification could not be checked, and may be weak. {test}",
            )
        is_identified = check.passed
        yield check
    if estimate.moments is not None and isinstance(test := outcomes.get("overid"), Statistic):
        yield identification.overid_check(test, estimate.moments.conditions)
    for name, outcome in outcomes.items():
        # These rest on an estimate that is near normal, which weak identification rules out.
        if isinstance(outcome, Check) and (is_identified or name not in _CHECKS):
            yield outcome
    layout = solution.problem.layout
    if set(layout.replicated) & set(layout.mismeasured) and solution.estimator.method.corrects:
        advice = (
            f"method={solution.estimator.name!r} uses only the mean of "
            f"{layout.names[layout.replicated[0]]} here, and ignores what the replicates show of "
            "its error, so it rests on stronger assumptions than it need. Use method='corrected'."
        )
        is_used = (
            known := (estimate.found(Variables) or solution.linear).errors
        ) and known.is_replicated
        yield Check("use of the replicates", advice=advice * (not is_used))
    if layout.validated and solution.estimator.method.corrects:
        advice = (
            f"method={solution.estimator.name!r} uses only the proxy in "
            f"{layout.names[layout.validated[0]]} and ignores the true values, so it assumes what "
            "they could show. Use method='validation'."
        )
        yield Check(
            "use of the true values", advice=advice * (not solution.estimator.method.uses_truth)
        )


def _other_warnings(solution: Solution, recipe: Recipe) -> tuple[str, ...]:
    estimate = solution.estimate
    contradictions = recipe.contradictions(solution.estimator.method.uses_outside)
    return (
        *(contradictions if not estimate.linear or estimate.linear.is_consistent else ()),
        *estimate.words.warnings,
    )
