"""Simulated size and coverage: python benchmarks/inference.py [section ...] [--workers N]

Every design has the true slope 1 on x. Exits with 1 if a figure is outside its required range.
"""

import argparse
import sys
import warnings
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from common import print_table
from designs import SECTIONS
from joblib import Parallel, delayed
from silent import SILENT

from eivreg import EIV, EIVError, EIVWarning

SECTIONS["silent"] = SILENT
# Each has mean 0 and variance 1.
SHAPES = {
    "normal": lambda random, n: random.normal(size=n),
    "χ²(4)": lambda random, n: (random.chisquare(4, n) - 4) / 8**0.5,
    "χ²(30)": lambda random, n: (random.chisquare(30, n) - 30) / 60**0.5,
    "χ²(100)": lambda random, n: (random.chisquare(100, n) - 100) / 200**0.5,
    "exponential": lambda random, n: random.exponential(size=n) - 1,
}


@dataclass(frozen=True)
class Design:
    nobs: int = 2000
    true: str = "χ²(4)"
    reliability: float = 0.75
    rsquared: float = 0.5
    error: str = "normal"
    # The shape of a second mismeasured regressor, x2.
    second: str | None = None
    # Half of the variance of the true x and of the equation's error is shared within a cluster.
    clusters: int = 0
    # Whether the errors' standard deviations differ by row.
    per_row: bool = False

    @property
    def error_variance(self):
        return 1 / self.reliability - 1

    def __str__(self):
        shapes = " and ".join(filter(None, [self.true, self.second]))
        parts = [f"{shapes}, n {self.nobs:,}, r {self.reliability:g}"]
        parts += [f"R² {self.rsquared:g}"] * (self.rsquared != 0.5)
        parts += [f"{self.error} errors"] * (self.error != "normal")
        parts += [f"{self.clusters} clusters"] * bool(self.clusters)
        return ", ".join(parts + ["per-row errors"] * self.per_row)

    def draw(self, random):
        n, group = self.nobs, np.arange(self.nobs) % max(self.clusters, 1)

        def shared(shape):
            own = SHAPES[shape](random, n)
            if not self.clusters:
                return own
            return (own + SHAPES[shape](random, self.clusters)[group]) / 2**0.5

        def measure(values):
            return values + sd * SHAPES[self.error](random, n)

        spread = random.uniform(0.25, 1.75, (2, n)) if self.per_row else np.ones((2, n))
        sd = np.sqrt(self.error_variance * spread[0])
        true = shared(self.true)
        second = SHAPES[self.second](random, n) if self.second else np.zeros(n)
        sd_y = np.sqrt((1 + bool(self.second)) * (1 / self.rsquared - 1) * spread[1])
        return {
            "y": 1 + true + second + sd_y * shared("normal"),
            "x": measure(true),
            "x2": measure(second),
            # Two measurements whose mean has the design's reliability; a third of b is missing.
            "a": true + 2**0.5 * measure(0),
            "b": np.where(random.random(n) < 1 / 3, np.nan, true + 2**0.5 * measure(0)),
            "order": true + random.normal(size=n),
            "sd": sd,
            "sd_y": sd_y,
            "group": group,
        }


@dataclass(frozen=True)
class Case:
    design: Design
    label: str
    options: dict = field(default_factory=dict)
    # The range that a figure must lie in.
    required: dict = field(default_factory=dict)
    reps: int = 1000
    terms: str = "x"

    def run(self, draw):
        random, options = np.random.default_rng([1, draw]), dict(self.options)
        formula = f"y ~ {self.terms}" + " + x2" * bool(self.design.second)
        model = EIV.from_formula(formula, self.design.draw(random))
        if options.get("cov_type") == "bootstrap":
            options["cov_kwds"] = {"reps": 199, "seed": draw, "progress": False}
        with warnings.catch_warnings(record=True, action="always", category=EIVWarning) as caught:
            try:
                result = model.fit(**options)
            except EIVError:
                return {"failed": True}
        low, high = result.conf_int().iloc[1]
        outcome = {"estimate": result.params.iloc[1], "stderr": result.bse.iloc[1]}
        outcome["covers"], outcome["warns"] = low <= 1 <= high, bool(caught)
        with suppress(EIVError):
            outcome["p"] = result.identification_test().pvalue
            outcome["identified"] = outcome["p"] < 0.05
        with suppress(EIVError):
            outcome["EV"] = result.ev_test(robust=bool(self.design.clusters)).pvalue < 0.05
        with suppress(EIVError):
            outcome["J"] = result.overid_test().pvalue < 0.05
        with suppress(EIVError):
            outcome["AR"] = 1 in result.anderson_rubin()
        return outcome


