"""Running a Monte Carlo study."""

import re
import sys
from collections import ChainMap, Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from eivreg import _arguments
from eivreg._data.formula.parser import parse
from eivreg._data.sample.sample import MemorySample
from eivreg._engine.call import Call
from eivreg._engine.fit import Fit, fit
from eivreg._exceptions import EIVError, SpecificationError, warn
from eivreg._linear.family import LINEAR
from eivreg._parallel import in_parallel
from eivreg._progress import progress_bar
from eivreg._results.report.document import Document, Number, TextTable, fixed
from eivreg._simulation.design import SimulationDesign, build_design, with_labels
from eivreg._simulation.statistics import STATISTICS, describe
from eivreg._simulation.truth import true_coefficients

_DRAWS_PER_JOB = 25  # draws in one parallel job
_DRAW_COLUMNS = ["draw", "fit", "term", "true", "estimate", "stderr", "lower", "upper", "ev_pvalue"]


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """The outcome of `simulate`. Printing it shows the main columns of `table`.

    Attributes
    ----------
    table : DataFrame
        One row for each ``fit`` and ``term``, with ``true``, ``mean``, ``bias``, ``median_bias``,
        ``sd``, ``rmse``, ``truncated_rmse`` (the two extreme deciles left out), ``skewness``,
        ``kurtosis`` (3 for a normal), ``size`` (the share of intervals that miss the truth) and
        ``ev_power`` (the share of EV tests that reject). Each has its Monte Carlo standard error
        in a column that ends in ``_se``. ``failed`` counts the draws in which the fit failed.
    draws : DataFrame
        One row for each ``draw``, ``fit`` and ``term``, with ``true``, ``estimate``, ``stderr``,
        ``lower``, ``upper`` and ``ev_pvalue``.
    failures : DataFrame
        The ``draw``, ``fit`` and ``message`` of each failed fit.
    reps, seed : int
    """

    __module__ = "eivreg"

    table: pd.DataFrame
    draws: pd.DataFrame
    failures: pd.DataFrame
    reps: int
    seed: int

    def summary(self) -> Document:
        """The main columns of `table`, as text, LaTeX, HTML or CSV."""
        shown = ["true", "bias", "median_bias", "sd", "rmse", "size", "ev_power"]
        rows = [
            [row["fit"], row["term"]]
            + ["" if np.isnan(row[name]) else fixed(row[name]) for name in shown]
            + [Number(row["failed"])]
            for row in self.table.to_dict("records")
        ]
        table = TextTable(["fit", "term", *shown, "failed"], rows, "ll" + "r" * (len(shown) + 1))
        title = f"Monte Carlo study: {self.reps:,} draws, seed {self.seed}"
        return Document(title, (table,), tuple(_failure_reports(self.failures, self.reps)))

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()


@dataclass(frozen=True)
class _Call:
    """One named call of `fit`."""

    name: str
    formula: str
    weights: Any
    method: str | None
    cov_type: str | None
    cov_kwds: Mapping[str, Any] | None
    use_t: bool | None
    options: Mapping[str, Any]

    def run(self, sample: MemorySample, seed: int) -> Fit:
        keywords = self.cov_kwds
        if self.cov_type in ("bootstrap", "jackknife"):
            fresh = {"seed": seed} if self.cov_type == "bootstrap" else {}
            keywords = {**fresh, **(keywords or {}), "progress": False}
        return fit(
            LINEAR,
            sample,
            Call(self.method, self.cov_type, keywords, self.use_t, self.options),
            check=False,
        )


def _calls(fits: Any, formula: str) -> list[_Call]:
    if isinstance(fits, str | list | tuple):
        fits = {str(method): method for method in ([fits] if isinstance(fits, str) else fits)}
    if not isinstance(fits, Mapping) or not fits:
        raise SpecificationError("fits must be a list of methods, or a dict of named fit calls.")
    calls = []
    for name, given in fits.items():
        if not isinstance(given, str | Mapping):
            raise SpecificationError(
                f"fits[{name!r}] must be a method, or a dict of fit's arguments."
            )
        options = {"method": given} if isinstance(given, str) else dict(given)
        defaults = {"formula": formula, "weights": None, "method": None, "cov_type": None}
        known = {
            k: options.pop(k, v) for k, v in {**defaults, "cov_kwds": None, "use_t": None}.items()
        }
        calls.append(_Call(str(name), options=options, **known))  # type: ignore[arg-type]
    return calls


