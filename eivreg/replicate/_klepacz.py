"""Klepacz, Tables 1 to 3: mean slopes of six estimators in small samples."""

import math
from collections.abc import Iterator
from functools import cache, partial
from typing import Any

import numpy as np

from eivreg._simulation.study import simulate
from eivreg._types import Array
from eivreg.replicate._entries import Entry, Section, Settings, within

REPS = 1000
# The variance of a four-digit random number.
VARIANCE = (10_000**2 - 1) / 12
TOLERANCES = {
    "LSM": 0.03, "RLS": 0.03, "MLM": 0.03, "Wald": 0.06, "Bartlett": 0.06, "Durbin": 0.03,
    "true x": 0.03,
}  # fmt: skip

# The keys are n, R-squared and RB, the ratio of the error variance to the variance of the true x.
# The values follow the order of the estimators in TOLERANCES.
TABLES = {
    1: {
        (20, 0.99, 0.10): "1.825 2.027 2.036 1.853 1.852 1.847 1.999",
        (20, 0.95, 0.10): "1.824 2.026 2.034 1.851 1.854 1.845 1.997",
        (20, 0.90, 0.10): "1.843 2.030 2.034 1.870 1.875 1.864 2.002",
    },
    2: {
        (20, 0.99, 0.10): "1.825 2.027 2.035 1.853 1.852 1.847 1.999",
        (30, 0.99, 0.10): "1.832 2.015 2.018 1.867 1.848 1.849 2.000",
        (40, 0.99, 0.10): "1.828 2.011 2.013 1.872 1.848 1.840 2.000",
        (50, 0.99, 0.10): "? 2.013 2.017 1.868 1.858 1.839 1.999",
    },
    3: {
        (20, 0.99, 0.00): "1.999 1.999 1.999 1.999 1.998 1.999 1.999",
        (20, 0.99, 0.01): "1.981 2.001 2.001 1.997 1.992 1.986 1.999",
        (20, 0.99, 0.05): "1.912 2.012 2.014 1.928 1.938 1.926 1.999",
        (20, 0.99, 0.10): "1.825 2.027 2.036 1.853 1.853 1.846 1.999",
        (20, 0.99, 0.15): "1.772 2.046 2.054 1.801 1.797 1.795 1.999",
    },
}
_DESIGN_NOTE = (
    "Stand-in design: the paper does not print its x values, so each of the {reps:,} draws takes "
    "new uniform ones, scaled to one variance. The true slope is 2. The published means have 500 "
    "draws on one design, so the tolerance is 0.03, and 0.06 for Wald and Bartlett. RLS and MLM "
    "use strict=False, as the paper keeps draws that imply a negative equation variance."
)


def _true_x(nobs: int, random: np.random.Generator) -> dict[str, Array]:
    values = random.integers(10_000, size=nobs)
    return {"x": 4999.5 + (values - values.mean()) / values.std() * math.sqrt(VARIANCE)}


@cache
def mean_slopes(nobs: int, rsquared: float, share: float, settings: Settings) -> dict[str, float]:
    errors = {"x": share * VARIANCE}
    fits: dict[str, Any] = {
        "LSM": "ols",
        "RLS": {"method": "corrected", "reliability": {"x": 1 / (1 + share)}, "strict": False},
        "MLM": {"method": "corrected", "error_cov": errors, "strict": False},
        "Wald": "wald",
        "Bartlett": "bartlett",
        "Durbin": "rank",
        "true x": {"method": "ols", "formula": "y ~ x_true"},
    }
    table = simulate(
        partial(_true_x, nobs),
        {"Intercept": 1000, "x": 2},
        fits,
        rsquared=rsquared,
        error_cov=errors,
        reps=REPS if settings.reps is None else settings.reps,
        seed=settings.seed,
        workers=settings.workers,
    ).table
    return table[table["term"] == "x"].set_index("fit")["mean"].to_dict()


def sections(settings: Settings) -> Iterator[Section]:
    for number, table in TABLES.items():
        entries = []
        for (nobs, rsquared, share), printed in table.items():
            means = mean_slopes(nobs, rsquared, share, settings)
            for (name, tolerance), published in zip(
                TOLERANCES.items(), printed.split(), strict=True
            ):
                if published != "?":
                    label = f"n {nobs}, R2 {rsquared:.2f}, RB {share:.2f}: {name}"
                    entries.append(
                        Entry(label, published, ((means[name], within(published, tolerance)),))
                    )
        notes = [_DESIGN_NOTE.format(reps=settings.reps or REPS)] if number == 1 else []
        if number == 2:
            notes.append("Our copy of the paper shows three of LSM's four values.")
        yield Section(f"Klepacz, Table {number} (stand-in design)", ["simulated"], entries, notes)