def known_error_cases():
    even, uneven = (Design(500, "normal", 0.6, per_row=each) for each in (False, True))
    variance = {"x": even.error_variance}
    described = [
        (even, "corrected", "variance", {"error_cov": variance}, True),
        (even, "corrected", "reliability", {"reliability": {"x": 0.6}}, True),
        (uneven, "corrected", "variances", {"error_sd": {"x": "sd"}}, False),
        (even, "weighted", "variances", {"error_cov": {**variance, "y": 1}}, True),
        (uneven, "weighted", "variances", {"error_sd": {"x": "sd", "y": "sd_y"}}, True),
    ]
    required = {"covers": (93, 97)}
    yield Case(even, "ols", {"method": "ols"})
    for design, method, known, errors, has_nonrobust in described:
        for cov_type in ["robust", "nonrobust"][: 1 + has_nonrobust]:
            options = {"method": method, "cov_type": cov_type, **errors}
            yield Case(design, f"{method}, known {known}, {cov_type}", options, required)
    yield Case(even, "corrected, replicates", {"method": "eve"}, required, terms="replicates(a, b)")
    options = {"method": "weighted", "error_cov": {**variance, "y": 1}, "cov_type": "linearized"}
    yield Case(even, "weighted, linearized", options)


STANDARD, SHARP = Design(), Design(20_000, reliability=0.5, rsquared=0.9)
SKEWED_ERRORS = Design(50_000, error="exponential", second="χ²(4)")
CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": "group"}}
ADJUSTED = {"cov_kwds": {"adjusted": True}}
UNIDENTIFIED = {"identified": (0, 9), "warns": (90, 100), "AR": (91, 100)}
# From no identification to strong.
LADDER = [
    Case(Design(true="normal"), "fuller", {}, UNIDENTIFIED, reps=3000),
    Case(Design(true="χ²(100)"), "fuller"),
    Case(Design(true="χ²(30)"), "fuller"),
    Case(Design(300), "fuller"),
    Case(STANDARD, "fuller", {}, {"warns": (0, 5)}),
]
HIGHER_MOMENTS = [
    Case(STANDARD, "fuller, full", {"instruments": "full"}),
    Case(STANDARD, "gmm", {"method": "gmm"}),
    Case(STANDARD, "cue, full", {"method": "cue", "instruments": "full"}, reps=400),
    *(
        Case(STANDARD, f"cumulant, order {k}", {"method": "cumulant", "max_order": k})
        for k in (3, 5)
    ),
    Case(STANDARD, "cumulant, order 5, robust", {"method": "cumulant", "cov_type": "robust"}),
    Case(SHARP, "fuller"),
    Case(SHARP, "fuller, adjusted", ADJUSTED, {"se/sd": (0.94, 1.06)}),
    Case(SKEWED_ERRORS, "fuller", {}, {"bias": (-1, -0.1)}, reps=200),
    Case(SKEWED_ERRORS, "cumulant, order 5", {"method": "cumulant"}, {"bias": (-0.02, 0.02)}, 200),
]
DOUBT = [
    Case(Design(reliability=1), "fuller"),
    Case(Design(100, reliability=1, second="χ²(4)"), "fuller, full", {"instruments": "full"}),
    Case(Design(300, reliability=0.9), "feldstein", {"method": "feldstein"}),
    Case(Design(300, reliability=0.9), "pretest", {"method": "pretest"}),
    Case(
        Design(300, reliability=0.9),
        "pretest, bootstrap",
        {"method": "pretest", "cov_type": "bootstrap"},
        reps=200,
    ),
]
SECOND = [
    Case(Design(second="χ²(4)"), "fuller", {}, {"warns": (0, 5)}),
    Case(Design(second="normal"), "fuller", {}, {"warns": (90, 100)}),
]
OTHERS = [
    Case(STANDARD, "bartlett, valid order_by", {"method": "bartlett", "order_by": "order"}),
    Case(STANDARD, "bartlett, observed x", {"method": "bartlett"}),
    Case(Design(clusters=200), "fuller, robust"),
    Case(Design(clusters=200), "fuller, cluster", CLUSTERED),
    Case(Design(clusters=15), "fuller, cluster", CLUSTERED),
]
# For each question, its cases and the rates that answer it.
QUESTIONS = {
    "known": (list(known_error_cases()), ["covers"]),
    "identification": (LADDER + SECOND, ["covers", "AR", "warns"]),
    "moments": (HIGHER_MOMENTS, ["covers", "warns", "J"]),
    "doubt": (DOUBT, ["covers", "EV"]),
    "grouping": (OTHERS, ["covers", "warns"]),
}
RATES = ["covers", "AR", "warns", "identified", "J", "EV"]


