"""The whole product of the choices that the crossing tests cross.

    python benchmarks/crossing.py [method ...] [--outcomes] [--workers 2] [--share 0.1]

Each combination must be refused with a reason, or be right. Exits with 1 if one is neither.
"""

import argparse
import itertools
import random
import sys
from collections import Counter
from functools import partial

from common import of_the_tests
from joblib import Parallel, delayed
from tqdm import tqdm


def outcomes(module, cases):
    import dask

    crossing, found = of_the_tests(module), []
    for case in map(crossing.Case._make, cases):
        try:
            with dask.config.set(scheduler="synchronous"):
                found.append((str(case), "refused" if crossing.check(case) else "right", ""))
        except Exception as error:
            said = " ".join(str(error).split())[-150:]
            found.append((str(case), "WRONG", f"{type(error).__name__}: {said}"))
    return found


def main(module, methods, workers, share):
    chooser, counts = random.Random(0), Counter()
    product = of_the_tests(module).whole_product()
    cases = (tuple(c) for c in product if not methods or c.method in methods)
    # Cases that differ only in the covariance and the frame share their large sample.
    jobs = [list(each) for _, each in itertools.groupby(cases, lambda case: case[:4])]
    jobs = [job for job in jobs if chooser.random() < share]
    parallel = Parallel(workers, backend="multiprocessing") if workers > 1 else list
    run = partial(outcomes, module)
    for start in tqdm(range(0, len(jobs), 50), disable=None):
        batch = jobs[start : start + 50]
        done = parallel(map(delayed(run) if workers > 1 else run, batch))
        for case, outcome, why in itertools.chain(*done):
            counts[outcome] += 1
            if why:
                print(f"{case}: {why}", flush=True)
    print(", ".join(f"{count:,} {outcome}" for outcome, count in counts.most_common()))
    return "WRONG" in counts


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("methods", nargs="*", help="default all")
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--share", type=float, default=1.0, help="run this share, at random")
    parser.add_argument("--outcomes", action="store_true", help="the GLM and Cox's model")
    arguments = parser.parse_args()
    chosen = "crossing_outcomes" if arguments.outcomes else "crossing"
    sys.exit(main(chosen, arguments.methods, arguments.workers, arguments.share))
