"""Coverage of the GLM and Cox's model: python benchmarks/outcomes.py [section ...] [--reps N]

Exits with 1 if a figure is outside its required range.
"""

import argparse
import sys
import warnings

import numpy as np
from common import of_the_tests, print_table
from joblib import Parallel, delayed

from eivreg import EIVError

DESIGNS = of_the_tests("outcome_designs")
Design = DESIGNS.Design
# The least coverage of each default method, in percent. The most is 98, and the most bias 4%.
LEAST = {"logit": 92, "poisson": 92, "probit": 90, "cox": 91}
missed = []


def draws(design, seeds, options):
    """For each draw: the slope over the true one, whether it is covered, and whether it warned."""
    found = []
    for seed in seeds:
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                result = design.fit(seed, **options)
            except EIVError:
                found.append([np.nan] * 3)
                continue
        first = int(result.params.index[0] == "Intercept")
        low, high = result.conf_int().iloc[first]
        found.append(
            [result.params.iloc[first] / design.slope, low < design.slope < high, bool(caught)]
        )
    return found


def figures(design, reps, **options):
    """In percent: the median bias, the coverage, silent misses, warnings, and refusals."""
    parts = Parallel(2)(delayed(draws)(design, range(i, reps, 2), options) for i in range(2))
    ratios, covered, warned = np.vstack(parts).T
    is_fitted = ~np.isnan(ratios)
    covered, warned = covered[is_fitted], warned[is_fitted]
    shares = [covered.mean(), ((1 - covered) * (1 - warned)).mean(), warned.mean()]
    return 100 * np.array([np.nanmedian(ratios) - 1, *shares, 1 - is_fitted.mean()])


def cells(found):
    return [f"{found[0]:+.1f}", *(f"{each:.1f}" for each in found[1:])]


def defaults(family, reps):
    for name, design in DESIGNS.designs(family).items():
        found = figures(design, reps)
        if not LEAST[family] <= found[1] <= 98 or (abs(found[0]) > 4 and family != "probit"):
            missed.append(f"{family}, {name}")
        yield [name, *cells(found)]


def small(reps):
    for family in LEAST:
        for sd in 0.65, 1.0:
            design = Design(family, nobs=200, sd=sd)
            label = f"{family}, reliability {1 / (1 + sd**2):.1f}"
            yield [label, *cells(figures(design, reps))]
            if family == "poisson":
                yield [f"{label}, tilted", *cells(figures(design, reps, tilted=True))]


def others(reps):
    for family in "logit", "poisson", "cox":
        hard = Design(family, is_skewed=True, level=0.1 if family != "poisson" else None)
        cases = [("calibration", Design(family), {"method": "calibration"})]
        cases += [("calibration, skewed x", hard, {"method": "calibration"})]
        cases += [
            ("calibration, validated", Design(family, "validated"), {"method": "calibration"})
        ]
        if family != "cox":
            for way in "rational", "quadratic":
                cases += [(f"simex, {way}", Design(family), {"extrapolation": way})]
        for way in "size", "replicates":
            cases += [(f"skewed errors, {way}", Design(family, way, feature="skewed errors"), {})]
        for name, design, options in cases:
            yield [f"{family}, {name}", *cells(figures(design, reps, **options))]


def main():
    sections = {family: lambda reps, family=family: defaults(family, reps) for family in LEAST}
    sections |= {"small": small, "others": others}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=", ".join(sections))
    parser.add_argument("--reps", type=int, default=500)
    arguments = parser.parse_args()
    for name in arguments.sections or sections:
        header = [name, "Median bias", "Covers", "Silent misses", "Warns", "No root"]
        print_table(header, sections[name](arguments.reps))
    if missed:
        sys.exit(f"Outside the required range: {'; '.join(missed)}")


if __name__ == "__main__":
    main()