@dataclass(frozen=True)
class _Study:
    design: SimulationDesign
    calls: list[_Call]
    namespace: Mapping[str, Any]
    seed: int
    alpha: float

    def run(self, draws: Iterable[int]) -> tuple[list[tuple[Any, ...]], list[tuple[int, str, str]]]:
        rows, failures = [], []
        for draw in draws:
            # A stream for each draw makes the results independent of how the work is shared.
            random = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(draw,)))
            table, error_free = self.design.draw(random)
            seed, samples = int(random.integers(2**32)), {}
            for call in self.calls:
                try:
                    key = call.formula, id(call.weights)
                    if key not in samples:
                        formula = parse(call.formula, table)
                        sample = MemorySample.of(
                            formula, table, self.namespace, call.weights, "drop"
                        )
                        samples[key] = sample, true_coefficients(self.design, sample, error_free)
                    sample, truth = samples[key]
                    rows += self._rows(draw, call.name, call.run(sample, seed), truth)
                except SpecificationError as error:
                    raise SpecificationError(f"In the fit {call.name!r}: {error}") from None
                except EIVError as error:
                    failures.append((draw, call.name, str(error)))
        return rows, failures

    def _rows(
        self, draw: int, name: str, result: Fit, truth: Mapping[str, tuple[str, float]]
    ) -> list[tuple[Any, ...]]:
        pvalue = np.nan
        with suppress(EIVError):
            pvalue = float(result.test("ev").pvalue)
        answer = result.answer
        stderrs = np.nan * answer.params if answer.covariance.lacking else answer.stderrs
        values = np.column_stack([answer.params, stderrs, result.intervals(self.alpha)])
        return [
            (draw, name, *truth[term], *numbers, pvalue)
            for term, numbers in zip(answer.names, values.tolist(), strict=True)
        ]


def _failure_reports(failures: pd.DataFrame, reps: int) -> list[str]:
    return [
        f"{name!r} failed in {len(group)} of {reps} draws, which its statistics omit. In the "
        f"first: {group['message'].iloc[0]}"
        for name, group in failures.groupby("fit", sort=False)
    ]


def _tabulate(study: _Study, draws: pd.DataFrame, failed: Counter[str]) -> pd.DataFrame:
    rows: list[dict[str, Any]] = []
    for call in study.calls:
        groups = draws[draws["fit"] == call.name].groupby("term", sort=False)
        statistics = {term: describe(group, study.alpha) for term, group in groups}
        statistics = statistics or {
            term: {"true": study.design.truth(term)[1]} for term in study.design.names
        }
        rows += [
            {"fit": call.name, "term": t, **row, "failed": failed[call.name]}
            for t, row in statistics.items()
        ]
    paired = [name + suffix for name in STATISTICS for suffix in ("", "_se")]
    return pd.DataFrame(rows, columns=["fit", "term", "true", *paired, "failed"])


