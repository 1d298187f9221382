"""The pretest estimator: OLS or IV, as the EV test decides."""

from dataclasses import replace

from eivreg import _arguments
from eivreg._data.rows.dependence import Independent
from eivreg._data.sample.sample import Problem
from eivreg._engine.estimate import Estimate
from eivreg._engine.least_squares.ols import least_squares
from eivreg._engine.method import Method, Option
from eivreg._linear.instruments.conditions import InstrumentedEstimate, Moments, moments_of
from eivreg._linear.instruments.ev import ev_test
from eivreg._linear.instruments.feldstein import NOT_NORMAL
from eivreg._linear.instruments.kclass.kclass import fuller, modified_liml
from eivreg._linear.instruments.options import INSTRUMENTS, read_instruments
from eivreg._linear.instruments.system import InstrumentChoice, instrument


def pretest(
    problem: Problem,
    *,
    instruments: InstrumentChoice,
    level: float = 0.05,
    per_variable: bool = False,
) -> Estimate:
    """OLS unless the EV test rejects, else Fuller (Dagenais and Dagenais 1997, section 4)."""
    layout, system = problem.layout, instrument(problem, instruments)
    full = modified_liml(system, 1.0, problem.adjusted)
    # The papers' test assumes independent rows, so clusters and lags get the robust one.
    robust = None if isinstance(problem.dependence, Independent) else problem.dependence
    test = ev_test(system, robust).take()
    assert test.effects is not None
    pvalues = test.effects.pvalues if per_variable else [test.pvalue] * len(layout.mismeasured)
    suspect = tuple(v for v, p in zip(layout.mismeasured, pvalues, strict=True) if p < level)

    if not suspect:
        chosen = least_squares(system.regression)
    elif suspect == layout.mismeasured:
        chosen = full
    else:
        cleared = tuple(variable for variable in layout.mismeasured if variable not in suspect)
        narrowed = replace(layout, mismeasured=suspect, error_free=layout.error_free + cleared)
        chosen = fuller(replace(problem, layout=narrowed), instruments=instruments)
    names = layout.named(suspect)
    choice = f"Fuller, instrumenting {', '.join(names)}" if names else "OLS"
    basis = "EV test of each regressor" if per_variable else f"EV test p = {test.pvalue:.4f}"
    chosen = chosen.saying(
        details=(full.words.details[0], ("Pretest chose", f"{choice} ({basis}, level {level:g})")),
        notes=(*chosen.words.notes, NOT_NORMAL.format("choice")),
        warnings=full.words.warnings,
    )
    # The EV test stays that of all regressors, whichever were instrumented.
    moments = moments_of(chosen) or Moments(system, weighted_at=full.coefficients)
    chosen = replace(chosen, statistics={"instrumented": names})
    return chosen.extended(InstrumentedEstimate, moments=replace(moments, instruments=system))


PRETEST = Method(
    "pretest",
    "Pretest",
    pretest,
    (
        *INSTRUMENTS,
        Option("level", "The level of the pretest (default 0.05).", _arguments.probability),
        Option(
            "per_variable",
            "Instrument only the regressors whose own EV test rejects.",
            _arguments.flag,
        ),
    ),
    read=read_instruments,
    is_ols_if_exact=True,
    is_smooth=False,
    statistics={"instrumented": "the regressors that it chose to instrument."},
)
