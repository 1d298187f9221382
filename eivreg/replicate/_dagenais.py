"""The five Monte Carlo experiments of Dagenais and Dagenais, with substitute regressors."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from eivreg._data.rows.dependence import Independent
from eivreg._data.sample.sample import Problem
from eivreg._linear.instruments.higher_moments import choose
from eivreg._linear.instruments.system import InstrumentChoice, instrument
from eivreg._linear.model import EIV
from eivreg._simulation.study import simulate
from eivreg.replicate import _dagenais_tables as tables
from eivreg.replicate._entries import Entry, Section, Settings, within

NAMES = ("x1", "x2", "x3")
FORMULA = "y ~ x1 + x2 + x3"
RSQUARED = 0.4
# The parameters of Beta distributions with the skewness and kurtosis that the 1997 paper reports,
# and the regressors' variances.
SHAPES = ((1.440, 1.142), (2.261, 1.913), (6.081, 2.211))
VARIANCES = (1.0, 0.08, 0.16)

_DESIGN_NOTE = (
    "Stand-in design: the survey extract is not available. The regressors are Beta variables with "
    "its published skewness and kurtosis, held fixed over {reps:,} draws. Their means are unknown, "
    "so intercepts cannot be compared, and x2 and x3 are only a guide. Checked, for x1: OLS bias "
    "within 0.015{more}."
)
_FURTHER_CHECKS_1997 = (
    "; Fuller's RMSE within 20% and its size between 3% and 8%; the EV test's power within 15 "
    "points"
)


@dataclass(frozen=True)
class Experiment:
    nobs: int = 2000
    # The error's variance over that of the true x1.
    share: float = 0.3
    third_slope: float = 1.0
    correlation: float = 0.15

    def __str__(self) -> str:
        return (
            f"n {self.nobs}, lambda {self.share}, b3 {self.third_slope:g}, r13 {self.correlation}"
        )

    @property
    def params(self) -> dict[str, float]:
        return {"Intercept": 1, "x1": 1, "x2": 1, "x3": self.third_slope}

    def regressors(self) -> pd.DataFrame:
        """Exact Beta quantiles, arranged by a Gaussian copula that correlates x1 and x3."""
        normals = np.random.default_rng(0).standard_normal((self.nobs, 3))
        first, second, third = np.linalg.qr(normals - normals.mean(axis=0))[0].T
        levels = (np.arange(self.nobs) + 0.5) / self.nobs
        quantiles = [special.betaincinv(a, b, levels) for a, b in SHAPES]

        def arranged(j: int, latent: Any) -> Any:
            values = quantiles[j][latent.argsort().argsort()]
            return (values - values.mean()) / values.std() * math.sqrt(VARIANCES[j])

        def third_for(rho: float) -> Any:
            return arranged(2, rho * first + math.sqrt(1 - rho**2) * third)

        x1 = arranged(0, first)
        rho = optimize.brentq(
            lambda r: np.corrcoef(x1, third_for(r))[0, 1] - self.correlation, 0, 0.9
        )
        return pd.DataFrame({"x1": x1, "x2": arranged(1, second), "x3": third_for(rho)})


EXPERIMENTS = {
    1: Experiment(),
    2: Experiment(share=0.1),
    3: Experiment(nobs=700),
    4: Experiment(third_slope=0),
    5: Experiment(third_slope=0, correlation=0.5),
}


def fit_call(column: str) -> dict[str, str]:
    method, _, instruments = column.partition(" ")
    return {
        "method": method,
        **({"instruments": instruments} if instruments else {"cov_type": "nonrobust"}),
    }


def _limits(column: str, statistic: str, published: str) -> tuple[float, float] | None:
    """The range in which a statistic for x1 must lie, or None if it is not checked."""
    if column == "ols":
        return within(published, 0.015) if statistic == "bias" else None
    if column not in ("fuller reduced", "fuller full"):
        return None
    return {
        "rmse": within(published, 0.2 * float(published)),
        "size": (3.0, 8.0),
        "ev_power": within(published, 15),
    }.get(statistic)


def compare_experiment(
    number: int, columns: Sequence[str], published: Mapping[str, Sequence[str]], settings: Settings
) -> list[Entry]:
    experiment = EXPERIMENTS[number]
    cells = [
        (statistic, column, term, value)
        for statistic, printed in published.items()
        for column, values in zip(columns, printed, strict=False)
        for term, value in zip(NAMES, values.split(), strict=False)
        if value != "?"
    ]
    assert settings.reps is not None
    table = simulate(
        experiment.regressors(),
        experiment.params,
        {column: fit_call(column) for _, column, _, _ in cells},
        rsquared=RSQUARED,
        error_cov={"x1": experiment.share * VARIANCES[0]},
        formula=FORMULA,
        reps=settings.reps,
        seed=settings.seed,
        workers=settings.workers,
    ).table.set_index(["fit", "term"])
    entries = []
    for statistic, column, term, value in cells:
        is_rate = statistic in ("size", "ev_power")
        simulated = table.loc[(column, term), statistic] * (100 if is_rate else 1)
        label = statistic.replace("_", " ").replace("ev ", "EV ") + (" %" if is_rate else "")
        label += f": {column}" if statistic == "ev_power" else f": {column}, {term}"
        limits = _limits(column, statistic, value) if term == "x1" else None
        entries.append(Entry(label, value, ((simulated, limits),)))
    return entries


def instrument_rsquared(settings: Settings, draws: int = 20) -> list[Entry]:
    """The R-squared of the true regressors on instruments built from the observed ones."""
    experiment, random = EXPERIMENTS[1], np.random.default_rng(settings.seed)
    true = experiment.regressors().to_numpy()
    signal, totals = true.sum(axis=1), dict.fromkeys(tables.INSTRUMENT_RSQUARED, np.zeros(3))
    for _ in range(draws):
        noise = random.standard_normal((2, experiment.nobs))
        y = signal + noise[0] * signal.std() * math.sqrt(1 / RSQUARED - 1)
        observed = true + np.outer(noise[1], [math.sqrt(experiment.share), 0, 0])
        sample = EIV(y, observed, np.ones(len(y)))._sample
        problem = Problem(sample.rows, sample.layout, sample.outcome, Independent())
        for name in totals:
            system = instrument(problem, InstrumentChoice(choose(name.split(), sample.layout)))
            features = sample.rows.in_memory(name).collect(system.regression.features)
            # The instruments are orthonormal and centred, so squared covariances add up.
            covariances = system.vectors.T @ features @ true / len(y)
            totals[name] = totals[name] + np.square(covariances).sum(axis=0) / VARIANCES
    return [
        Entry(f"{name}, {term}", value, ((total / draws, None),))
        for name, printed in tables.INSTRUMENT_RSQUARED.items()
        for term, value, total in zip(NAMES, printed.split(), totals[name], strict=True)
    ]


def _sections(
    year: int, columns: Sequence[str], published: Mapping[int, Any], settings: Settings, more: str
) -> Iterator[Section]:
    places = {1: "Tables 1 and 2", 2: "Table 3", 3: "Table 4", 4: "section 5", 5: "Table 5"}
    for number, experiment in EXPERIMENTS.items():
        entries = compare_experiment(number, columns, published[number], settings)
        notes = [f"Experiment {number}: {experiment}."]
        if number == 1:
            notes.append(_DESIGN_NOTE.format(reps=settings.reps, more=more))
        if (year, number) == (1997, 3):
            notes.append(
                "The OLS bias of x2 is misprinted: the table's own average implies about -0.04."
            )
        title = f"Dagenais and Dagenais ({year}), {places[number]} (stand-in design)"
        yield Section(title, ["simulated"], entries, notes)


def sections_1997(settings: Settings) -> Iterator[Section]:
    settings = settings.or_reps(2000)
    yield from _sections(
        1997, tables.COLUMNS_1997, tables.PUBLISHED_1997, settings, _FURTHER_CHECKS_1997
    )
    title = "Dagenais and Dagenais (1997), Table 1 B (stand-in design)"
    note = "The R-squared of each true regressor on the instruments, averaged over 20 draws."
    yield Section(title, ["simulated"], instrument_rsquared(settings), [note])


def sections_1994(settings: Settings) -> Iterator[Section]:
    return _sections(1994, tables.COLUMNS_1994, tables.PUBLISHED_1994, settings.or_reps(400), "")