def simulate(
    regressors: pd.DataFrame | Mapping[str, Any] | Callable[[np.random.Generator], Any],
    params: Mapping[str, float] | pd.Series,
    fits: Sequence[str] | Mapping[str, str | Mapping[str, Any]] = ("ols", "fuller"),
    *,
    rsquared: float | None = None,
    equation_variance: float | None = None,
    reliability: Mapping[str, float] | None = None,
    error_cov: Mapping[Any, float] | pd.DataFrame | None = None,
    error_sd: Mapping[str, float | str] | None = None,
    misclassification: Mapping[str, Any] | None = None,
    validation: int | None = None,
    error_dist: Any = "normal",
    equation_dist: Any = "normal",
    formula: str | None = None,
    reps: int = 1000,
    seed: int | None = None,
    workers: int = 1,
    alpha: float = 0.05,
    progress: bool | None = None,
) -> Simulation:
    """Find out by Monte Carlo how estimators behave on data like yours.

    Each draw sets y = Intercept + true regressors @ slopes + equation error, adds measurement
    errors, and runs every fit, as in Dagenais and Dagenais (1997, section 5).

    Parameters
    ----------
    regressors : DataFrame, dict or callable
        The true regressors: a frame that is held fixed, or ``f(rng)`` that returns a new one for
        each draw. Further columns, such as instruments or clusters, are passed on to the fits.
    params : dict or Series
        The true slopes by name, and "Intercept" (default 0).
    fits : list or dict
        Methods, or by name the arguments of `EIV.fit`, such as
        ``{"full": {"method": "fuller", "instruments": "full"}}``. A fit may also have its own
        "formula" and "weights". A regressor's true values are there as ``<name>_true``.
    rsquared, equation_variance : float
        Exactly one of them: the R-squared on the true regressors, or the error's variance.
    reliability, error_cov, error_sd : dict, optional
        At most one of them, as in `EIV.fit`; "y" is the dependent variable. A variable left out
        has no error. `error_sd` may name a column of per-row values.
    misclassification : dict, optional
        For a regressor whose values are classes, the rates or table that `EIV.fit` takes.
    validation : int, optional
        The number of rows, drawn at random, whose true values are there as ``<name>_checked``. The
        default formula then puts each variable with an error in ``validated()``.
    error_dist, equation_dist : str or frozen scipy.stats distribution
        "normal", "uniform", "laplace" or "exponential". Each is shifted and scaled to mean 0 and
        the stated variance. `error_dist` may be a dict by variable.
    formula : str, optional
        By default the regressors with errors stand before the bar and the rest in ``exog()``.
    reps : int
        The number of draws.
    seed : int, optional
        The same seed gives the same draws for any number of workers.
    workers : int
        The number of processes.
    alpha : float
        The level of the intervals and of the EV test.
    progress : bool, optional
        Show a progress bar. By default one appears once the run has lasted two seconds.

    Warns
    -----
    EIVWarning
        If fits failed. They are counted in the table and listed in ``failures``.
    """
    reps, workers = _arguments.reps(reps), _arguments.integer("workers", workers, 1)
    sizes = {"reliability": reliability, "error_cov": error_cov, "error_sd": error_sd}
    design = build_design(
        regressors, params, rsquared, equation_variance, sizes, error_dist, equation_dist
    )
    design = with_labels(design, misclassification, validation)
    calls = _calls(fits, formula or design.formula)
    caller = sys._getframe(1)
    visible = ChainMap(caller.f_locals, caller.f_globals)
    words = {word for call in calls for word in re.findall(r"\w+", str(call.formula))}
    # Send the workers only the variables that the formulas name. A column hides a variable.
    columns = design.columns
    namespace = {word: visible[word] for word in words & visible.keys() if word not in columns}
    study = _Study(
        design, calls, namespace, _arguments.seed(seed), _arguments.probability("alpha", alpha)
    )
    chunks = [
        range(start, min(start + _DRAWS_PER_JOB, reps)) for start in range(0, reps, _DRAWS_PER_JOB)
    ]
    outcomes = in_parallel(study.run, chunks, workers)
    rows, failed = [], []
    with progress_bar(reps, "simulate", progress) as bar:
        for chunk, (new_rows, new_failures) in zip(chunks, outcomes, strict=True):
            rows += new_rows
            failed += new_failures
            bar.update(len(chunk))
    draws = pd.DataFrame(rows, columns=_DRAW_COLUMNS)
    failures = pd.DataFrame(failed, columns=["draw", "fit", "message"])
    for report in _failure_reports(failures, reps):
        warn(report)
    table = _tabulate(study, draws, Counter(failures["fit"]))
    return Simulation(table, draws, failures, reps, study.seed)


simulate.__module__ = "eivreg"
