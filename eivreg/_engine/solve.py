"""Solving a call of `fit`: its options are read, checked against the sample, and run."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

from eivreg import _arguments
from eivreg._data.effects.demeaning import UNIT
from eivreg._data.sample.sample import Problem, Requests, Sample
from eivreg._engine.call import Call, checked_options, find_method, method_name
from eivreg._engine.checks.check import CheckResult, Mistake
from eivreg._engine.family import Family
from eivreg._engine.inference.covariance import (
    KEYWORDS,
    MODEL_BASED,
    RESAMPLED,
    CovarianceChoice,
    choose_covariance,
)
from eivreg._engine.method import Method, Options
from eivreg._engine.solution import ReadCall, Solution, attempt, run
from eivreg._exceptions import EIVError, SpecificationError


def solve(family: Family, sample: Sample, call: Call) -> Solution:
    return prepare(family, sample, call)()


def prepare(family: Family, sample: Sample, call: Call) -> Callable[[], Solution]:
    """Refuse a call that these rows cannot serve, or return a function that runs it."""
    # Results stored without rows lack their options too. Asking for the rows names the real cause.
    _ = sample.rows
    name, requests = method_name(family, call, sample), Requests()
    method = find_method(family, name)
    options = method.read(checked_options(family, name, call.options), sample, requests)
    usual = _default_clusters(family, sample, call)
    cov_type = call.cov_type
    if cov_type is None:
        cov_type = _default_covariance(method, options, sample, usual)
    choice = choose_covariance(cov_type, call.cov_kwds, requests, usual)
    use_t = _use_t(family, call, method, options, choice, sample)
    _check_needs(sample, method, options, choice)
    narrowed = sample.with_inputs(requests)
    if narrowed.nobs < sample.nobs:
        # The defaults follow the rows that are really used.
        return prepare(family, narrowed, call)
    problem = Problem(
        narrowed.rows,
        narrowed.layout,
        narrowed.outcome,
        choice.dependence(narrowed.nobs),
        choice.adjusted,
        sample.has_many_controls,
    )
    cov_kwds = dict(call.cov_kwds or {})
    if choice.kind == "bootstrap":
        cov_kwds["seed"] = choice.seed
    # If it were named, the default HC3 of a panel would lose its clusters.
    named = None if cov_type == "HC3" and usual else cov_type
    to_store = {option.name: option.to_store for option in method.options}
    stored = {key: to_store[key](value, sample) for key, value in call.options.items()}
    asked, settled = replace(call, method=name), Call(name, named, cov_kwds, use_t, stored).copied()
    read = ReadCall(family, narrowed, asked, settled, method, options, choice, problem)
    return partial(_solved, read)


def _solved(read: ReadCall) -> Solution:
    try:
        estimate = run(read.method, read.options, read.problem)
    except EIVError as error:
        # A mistake in the call is often why there is no solution.
        error.args = (" ".join([str(error), *_mistakes(read)]),)
        raise
    return Solution(**vars(read), estimate=estimate)


def _mistakes(read: ReadCall) -> Iterator[str]:
    for each in read.family.checks:
        if isinstance(each, Mistake):
            found = attempt(partial(each.find_now, read))
            if isinstance(found, CheckResult) and found.advice:
                call = found.advice.call(read)
                yield f"{found.message} {found.advice.wording.replace('{}', str(call))}"


def _default_clusters(family: Family, sample: Sample, call: Call) -> tuple[str, ...]:
    # Demeaning makes the rows of one level dependent, so the levels are the default clusters. Only
    # an explicit HC3 leaves out single rows.
    if sample.layout.is_demeaned and call.cov_type != "HC3":
        return (UNIT,)
    return family.default_clusters(sample)


def _use_t(
    family: Family,
    call: Call,
    method: Method,
    options: Options,
    choice: CovarianceChoice,
    sample: Sample,
) -> bool:
    is_absolute, layout = options.get("absolute_errors", False), sample.layout
    if call.use_t is None and family.is_asymptotic:
        # The normal is the default, as in statsmodels, unless the covariance may rest on a few
        # clusters or a small validation sample.
        use_t = bool(choice.groups or (method.uses_truth and layout.validated))
    elif call.use_t is None:
        # With absolute errors no variance is estimated, so the normal is their default.
        use_t = not (is_absolute and call.cov_type is None and choice.kind in MODEL_BASED)
    else:
        use_t = _arguments.flag("use_t", call.use_t)
    if not is_absolute or sample.nobs != sample.layout.n_params:
        return use_t
    if choice.kind not in MODEL_BASED:
        raise EIVError(
            f"cov_type={choice.kind!r} needs residuals, and there are too few rows. Leave it out."
        )
    return False


def _check_needs(
    sample: Sample, method: Method, options: Options, choice: CovarianceChoice
) -> None:
    """Refuse, before any pass over the data, what these rows or this method cannot serve."""
    rows, layout = sample.rows, sample.layout
    higher_moments = bool(options.get("instruments"))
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


def _default_covariance(
    method: Method, options: Options, sample: Sample, clusters: tuple[str, ...]
) -> str:
    if sample.is_covariance_table:
        return "nonrobust"
    if own := method.covariance(options, sample):
        return own
    if clusters:
        return "cluster"
    return "HC1" if sample.has_many_controls else "robust"
