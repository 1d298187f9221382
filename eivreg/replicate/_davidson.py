"""Davidson (1975), Tables I to III and the bias calculations: a consumption function."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from eivreg._errors.revisions import ols_bias
from eivreg._linear.model import EIV
from eivreg.replicate._entries import Entry, Section, to_last_digit, within

NAMES = ["dC", "dY", "dY_lag"]
INCOME = NAMES[1:]


def _symmetric(lower: list[float]) -> pd.DataFrame:
    matrix = np.zeros((3, 3))
    matrix[np.tril_indices(3)] = lower
    return pd.DataFrame(matrix + np.tril(matrix, -1).T, NAMES, NAMES)


# Table I, parts (ii) and (iii).
REVISIONS = _symmetric([214.44, 126.20, 678.70, 136.50, 81.74, 678.70])
MOMENTS = _symmetric([2249.91, 4656.32, 16877.66, 4525.91, 10158.71, 17444.51])
# Specification (b) takes the errors in consumption to be unrelated to those in income.
UNRELATED = _symmetric([214.44, 0, 678.70, 0, 81.74, 678.70])

# The two slopes and s from Table II, the slopes' sum from Table III, then s_epsilon.
FITS: dict[str, tuple[Any, Any, str]] = {
    "OLS": ("ols", {}, "0.1843 0.1521 27.47 0.3364"),
    "PEV (a)": ("pev", {"error_cov": REVISIONS}, "0.1973 0.1382 27.52 0.3355"),
    "EVE (a)": ("eve", {"error_cov": REVISIONS}, "0.1865 0.1496 27.47 0.3361 24.18"),
    "PEV (b)": ("pev", {"error_cov": UNRELATED}, "0.2035 0.1603 27.67 0.3638"),
    "EVE (b)": ("eve", {"error_cov": UNRELATED}, "0.1910 0.1553 27.50 0.3463 22.26"),
}
OLS_STDERRS = ("0.0396", "0.0389")
AUTOCORRELATION = 0.603


def _entry(label: str, published: str, value: float) -> Entry:
    return Entry(label, published, ((value, to_last_digit(published)),))


def _table_one() -> Section:
    entries = [
        Entry(f"signal-to-noise ratio of {name}", published, ((ratio, within(published, 0.5)),))
        for name, published in (("dC", "9.5"), ("dY", "24"))
        for ratio in [MOMENTS.loc[name, name] / REVISIONS.loc[name, name] - 1]
    ]
    notes = [
        f"Table I {part}, by rows of the lower triangle over {', '.join(NAMES)}: "
        + "; ".join(
            ", ".join(f"{value:.2f}" for value in row[: i + 1])
            for i, row in enumerate(table.to_numpy())
        )
        + "."
        for part, table in (("(ii), revision covariances", REVISIONS), ("(iii), moments", MOMENTS))
    ]
    notes.append("These are the inputs of what follows: the paper does not print the vintages.")
    return Section("Davidson (1975), Table I", ["computed"], entries, notes)


def _bias(slopes: pd.Series) -> Section:
    neutral = np.linalg.solve(REVISIONS.loc[INCOME, INCOME], REVISIONS.loc[INCOME, "dC"])
    entries = [
        _entry(f"slope at which OLS is unbiased: {name}", published, value)
        for name, published, value in zip(
            [*INCOME, "sum"], ("0.1641", "0.1814", "0.3454"), [*neutral, neutral.sum()], strict=True
        )
    ]
    observed = pd.DataFrame([[1, AUTOCORRELATION], [AUTOCORRELATION, 1]], INCOME, INCOME)
    noise = 1 / 25
    for label, published, noisy in (("both", "-0.145", INCOME), ("dY alone", "-0.289", INCOME[:1])):
        bias = ols_bias(slopes, observed, dict.fromkeys(noisy, noise), observed=True)["dY"]
        entries.append(
            _entry(f"bias of dY times (1 + C), errors in {label}", published, bias / noise)
        )
    note = "C is the signal-to-noise ratio. The biases are eq. 2.12 and 2.14, from ols_bias()."
    return Section("Davidson (1975), least squares bias", ["computed"], entries, [note])


def sections() -> Iterator[Section]:
    yield _table_one()
    model = EIV.from_cov("dC ~ dY + dY_lag", MOMENTS, nobs=45, n_partialled=1)
    ols, entries = model.fit("ols"), []
    for name, (method, options, printed) in FITS.items():
        result = model.fit(method, **options)
        values = {
            **result.params,
            "s": math.sqrt(result.scale),
            "sum (Table III)": result.params.sum(),
        }
        if method == "eve":
            values["s_epsilon"] = math.sqrt(result.equation_variance)
        for (label, value), published in zip(values.items(), printed.split(), strict=True):
            entries.append(_entry(f"{name}: {label}", published, value))
    for name, published in zip(INCOME, OLS_STDERRS, strict=True):
        entries.append(_entry(f"OLS: std err of {name}", published, ols.bse[name]))
    note = (
        "The text says 58 observations, but every printed s and standard error fits 45, which is "
        "used here. The constant and the dummy need the raw series, which the paper does not print."
    )
    yield Section("Davidson (1975), Tables II and III", ["computed"], entries, [note])
    yield _bias(ols.params)
