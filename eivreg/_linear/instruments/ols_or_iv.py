"""Estimators that combine OLS and IV: Feldstein's average, and the pretest."""

from dataclasses import replace

import numpy as np

from eivreg import _arguments
from eivreg._data.rows.blocks import Block
from eivreg._data.rows.dependence import Independent
from eivreg._data.sample.sample import Problem
from eivreg._engine.estimate import Estimate, OwnCovariance
from eivreg._engine.inference.covariance import analytic
from eivreg._engine.least_squares.ols import least_squares
from eivreg._engine.method import Method, Option
from eivreg._linear.instruments.conditions import InstrumentedEstimate, Moments, moments_of
from eivreg._linear.instruments.kclass import fuller, k_class, modified_liml
from eivreg._linear.instruments.moment_tests import ev_test
from eivreg._linear.instruments.options import INSTRUMENTS, read_instruments
from eivreg._linear.instruments.system import InstrumentChoice, instrument
from eivreg._types import Array

NOT_NORMAL = (
    "The {0} depends on the data, so the estimator's distribution is not normal, and analytic "
    "standard errors, which take the {0} as given, are too small. Prefer cov_type='bootstrap'."
)


def feldstein(problem: Problem, *, instruments: InstrumentChoice) -> Estimate:
    """w OLS + (1 - w) 2SLS, with the w that minimises the estimated mean squared error:
    w = D / (D + (b_IV - b_OLS)^2), D = Var(IV) - Var(OLS).

    With several slopes the error is measured in the fitted values, so units do not matter.
    """
    system = instrument(problem, instruments)
    regression = system.regression
    iv, ols = k_class(system, 0.0, problem.adjusted), least_squares(regression)
    kind = "nonrobust" if problem.dependence.homoskedastic else "robust"
    of_iv, of_ols = (analytic(each, kind, problem.dependence).take().matrix for each in (iv, ols))
    slopes, metric = slice(regression.n_controls, None), regression.moments[:-1, :-1]
    extra = max(float(np.sum((of_iv - of_ols)[slopes, slopes] * metric)), 0.0)
    gap = iv.slopes - ols.slopes
    weight = extra / (extra + float(gap @ metric @ gap)) if extra else 0.0

    # Scorers travel to Dask workers, so they must not hold on to whole estimates.
    on_ols, on_iv = ols.influence, iv.influence

    def influence(block: Block) -> Array:
        return weight * on_ols(block) + (1 - weight) * on_iv(block)

    average = iv.at(weight * ols.coefficients + (1 - weight) * iv.coefficients).saying(
        details=(*iv.words.details, ("Weight on OLS", f"{weight:.4f}")),
        notes=(*iv.words.notes, NOT_NORMAL.format("weight")),
    )
    # Under homoskedasticity the covariance of OLS with IV is the variance of OLS.
    nonrobust = of_ols + (1 - weight) ** 2 * (of_iv - of_ols)
    return replace(
        average,
        influence=influence,
        moments=Moments(system, system, weighted_at=iv.coefficients),
        own_covariance=OwnCovariance({"nonrobust": lambda: nonrobust}),
        statistics={"ols_weight": weight},
    )


FELDSTEIN = Method(
    "feldstein",
    "Feldstein average",
    feldstein,
    INSTRUMENTS,
    read=read_instruments,
    is_ols_if_exact=True,
    statistics={"ols_weight": "the weight on OLS."},
)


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
