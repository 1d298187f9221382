"""Coverage of curves, beside odrpack's: python benchmarks/curves.py [--reps N]

Exits with 1 if a figure is outside its required range.
"""

import argparse
import itertools
import sys
import warnings

import numpy as np
from common import of_the_tests, print_table
from joblib import Parallel, delayed
from scipy import stats

from eivreg import EIVError

DESIGNS = of_the_tests("curve_designs")
SIZES = 20, 100, 1000
missed = []


def draws(shape, nobs, has_scatter, reps):
    """In percent: how often each coefficient is covered by us and by odrpack, and our warnings."""
    true, found = np.array(list(shape.true.values())), []
    for seed in range(reps):
        data = shape.draw(
            np.random.default_rng([seed, nobs, len(shape.expression)]), nobs, has_scatter
        )
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                low, high = shape.model(data).fit(**DESIGNS.BARS).conf_int().to_numpy().T
            except EIVError:
                continue
        ours, warned = (low < true) & (true < high), bool(caught)
        with np.errstate(all="ignore"):
            peer = shape.by_odrpack(data)
        theirs = np.abs(peer.beta - true) < stats.t.isf(0.025, nobs - len(true)) * peer.sd_beta
        found.append([ours, theirs, ~ours & (not warned), np.full(len(true), warned)])
    return 100 * np.mean(found, axis=0), 100 * (1 - len(found) / reps)


def rows(reps):
    for name, shape in DESIGNS.SHAPES.items():
        cases = list(itertools.product((False, True), SIZES))
        found = Parallel(2)(delayed(draws)(shape, n, scatter, reps) for scatter, n in cases)
        for case, ((ours, _, silent, _), _) in zip(cases, found, strict=True):
            is_right = (
                silent.max() <= 10 if name == "peak" else 91 <= ours.min() <= ours.max() <= 98
            )
            if not is_right:
                missed.append(f"{name}, {case}: {ours.round(1)}")
        cells = [f"{each[0].min():.0f} / {each[1].min():.0f}" for each, _ in found]
        warns = max(each[3, 0] * (1 - refused / 100) + refused for each, refused in found)
        yield [name, *cells, f"{warns:.0f}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=500)
    header = ["Curve", *(f"{n:,}{kind}" for kind in ("", ", scatter") for n in SIZES)]
    print_table([*header, "Warns or refuses, at most"], rows(parser.parse_args().reps))
    if missed:
        sys.exit(f"Outside the required range: {'; '.join(missed)}")
