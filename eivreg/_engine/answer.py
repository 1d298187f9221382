"""What a fit found, as plain data that needs no rows, and how that is written down."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd

from eivreg._data.algebra.coordinates import Coordinates
from eivreg._data.rows.layout import ONES
from eivreg._data.rows.tally import Tally
from eivreg._engine.checks import running
from eivreg._engine.checks.check import CheckResult
from eivreg._engine.estimate import Details, Estimate
from eivreg._engine.inference import hypotheses
from eivreg._engine.inference.covariance import MODEL_BASED, Covariance, CovarianceChoice
from eivreg._engine.least_squares.implied import LinearStatistics
from eivreg._engine.method import Method, Options
from eivreg._engine.solution import Plan, Solution
from eivreg._engine.solution import covariance as fit_covariance
from eivreg._exceptions import EIVError, NotAvailableError
from eivreg._statistic import Effects, Statistic, critical_value, df_in_words
from eivreg._types import Array

_FEW_CLUSTERS = 30


@dataclass(frozen=True, eq=False)
class Answer:
    """The numbers and the words of one fit. Stored results hold these fields by name."""

    method: str
    title: str
    cov_type: str
    use_t: bool
    names: list[str]
    params: Array
    covariance: Covariance
    # The positions of all coefficients but the intercept.
    slopes: list[int]
    # The coefficients that add up to a constant, in a model without an intercept of its own.
    constant: Array | None
    nobs: int
    df_resid: int
    df_model: int
    linear: LinearStatistics | None
    # The attributes of the results that the method declares, and what predictions need.
    statistics: Mapping[str, Any]
    # Words for the summary and for comparison tables.
    labels: Mapping[str, str]
    details: tuple[tuple[str, str], ...]
    notes: tuple[str, ...]
    cautions: tuple[str, ...]
    # If the method has intervals of its own: those at 95%, or the reason why there are none.
    own_intervals: Array | str | None = None
    # Whether the tests and checks were made. A simulation skips them, and format 1 lacks them.
    is_checked: bool = False
    # The tests and the checks, each in the order of the summary.
    tests: Mapping[str, Statistic] = field(default_factory=dict)
    checks: Mapping[str, CheckResult] = field(default_factory=dict)
    # The warning of the failed checks, and then any others.
    warnings: tuple[str, ...] = ()
    # Why a test broke down, or a check was not made.
    failures: tuple[str, ...] = ()
    verdict: str = "Checks: none could be made, so the assumptions are untested."

    @cached_property
    def stderrs(self) -> Array:
        return self.covariance.stderrs()

    def df_tests(self, combinations: Array | None = None) -> float:
        """The denominator degrees of freedom in a test of these combinations, or of all."""
        return self.covariance.df_tests(self.df_resid, combinations)

    def df_t(self, combinations: Array | None = None) -> float | None:
        return self.df_tests(combinations) if self.use_t else None

    @property
    def effects(self) -> Effects:
        df = self.covariance.df_each(self.df_resid) if self.use_t else None
        return Effects(self.names, self.params, self.stderrs, df)

    def intervals(self, alpha: float) -> Array:
        if self.cov_type == "bootstrap" and self.covariance.draws is not None:
            return np.quantile(self.covariance.draws, [alpha / 2, 1 - alpha / 2], axis=0).T
        half = critical_value(alpha, self.effects.df) * self.stderrs
        return np.column_stack([self.params - half, self.params + half])

    def require_linear(self) -> LinearStatistics:
        if self.linear is None:
            raise NotAvailableError(f"This needs a linear fit, which {self.method!r} is not.")
        return self.linear

    @cached_property
    def f_test(self) -> Statistic:
        """The test that the regressors explain nothing beyond a constant."""
        matrix = np.eye(len(self.names))[self.slopes]
        if self.constant is not None:
            # Dummies that add up to the constant may all be equal under the null.
            pivot = int(np.abs(self.constant).argmax())
            matrix[:, pivot] -= self.constant / self.constant[pivot]
            matrix = np.delete(matrix, pivot, axis=0)
        if not len(matrix):
            raise NotAvailableError("There is no F test: the model has no slopes.")
        restrictions = hypotheses.Restrictions(matrix, np.zeros(len(matrix)), self.names)
        try:
            return hypotheses.wald_test(
                restrictions, self.params, self.covariance, self.df_tests(matrix) or None
            )
        except EIVError as error:
            raise NotAvailableError(f"There is no F test of all slopes. {error}") from None

    @property
    def index(self) -> pd.Index:
        return _labels(tuple(self.names)).copy(deep=True)

    def zero_sum_test(self, chosen: Sequence[int], value: float) -> Statistic:
        if not chosen:
            raise NotAvailableError(
                "There are no slopes to sum: the model is a curve, or has only a constant."
            )
        matrix = np.eye(len(self.names))[list(chosen)].sum(axis=0, keepdims=True)
        restrictions = hypotheses.Restrictions(matrix, np.array([value]), self.names)
        return hypotheses.wald_test(
            restrictions, self.params, self.covariance, self.df_t(matrix), "Zero-sum test"
        )


@lru_cache(maxsize=16)
def _labels(names: tuple[str, ...]) -> pd.Index:
    """Cached, since pandas takes a twentieth of a small fit's time to infer the labels' dtype."""
    return pd.Index(list(names))


def plans_of_checks(solution: Solution) -> list[Plan[Any]]:
    """Everything that `with_checks` needs from the pass over the rows."""
    family = solution.family
    return [*family.tests.values(), *running.plans(solution), _later_details, *family.details]


def _later_details(solution: Solution) -> Tally[Details]:
    if (details := solution.estimate.words.later_details) is None:
        raise NotAvailableError("The method has no further details.")
    return details(lambda combinations: solution.get(fit_covariance).of(combinations))


def with_checks(answer: Answer, solution: Solution) -> Answer:
    """The answer with its tests, checks and warnings."""
    solution.compute(plans_of_checks(solution))
    tests = {name: solution.attempt(plan) for name, plan in solution.family.tests.items()}
    checks, warnings = running.results(solution)
    details = [solution.attempt(plan) for plan in (_later_details, *solution.family.details)]
    linear = solution.estimate.linear
    if linear is None or linear.is_consistent:
        warnings += solution.sample.recipe.contradictions(solution.method.uses_external_instruments)
    warnings += [*solution.estimate.words.warnings, *solution.sample.recipe.warnings]
    reasons: dict[str, list[str]] = {}
    for name, each in checks.items():
        if each.status == "not made":
            reasons.setdefault(each.message, []).append(name)
    failures = [f"Not checked: {', '.join(names)}. {reason}" for reason, names in reasons.items()]
    for error in (*tests.values(), *details):
        is_broken = isinstance(error, EIVError) and not isinstance(error, NotAvailableError)
        if is_broken and not any(str(error) in said for said in warnings + failures):
            failures.append(str(error))
    return replace(
        answer,
        details=sum((each for each in details if not isinstance(each, EIVError)), answer.details),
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
    """The answer for an estimate and its covariance, as yet without tests or checks."""
    coordinates, linear, words = estimate.coordinates, estimate.linear, estimate.words
    implied, constant, details = None, None, words.details
    df_model = len(coordinates.names) - coordinates.has_intercept
    labels = {
        "cov_type": f"{choice.kind}, adjusted" if choice.adjusted else choice.kind,
        "mismeasured": "",
    }
    if not method.corrects and coordinates.slope_names:
        labels["mismeasured"] = " (not corrected)"
    if linear:
        regression, layout = linear.regression, linear.regression.layout
        implied = LinearStatistics.of(linear)
        details += tuple(implied.details(linear))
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
        linear=implied,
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
            yield "This method does not use the external instruments."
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