def simulate(case, workers):
    def run(draws):
        return [case.run(draw) for draw in draws]

    chunks = np.array_split(np.arange(case.reps), 4 * workers)
    outcomes = Parallel(workers)(delayed(run)(chunk.tolist()) for chunk in chunks)
    columns = ["estimate", "stderr", "p", "failed", *RATES]
    return pd.DataFrame(
        [each for chunk in outcomes for each in chunk], columns=columns, dtype=float
    )


def table_row(case, draws, rates):
    figures = {
        "bias": draws["estimate"].median() - 1,
        "se/sd": draws["stderr"].mean() / draws["estimate"].std(),
        **(100 * draws[RATES].mean()),
    }
    missed = [
        name for name, (low, high) in case.required.items() if not low <= figures[name] <= high
    ]
    cells = [f"{figures[name]:z.2f}" for name in ("bias", "se/sd")]
    cells += [f"{figures[name]:.1f}".replace("nan", "") for name in rates]
    label = case.label + f" ({case.reps:,} draws)" * (case.reps != Case.reps)
    label += f" ({draws['failed'].sum():.0f} refused)" * bool(draws["failed"].any())
    return [case.design, label + "".join(f" MISSED {name}" for name in missed), *cells]


def threshold_row(case, draws):
    """The share of fits that would warn, if the identification test had to reject at each level."""
    return [case.design, *(f"{100 * (draws['p'] > level).mean():.1f}" for level in LEVELS)]


LEVELS = (0.05, 0.01, 0.001, 0.0001)


def outcomes_of(function, draws):
    """For each draw: whether it covers, whether it warns or refuses, the slope and its interval's
    width.
    """
    outcomes = []
    for draw in draws:
        with warnings.catch_warnings(record=True, action="always", category=EIVWarning) as caught:
            try:
                result = function(np.random.default_rng([2, draw]))
            except EIVError:
                outcomes.append((False, True, np.nan, np.nan))
                continue
        first = int(result.params.index[0] == "Intercept")
        low, high = result.conf_int().iloc[first]
        outcomes.append((low <= 1 <= high, bool(caught), result.params.iloc[first], high - low))
    return outcomes


def design_row(label, needs, function, reps, workers):
    chunks = np.array_split(np.arange(reps), 4 * workers)
    parts = Parallel(workers)(delayed(outcomes_of)(function, chunk.tolist()) for chunk in chunks)
    covers, warns, slopes, widths = np.concatenate(parts).T
    rates = 100 * np.mean([covers, warns, (1 - covers) * (1 - warns)], axis=1)
    if needs == "cover or warn":
        holds = rates[2] <= 10
    elif needs == "quiet":
        holds = rates[0] >= 92 and rates[1] <= 3
    else:
        holds = needs[0] <= rates[0] <= needs[1]
    cells = [
        f"{np.nanmedian(slopes) - 1:z.2f}",
        f"{np.nanstd(slopes):.3f}",
        f"{np.nanmean(widths):.3f}",
        *(f"{rate:.1f}" for rate in rates),
    ]
    return [label + " MISSED" * (not holds), *cells]


def main(sections, reps, workers):
    rows = []
    for name in sections:
        print(f"{name}\n")
        if name in QUESTIONS:
            cases, rates = QUESTIONS[name]
            studies = [(case, simulate(case, workers)) for case in cases]
            rows += (table := [table_row(*study, rates) for study in studies])
            titles = [rate[0].upper() + rate[1:] for rate in rates]
            print_table(["Design", "Fit", "Bias", "SE/SD", *titles], table)
            if ladder := [threshold_row(case, draws) for case, draws in studies if case in LADDER]:
                print_table(["Design", *(f"Warns at {level:g}" for level in LEVELS)], ladder)
        else:
            rows += (table := [design_row(*each, reps, workers) for each in SECTIONS[name]])
            print_table(
                ["Design", "Bias", "Spread", "Width", "Covers", "Warns", "Misses silently"], table
            )
    return "MISSED" in str(rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join([*QUESTIONS, *SECTIONS])}")
    parser.add_argument(
        "--reps", type=int, default=1000, help="draws for the designs of designs.py"
    )
    parser.add_argument("--workers", type=int, default=1)
    arguments = parser.parse_args()
    sys.exit(main(arguments.sections or [*QUESTIONS, *SECTIONS], arguments.reps, arguments.workers))
