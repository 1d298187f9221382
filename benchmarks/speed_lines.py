"""The cases of speed.py that fit lines and curves."""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from common import MISMEASURED, agree, best_time, in_turns, of_the_tests, peak_memory, ten_times
from timing import MILLION, at_most, checked, faster, fit, now_and_at

from eivreg import EIV


def weighted():
    from odrpack import odr_fit

    random, nobs = np.random.default_rng(0), 100_000
    true = random.normal(0, 3, (3, nobs))
    for label, sds, target in (
        ("constant", np.full((4, nobs), 0.8), 20),
        ("per-row", random.uniform(0.4, 1.2, (4, nobs)), 3),
    ):
        values = np.vstack([true, 1 + true.sum(axis=0)]) + sds * random.normal(size=sds.shape)
        data = pd.DataFrame(dict(zip([*MISMEASURED, "y"], values, strict=True)))
        described = {
            name: sd if label == "per-row" else 0.8 for name, sd in zip(data, sds, strict=True)
        }

        def odr(values=values, sds=sds):
            x, y = values[:3], values[3]
            start = np.linalg.lstsq(np.vstack([np.ones(nobs), x]).T, y, rcond=None)[0]
            weights = {"weight_x": sds[:3] ** -2.0, "weight_y": sds[3] ** -2.0}
            derivatives = {
                "jac_beta": lambda x, b: np.vstack([np.ones(nobs), x]),
                "jac_x": lambda x, b: np.repeat(b[1:, None], nobs, axis=1),
            }
            return odr_fit(lambda x, b: b[0] + b[1:] @ x, x, y, start, **weights, **derivatives)

        def york(data=data, described=described):
            return fit(
                data, "weighted", "y ~ x1 + x2 + x3", error_sd=described, cov_type="linearized"
            )

        (ours, result), (theirs, peer) = best_time(york, 10), best_time(odr, 2)
        agree(result.params, peer.beta, 1e-5)
        agree(result.bse, peer.sd_beta, 1e-4)
        yield faster(
            f"`weighted`, 100,000 rows, {label} errors, against odrpack", ours, theirs, target
        )


def lines():
    def points(nobs):
        random = np.random.default_rng(0)
        sx, sy = 0.1 * 10 ** random.random((2, nobs))
        true = random.normal(10, 2, nobs)
        columns = {"x": random.normal(true, sx), "y": random.normal(true, np.hypot(sy, 0.2))}
        return pd.DataFrame({**columns, "sx": sx, "sy": sy})

    def median_slope(data):
        return EIV.from_formula("y ~ x", data).fit("passing-bablok").conf_int().loc["x"]

    def listed(data):
        x, y, nobs = data["x"].to_numpy(), data["y"].to_numpy(), len(data)
        first, second = np.triu_indices(nobs, 1)
        slopes = (y[first] - y[second]) / (x[first] - x[second])
        half = round(1.959963985 * np.sqrt(nobs * (nobs - 1) * (2 * nobs + 5) / 18)) / 2
        places = (len(slopes) - 1) / 2 + np.count_nonzero(slopes < -1) + np.array([-half, 0, half])
        ranks = np.stack([np.floor(places), np.ceil(places)]).astype(int)
        return np.partition(slopes, ranks.ravel())[ranks].mean(axis=0)[::2]

    data = points(10_000)
    ours, limits = best_time(lambda: median_slope(data), 7)
    theirs, peer = best_time(lambda: listed(data), 2)
    agree(limits, peer)
    yield faster(
        "Passing-Bablok with its interval, 10,000 points, against listing the pairs",
        ours,
        theirs,
        20,
    )
    data, large = points(100_000), points(MILLION)
    times = ten_times(median_slope, large, data, 4)
    yield at_most("the same, 1,000,000 points against 100,000", *times, 15)
    peak = peak_memory(lambda: median_slope(large))
    yield [
        "its peak memory",
        f"{peak / 1e6:.0f} MB",
        "",
        *checked("memory", "", peak < 5e8, "under 500 MB"),
    ]
    with warnings.catch_warnings(action="ignore"):
        times = [
            best_time(lambda m=method: fit(data, m, "y ~ x", error_sd={"x": "sx", "y": "sy"}), 5)[0]
            for method in ("scatter", "york")
        ]
    yield at_most("`scatter`, 100,000 rows, against York's fit", *times, 5)


