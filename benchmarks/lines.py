"""Coverage of lines with outliers or limits: python benchmarks/lines.py [--reps N]

Exits with 1 if a figure is outside its required range.
"""

import argparse
import itertools
import sys
import warnings
from functools import partial

import numpy as np
from common import of_the_tests, print_table
from joblib import Parallel, delayed

from eivreg import EIVError

DESIGNS = of_the_tests("line_designs")
missed = []


def draws(function, seeds):
    """For each draw: whether the intercept and the slope are covered, and whether it warned."""
    found = []
    for seed in seeds:
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                result = function(np.random.default_rng([3, seed]))
            except EIVError:
                found.append([np.nan] * 3)
                continue
        limits = result.conf_int() if hasattr(result, "params") else result[["lower", "upper"]]
        low, high = limits.to_numpy()[[0, -1]].T
        found.append([*((low < 1) & (high > 1)), bool(caught)])
    return found


def row(label, function, reps, allowed):
    parts = Parallel(2)(delayed(draws)(function, range(i, reps, 2)) for i in range(2))
    found = np.vstack(parts).astype(float)
    shares = 100 * np.append(np.nanmean(found, axis=0), np.isnan(found[:, 0]).mean())
    if allowed and not allowed[0] <= shares[1] <= allowed[1]:
        missed.append(label)
    return [label, *(f"{each:.1f}" for each in shares)]


def rows(reps):
    for nobs, column in itertools.product((20, 100, 1000), (None, "y", "x")):
        label = f"`resistant`, n {nobs:,}, {f'outliers in {column}' if column else 'clean'}"
        yield row(label, partial(DESIGNS.resistant, nobs=nobs, column=column), reps, (92, 98))
    for nobs, side, share in itertools.product((100, 1000), ("upper", "lower"), (0.2, 0.6)):
        label = f"`censored`, n {nobs:,}, {share:.0%} of y {side} limits"
        yield row(
            label, partial(DESIGNS.censored, nobs=nobs, side=side, y=share), reps // 2, (91, 98)
        )
    for label, options in (
        ("40% of x upper limits", {"x": 0.4}),
        ("30% of both, correlated errors", {"x": 0.3, "y": 0.3, "correlation": 0.6}),
    ):
        function = partial(DESIGNS.censored, nobs=200, side="upper", **options)
        yield row(f"`censored`, n 200, {label}", function, reps // 2, None)
    for nobs, method in (12, "ols"), (50, "scatter"), (50, "resistant"):
        label = f"`inverse_predict` after `{method}`, n {nobs}"
        yield row(label, partial(DESIGNS.inverse, nobs=nobs, method=method), reps, (92, 97))
    york = partial(DESIGNS.inverse, nobs=12, method="york")
    label = "`inverse_predict` after `york`, n 12, absolute errors"
    yield row(label, partial(york, absolute_errors=True), reps, (92, 97))
    # Student's t then serves the reading's known error too, which makes it a little wide.
    yield row("the same with scaled errors", york, reps, (92, 98))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=600, help="and half as many of `censored`")
    header = ["Design", "Intercept covers", "Slope, or x, covers", "Warns", "Refused"]
    print_table(header, rows(parser.parse_args().reps))
    if missed:
        sys.exit(f"Outside the required range: {'; '.join(missed)}")
