"""Absorbed effects against pyfixest: python benchmarks/panels.py

Each time runs from the DataFrame and formula to standard errors clustered on the first factor.
pyfixest gets the fastest of its settings. Exits with 1 if a target is missed.
"""

import sys
import warnings

import numpy as np
import pandas as pd
import pyfixest
from common import agree, best_time, describe_machine, peak_memory, print_table, ten_times
from timing import at_most, checked, faster, missed, seconds

from eivreg import EIV

FORMULA = "y ~ x | exog(w) + iv(z) + absorb(a + b)"


def with_variables(random, first, second):
    level = (
        random.normal(size=first.max() + 1)[first] + random.normal(size=second.max() + 1)[second]
    )
    true, w = level + random.chisquare(3, len(first)), random.normal(size=len(first))
    columns = {
        "y": random.normal(true + w + level),
        "x": random.normal(true),
        "z": random.normal(true),
    }
    return pd.DataFrame({**columns, "w": w, "a": first, "b": second})


def firm_years(nobs):
    """Firms that are seen for ten years in a row, somewhere in 40."""
    random = np.random.default_rng(0)
    years = random.integers(31, size=(nobs // 10, 1)) + np.arange(10)
    return with_variables(random, np.arange(nobs) // 10, years.ravel())


def at_random(nobs, firms=100_000):
    """Each row is of any firm and any year, so the rows are in no order."""
    random = np.random.default_rng(0)
    return with_variables(random, *(random.integers(count, size=nobs) for count in (firms, 40)))


def workers(nobs):
    """Workers of ten rows. In 3% of the rows one moves, and only to a neighbouring firm."""
    random, firms = np.random.default_rng(0), nobs // 100
    moves = (random.random(nobs) < 0.03) * random.integers(-3, 4, nobs)
    employer = random.integers(firms, size=(nobs // 10, 1)) + moves.reshape(-1, 10).cumsum(axis=1)
    return with_variables(random, np.arange(nobs) // 10, employer.ravel() % firms)


def ours(data, method="2sls", formula=FORMULA):
    result = EIV.from_formula(formula, data).fit(method)
    assert result.bse.gt(0).all()
    return result


def theirs(data):
    times = []
    for demeaner in (pyfixest.MapDemeaner(fixef_maxiter=300), pyfixest.LsmrDemeaner()):
        options = {"demeaner": demeaner, "lean": True, "copy_data": False, "store_data": False}

        def fit(options=options):
            return pyfixest.feols("y ~ w | a + b | x ~ z", data, vcov={"CRV1": "a"}, **options)

        try:
            fit_time, peer = best_time(fit, 1)
        except ValueError:
            # Alternating projections may not converge.
            continue
        times.append(fit_time if fit_time > 20 else min(fit_time, best_time(fit, 2)[0]))
    return min(times), peer


def rows():
    for label, make, target in (
        ("100,000 firms by 40 years", firm_years, 6),
        ("the same sizes in random order", at_random, 5),
        ("100,000 workers and 10,000 firms", workers, 2),
    ):
        data = make(1_000_000)
        (time, result), (slow, peer) = best_time(lambda data=data: ours(data), 5), theirs(data)
        # Before and after the peer, so that both meet the same load.
        time = min(time, best_time(lambda data=data: ours(data), 5)[0])
        agree(result.params, peer.coef(), 1e-6)
        yield faster(f"{label}, against pyfixest", time, slow, target)
        default = best_time(
            lambda data=data: ours(data, "fuller", FORMULA.replace(" + iv(z)", "")), 3
        )[0]
        yield faster("the same with `fuller` on higher moments", default, slow)
        used, peak = data.memory_usage(index=False).sum(), peak_memory(lambda data=data: ours(data))
        share = f"{peak / used:.2g} times the columns used"
        yield [
            "its peak memory",
            f"{peak / 1e6:.3g} MB",
            "",
            *checked(label, share, peak <= 4 * used, "at most 4"),
        ]
        yield at_most("ten times the rows", *ten_times(ours, make(10_000_000), data, 3), 13)
        if make is at_random:
            large, small = ten_times(ours, at_random(10_000_000, 1_000_000), data, 3)
            ratio = f"{large / small:.3g} times as long"
            yield ["ten times the firms too", seconds(large), seconds(small), ratio, ""]
    with_years = data.assign(t=np.arange(len(data)) % 10)
    three, _ = best_time(lambda: ours(with_years, formula=FORMULA.replace("+ b", "+ b + t")), 3)
    yield ["the workers and firms with year effects too", seconds(three), "", "", ""]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    describe_machine("scipy", "pyfixest")
    print_table(["Case", "eivreg", "Other", "Result", "Target"], rows())
    sys.exit(bool(missed))