_DRAWS = """
import sys, time, warnings, numpy, eivreg
warnings.simplefilter("ignore")
random = numpy.random.default_rng(0)
true, (sx, sy) = random.lognormal(1, 0.6, 120), random.uniform(0.1, 0.3, (2, 120))
data = {"x": random.normal(true, sx), "y": random.normal(true, sy)}
model, times = eivreg.EIV.from_formula("y ~ x", data), []
keywords = {"cov_type": "bootstrap", "cov_kwds": {"reps": 999, "seed": 1, "progress": False}}
for _ in range(4):
    start = time.perf_counter()
    if sys.argv[1] == "york":
        found = model.fit("york", error_sd={"x": sx, "y": sy}, **keywords).bse
    else:
        found = model.fit("passing-bablok").bias_at([1, 4]).to_numpy().ravel()
    times.append(time.perf_counter() - start)
print(min(times), *found)
"""


def line_draws():
    for method, case in (
        ("york", "999 bootstrap draws of York's line"),
        ("passing-bablok", "`bias_at` after Passing-Bablok"),
    ):
        ours, theirs = now_and_at("e20ba95", _DRAWS, method)
        agree(ours[1:], theirs[1:], 1e-7)
        yield faster(f"{case}, 120 points, against version 0.2.0", ours[0], theirs[0], 5)


def outliers_and_limits():
    from unittest.mock import patch

    from eivreg._linear.family import LINEAR

    designs, random = of_the_tests("line_designs"), np.random.default_rng(0)
    others = replace(LINEAR, checks=[each for each in LINEAR.checks if each.name != "outliers"])

    def line(data, method, family=LINEAR, **options):
        with patch.object(EIV, "_family", family), warnings.catch_warnings(action="ignore"):
            result = fit(data, method, "y ~ x", **designs.BARS, **options)
        assert ("outliers" in result.checks.index) == (
            family is not others and method in ("york", "scatter")
        )

    def times(*calls):
        return [time for time, _ in in_turns(3, *((each, 3) for each in calls))]

    for column, label in (None, "clean"), ("y", "10% outliers"):
        data = designs.with_outliers(random, 100_000, column)
        york = partial(line, data, "york", others)
        case = f"`resistant`, 100,000 rows, {label}, against York's fit without its outlier check"
        yield at_most(case, *times(partial(line, data, "resistant"), york), 10)
        for method in "york", "scatter":
            both = times(partial(line, data, method), partial(line, data, method, others))
            yield at_most(f"`{method}` on the same, with that check against without", *both, 3)
    data = designs.points(random, 1000, is_skewed=True)
    scatter = partial(line, data.copy(), "scatter")
    censored = partial(line, data, "censored", **designs.with_limits(data, "upper", y=0.4))
    yield at_most("`censored`, 1,000 rows, against `scatter`", *times(censored, scatter), 100)


def curves():
    designs, random = of_the_tests("curve_designs"), np.random.default_rng(0)

    def ours(shape, data):
        with warnings.catch_warnings(action="ignore"):
            result = shape.model(data).fit("odr", **designs.BARS)
        assert result.bse.gt(0).all()
        return result

    def both(nobs, rounds, repeats):
        for shape in designs.SHAPES.values():
            data = shape.draw(random, nobs)
            calls = (
                (partial(ours, shape, data), repeats),
                (partial(shape.by_odrpack, data), repeats),
            )
            (time, result), (theirs, peer) = in_turns(rounds, *calls)
            # On a parabola or a peak, odrpack leaves some points short of their nearest one.
            is_lower = result.mswd * result.df_resid < peer.sum_square - 0.01
            assert is_lower or (np.abs(result.params - peer.beta) < result.bse / 100).all()
            yield time, theirs

    large = sorted(both(100_000, 2, 1), key=lambda pair: pair[1] / pair[0])
    case = "`odr`, 100,000 rows, against odrpack: the median of six curves"
    yield faster(case, *np.prod(large[2:4], axis=0) ** 0.5, 2)
    yield faster("the same, the worst of them", *large[0])
    small = sorted(both(100, 5, 10), key=lambda pair: pair[0] / pair[1])
    yield at_most("the same on 100 rows: the median", *np.prod(small[2:4], axis=0) ** 0.5, 10)
    yield ["the same, the worst of them", *at_most("", *small[-1], np.inf)[1:4], ""]
    shape = designs.SHAPES["logistic"]
    times = ten_times(
        partial(ours, shape), shape.draw(random, MILLION), shape.draw(random, 10**5), 1
    )
    yield at_most("the logistic curve on 1,000,000 rows, against 100,000", *times, 13)
