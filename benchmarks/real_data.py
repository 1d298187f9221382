"""Coverage on real covariates, and the worth of each piece of advice that is a call.

python benchmarks/real_data.py [coverage] [advice] [--reps N] [--workers N]

The studies are in studies.py. Exits with 1 if a figure is outside its required range.
"""

import argparse
import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
from common import of_the_tests, print_table
from joblib import Parallel, delayed
from studies import STUDIES, measure, truth, ways

from eivreg import EIVError, EIVWarning

# Of the fits with described or validated errors and a simulated outcome.
MAX_WARNED = 0.03
MAX_SILENT = 0.06
WAYS = {
    "no error": "no error: the ordinary fit to the true x",
    "error_sd": "`error_sd`",
    "reliability": "`reliability`",
    "replicates": "`replicates()`",
    "misclassification": "`misclassification`",
    "validation": "`validated()`",
    "calibration": "`validated()`, by `calibration`",
    "higher moments": "nothing: higher moments",
}


def heard(fit):
    """The result, or None if it is refused; and whether it warned."""
    with warnings.catch_warnings(record=True, action="always", category=EIVWarning) as caught:
        try:
            result = fit()
        except EIVError:
            result = None
    return result, any(issubclass(each.category, EIVWarning) for each in caught)


def covers(result, term, slope):
    low, high = result.conf_int().loc[term]
    return low <= slope <= high


def followed(result, term, slope):
    """For each failed check that advises a call: whether that call's interval covers."""
    fit, found = result._fit, {}
    for name, each in fit.checked.checks.items():
        if each.advice and each.advice.changes and "fit(" in each.message:
            advised, _ = heard(
                partial(result.model.fit, **each.advice.call(fit.solution).arguments)
            )
            found[name] = advised is not None and covers(advised, term, slope)
    return found


def record(fit, term, slope):
    result, warns = heard(fit)
    if result is None:
        return {"refused": True}
    term = term or next(name for name in result.params.index if name != "Intercept")
    return {
        "refused": False,
        "covers": covers(result, term, slope),
        "warns": warns,
        "failed": list(result.checks.index[~result.checks.passed]),
        "followed": followed(result, term, slope),
    }


def of_study(number, is_real, reps):
    study, records = STUDIES[number], []
    for draw in range(reps):
        data = study.sample(np.random.default_rng([number, draw]), is_real)
        for way in ways(study):
            frame, term, options = measure(
                study, way, data, np.random.default_rng([number, draw, 1])
            )

            def fit(frame=frame, term=term, options=options):
                return study.model(frame, term).fit(**options, **study.covariance)

            found = record(fit, [*study.start][-1] if study.start else term, truth(study).slope)
            records.append({"study": number, "way": way, "is_real": is_real, **found})
    return records


def of_broken(name, reps):
    """The tests' design in which this check's assumption is broken."""
    design = of_the_tests("assumptions").DESIGNS[name]
    slope = of_the_tests("assumptions").SLOPES.get(name, 1)
    fits = (partial(design, np.random.default_rng([7, draw]), True) for draw in range(reps))
    return [record(fit, None, slope) for fit in fits]


def percent(values):
    return f"{100 * np.mean(values):.1f}" if len(values) else ""


def rates(records):
    fits = records[~records.refused].astype({"covers": bool, "warns": bool})
    return fits.covers, fits.warns, ~(fits.covers | fits.warns)


def coverage(records):
    is_described = ~records.way.isin(["no error", "higher moments"])
    groups = {label: records[records.way == way] for way, label in WAYS.items()}
    groups["all with outside information"] = records[is_described]
    header = ["Covers", "Warns", "Misses silently"]
    print_table(
        [
            "What is known of the error",
            "Studies",
            *header,
            *(f"Real y: {h.lower()}" for h in header),
        ],
        [
            [label, own.study.nunique()]
            + [percent(each) for real in (False, True) for each in rates(own[own.is_real == real])]
            for label, own in groups.items()
        ],
    )
    moments = records[(records.way == "higher moments") & ~records.refused]
    strong = moments[["identification" not in each for each in moments.failed]]
    print("Coverage of higher moments that passed identification, by simulated and real y:")
    by_study = strong.pivot_table("covers", "study", "is_real", [percent, len], margins=True)
    print(by_study.rename(index=lambda j: j if j == "All" else str(STUDIES[j])).to_string(), "\n")
    simulated = records[is_described & ~records.is_real]
    print(f"Refused: {percent(simulated.refused)}%. Failed checks:")
    print(simulated.failed.explode().value_counts().to_string(), "\n")
    worst = [
        [f"{STUDIES[number].family}, {STUDIES[number]}", way, *map(percent, rates(own))]
        for (number, way), own in simulated.groupby(["study", "way"])
        if max(each.mean() for each in rates(own)[1:]) > 0.12
    ]
    print_table(["Study", "Way", *header], worst)
    _, warns, silent = rates(simulated)
    return warns.mean() <= MAX_WARNED and silent.mean() <= MAX_SILENT


def advice(groups):
    rows, holds = [], True
    for where, records in groups.items():
        pairs = pd.DataFrame(
            (name, each.covers, then)
            for each in records[~records.refused].itertuples()
            for name, then in each.followed.items()
        )
        for name, own in pairs.groupby(0):
            lost, gained = (own[1] & ~own[2]).sum(), (own[2] & ~own[1]).sum()
            # McNemar's test, at two standard errors.
            is_worse = lost - gained > 2 * (lost + gained) ** 0.5
            holds &= not is_worse
            rows.append(
                [name + " WORSE" * int(is_worse), where, len(own), *map(percent, (own[1], own[2]))]
            )
    print_table(["Check", "Designs", "Failed", "Covers if ignored", "If followed"], sorted(rows))
    return holds


def main(sections, reps, workers):
    def run(jobs):
        return pd.DataFrame([each for part in Parallel(workers)(jobs) for each in part])

    numbers = range(len(STUDIES))
    records = run(delayed(of_study)(j, is_real, reps) for j in numbers for is_real in (False, True))
    holds = "coverage" not in sections or coverage(records)
    if "advice" in sections:
        broken = run(delayed(of_broken)(name, reps) for name in of_the_tests("assumptions").DESIGNS)
        holds &= advice({"real": records, "broken": broken})
    return not holds


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=["coverage", "advice"])
    parser.add_argument("--reps", type=int, default=100, help="draws of each study")
    parser.add_argument("--workers", type=int, default=1)
    arguments = parser.parse_args()
    sys.exit(main(arguments.sections, arguments.reps, arguments.workers))
