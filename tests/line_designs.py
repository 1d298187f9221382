"""Samples of lines with outliers or limits. The true line is 1 + x.

The tests take a few draws of some, and benchmarks/lines.py takes many of all.
"""

import numpy as np
import pandas as pd

from eivreg import EIV

BARS = {"error_sd": {"x": "sx", "y": "sy"}}


def points(random, nobs, is_skewed=False, correlation=0.0):
    true = random.lognormal(0, 0.6, nobs) if is_skewed else random.normal(size=nobs)
    (sx, sy), (first, second, noise) = (
        random.uniform(0.1, 0.3, (2, nobs)),
        random.normal(size=(3, nobs)),
    )
    second = correlation * first + (1 - correlation**2) ** 0.5 * second
    y = 1 + true + 0.3 * noise + sy * second
    return pd.DataFrame({"x": true + sx * first, "y": y, "sx": sx, "sy": sy, "true": true})


def with_outliers(random, nobs, column=None):
    """A tenth of the points lie 8 standard deviations out."""
    data = points(random, nobs)
    if column:
        data.loc[: nobs // 10 - 1, column] += 3.3
    return data


def with_limits(data, side, **shares):
    """Limits these shares of x or y, and gives the option that says so."""
    flags = {}
    for name, share in shares.items():
        limit = data[name].quantile(share if side == "upper" else 1 - share)
        flags[name] = data[name] < limit if side == "upper" else data[name] > limit
        data[name] = data[name].mask(flags[name], limit)
    return {f"{side}_limits": flags}


def line(data):
    return EIV.from_formula("y ~ x", data)


def resistant(random, nobs, column=None):
    return line(with_outliers(random, nobs, column)).fit("resistant", **BARS)


def censored(random, nobs, side, correlation=0.0, **shares):
    data = points(random, nobs, True, correlation)
    limits = with_limits(data, side, **shares)
    return line(data).fit(**BARS, **limits, error_corr=correlation or None)


def inverse(random, nobs, method, **options):
    """The limits for a new reading at a true x of 1."""
    data, reading = points(random, nobs), random.normal(2, np.hypot(0.3, 0.2))
    if method == "york":
        data["y"], reading = random.normal(1 + data.true, data.sy), random.normal(2, 0.2)
    if method == "ols":
        return (
            line(data.assign(x=data.true)).fit("ols", cov_type="nonrobust").inverse_predict(reading)
        )
    return line(data).fit(method, **BARS, **options).inverse_predict(reading, 0.2)
