"""Speed and memory against the peers: python benchmarks/speed.py [case ...]

Each time runs from the DataFrame and formula to standard errors, and is the best of several.
The peers' time includes building their instruments. Exits with 1 if a target is missed.
"""

import argparse
import compileall
import os
import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import (
    ERROR_FREE,
    FORMULA,
    MISMEASURED,
    agree,
    best_time,
    describe_machine,
    hand_built,
    in_turns,
    linearmodels_fuller,
    make_data,
    peak_memory,
    print_table,
    ten_times,
)
from speed_lines import curves, line_draws, lines, outliers_and_limits, weighted
from threadpoolctl import threadpool_limits
from timing import MILLION, at_most, checked, faster, fit, missed, now_and_at, seconds

import eivreg
from eivreg.replicate._dagenais import EXPERIMENTS, RSQUARED, fit_call


def peer_fit(data):
    result = linearmodels_fuller(data)
    assert result.std_errors.gt(0).all()
    return result


def million():
    import statsmodels.formula.api as smf
    from ivmodels import KClass

    data, large = make_data(MILLION), make_data(10 * MILLION)
    formula = "y ~ x1 + x2 + x3 + w1 + w2"
    (ours, result), (theirs, peer), (ols, stderrs), *others = in_turns(
        4,
        (lambda: fit(data), 10),
        (lambda: peer_fit(data), 1),
        (lambda: smf.ols(formula, data).fit(cov_type="HC0").bse, 3),
        (lambda: str(fit(data).summary()), 6),
        (lambda: str(peer_fit(data).summary), 1),
        (lambda: fit(large), 2),
    )
    with_summary, their_summary, tenfold = (time for time, _ in others)
    agree(result.params, peer.params)
    agree(result.bse, peer.std_errors)
    agree(fit(data, "ols").bse, stderrs)
    yield faster("1,000,000 rows, against linearmodels IVLIML", ours, theirs)
    yield faster("the same, against statsmodels' formula OLS with HC0", ours, ols, 1)

    def ivmodels_fit():
        x = data[MISMEASURED].to_numpy()
        y, exact = data["y"].to_numpy(), data[ERROR_FREE].to_numpy()
        return KClass(kappa="fuller(1)").fit(X=x, y=y, Z=hand_built(x), C=exact)

    theirs, peer = best_time(ivmodels_fit, 3)
    agree(result.params[MISMEASURED + ERROR_FREE], peer.coef_, 1e-6)
    yield faster("the same, against ivmodels (coefficients only)", ours, theirs)

    case = "the same with `summary()`, against linearmodels' summary"
    yield faster(case, with_summary, their_summary, 20)

    errors = dict.fromkeys(MISMEASURED, 2.0)
    for method, described in (("corrected", errors), ("weighted", {**errors, "y": 9.0})):
        fits = partial(fit, data, method, error_cov=described), partial(fit, data)
        times = [time for time, _ in in_turns(4, *((each, 4) for each in fits))]
        yield at_most(f"`{method}` on 1,000,000 rows, against our `fuller`", *times, 1)

    runs = in_turns(3, (partial(fit, data, "cumulant"), 1), (partial(fit, data), 5))
    yield at_most("`cumulant`, order 5, against our `fuller`", *(time for time, _ in runs), 20)

    used, peak = data.memory_usage(index=False).sum(), peak_memory(lambda: fit(data).summary())
    share = f"{peak / used:.1%} of the columns used"
    sizes = [f"{each / 1e6:.3g} MB" for each in (peak, peak_memory(lambda: peer_fit(data)))]
    case = "peak memory beyond the data, 1,000,000 rows, against linearmodels"
    yield [case, *sizes, *checked(case, share, peak <= used / 2, "at most 50%")]

    yield at_most("10,000,000 rows, against 1,000,000", tenfold, ours, 12)


def outcome_data(nobs):
    data, random = make_data(nobs), np.random.default_rng(1)
    eta = (data.y - data.y.mean()) / 8
    time, end = random.exponential(np.exp(-eta)), random.uniform(0, 3, nobs)
    return data.assign(
        logit=1 * (random.logistic(eta) > 1),
        probit=1 * (random.normal(eta) > 0.5),
        poisson=random.poisson(np.exp(eta)),
        time=np.minimum(time, end),
        status=1 * (time < end),
    )


def glm():
    import statsmodels.api as sm
    import statsmodels.formula.api as smf

    errors, links = dict.fromkeys(MISMEASURED, 2.0), sm.families.links
    families = {
        "logit": sm.families.Binomial(),
        "poisson": sm.families.Poisson(),
        "probit": sm.families.Binomial(links.Probit()),
    }

    def ours(data, family, method=None, **options):
        model = eivreg.GLM.from_formula(family + FORMULA[1:], data, family)
        return model.fit(method, **options).bse

    def theirs(data, family):
        formula = f"{family} ~ x1 + x2 + x3 + w1 + w2"
        return smf.glm(formula, data, family=families[family]).fit(cov_type="HC0").bse

    data = outcome_data(MILLION)
    for family in "logit", "poisson":
        corrected = partial(ours, data, family, error_cov=errors)
        (time, _), (peer, stderrs) = in_turns(3, (corrected, 2), (partial(theirs, data, family), 1))
        agree(ours(data, family, "naive"), stderrs, 1e-6)
        yield faster(f"corrected {family}, 1,000,000 rows, against statsmodels' GLM", time, peer, 2)
        used, peak = 6 * 8 * MILLION, peak_memory(corrected)
        share = checked(family, f"{peak / used:.0%} of the columns used", peak <= 2 * used, "200%")
        yield ["its peak memory", f"{peak / 1e6:.3g} MB", "", *share]
    data = outcome_data(100_000)
    for family, way in ("probit", "rational"), ("logit", "rational"), ("logit", "quadratic"):
        simex = partial(ours, data, family, "simex", error_cov=errors, extrapolation=way)
        # The quadratic is found to leave a bias, and its time includes trying the advice.
        with warnings.catch_warnings(action="ignore" if way == "quadratic" else "error"):
            runs = in_turns(3, (simex, 2), (partial(theirs, data, family), 2))
        times = [time for time, _ in runs]
        case = f"{way} `simex` of a {family}, 100,000 rows, against one statsmodels fit"
        yield at_most(case, *times, 4)


def cox():
    import statsmodels.formula.api as smf

    def ours(data, method="corrected"):
        options = {"error_cov": dict.fromkeys(MISMEASURED, 2.0)} if method == "corrected" else {}
        model = eivreg.PHReg.from_formula("time" + FORMULA[1:], data, "status")
        return model.fit(method, **options)

    def theirs():
        model = smf.phreg("time ~ x1 + x2 + x3 + w1 + w2", data, status=data.status, ties="efron")
        return model.fit()

    data, large = outcome_data(100_000), outcome_data(MILLION)
    (time, _), (peer, result) = in_turns(1, (partial(ours, data), 4), (theirs, 1))
    agree(ours(data, "naive").params, result.params, 1e-6)
    yield faster("corrected Cox, 100,000 rows, against statsmodels' PHReg", time, peer, 3)
    yield at_most("ten times the rows", *ten_times(ours, large, data, 2), 15)
    peaks = [peak_memory(partial(ours, each)) for each in (large, data)]
    growth = checked(
        "cox", f"{peaks[0] / peaks[1]:.3g} times as much", peaks[0] < 11 * peaks[1], "11"
    )
    yield ["their peak memory", *(f"{each / 1e6:.3g} MB" for each in peaks), *growth]


def small():
    data = make_data(2000)
    (ours, result), (theirs, peer) = in_turns(
        10, (lambda: fit(data), 50), (lambda: peer_fit(data), 15)
    )
    agree(result.bse, peer.std_errors)
    yield faster("2,000 rows, against linearmodels", ours, theirs, 2.5)

    def loop():
        random = np.random.default_rng(1)
        samples = (data.iloc[random.integers(len(data), size=len(data))] for _ in range(999))
        draws = [linearmodels_fuller(each.reset_index(drop=True)).params for each in samples]
        return pd.DataFrame(draws).std()

    keywords = {"reps": 999, "seed": 1, "progress": False}
    ours, result = best_time(lambda: fit(data, cov_type="bootstrap", cov_kwds=keywords), 5)
    theirs, stderrs = best_time(loop, 1)
    agree(result.bse, stderrs)
    yield faster("999 bootstrap draws on 2,000 rows, against a linearmodels loop", ours, theirs, 18)


_FIRM_BOOTSTRAP = """
import sys, time, warnings, pandas, eivreg
warnings.simplefilter("ignore")
data, start = pandas.read_csv(sys.argv[1]), time.perf_counter()
keywords = {"groups": "gvkey", "reps": 999, "seed": 1, "progress": False}
model = eivreg.EIV.from_formula("ik ~ q | exog(cfk)", data)
stderrs = model.fit("cumulant", cov_type="bootstrap", cov_kwds=keywords).bse
print(time.perf_counter() - start, *stderrs)
"""


def firms():
    """Needs a git clone, and Erickson and Whited's panel in EIVREG_REFERENCE_DATA."""
    panel = Path(os.environ.get("EIVREG_REFERENCE_DATA", "")).resolve() / "ew2012_panel.csv.gz"
    if not panel.exists():
        return
    ours, theirs = now_and_at("a3c5e91", _FIRM_BOOTSTRAP, panel)
    agree(ours[1:], theirs[1:])
    case = "999 cluster bootstrap draws of `cumulant`, 57,583 rows, against version 0.1.0"
    yield faster(case, ours[0], theirs[0], 4)


def simulation():
    from linearmodels.iv import IV2SLS

    experiment, reps = EXPERIMENTS[1], 1000
    true, names = experiment.regressors(), ["ols", "fuller reduced", "fuller full"]

    def ours():
        return eivreg.simulate(
            true,
            experiment.params,
            {name: fit_call(name) for name in names},
            rsquared=RSQUARED,
            error_cov={"x1": experiment.share},
            formula="y ~ x1 + x2 + x3",
            reps=reps,
            seed=1,
            progress=False,
        )

    def loop():
        signal, rows = 1 + true.sum(axis=1), []
        noise = signal.std(ddof=0) * np.sqrt(1 / RSQUARED - 1)
        for draw in range(reps):
            random = np.random.default_rng(np.random.SeedSequence(1, spawn_key=(draw,)))
            data = true.assign(y=signal + noise * random.standard_normal(len(true)))
            data["x1"] += np.sqrt(experiment.share) * random.standard_normal(len(true))
            exog = data[MISMEASURED].assign(Intercept=1.0)
            fits = [IV2SLS(data["y"], exog, None, None).fit(cov_type="unadjusted", debiased=True)]
            fits += [linearmodels_fuller(data, error_free=[], full=full) for full in (False, True)]
            rows += [(each.params["x1"], each.std_errors["x1"]) for each in fits]
            assert all(each.wu_hausman().stat >= 0 for each in fits[1:])
        return np.array(rows)

    (fast, study), (slow, peer) = best_time(ours, 2), best_time(loop, 1)
    agree(study.draws.query("term == 'x1'")[["estimate", "stderr"]].to_numpy(), peer, 1e-7)
    yield faster(
        "Monte Carlo experiment 1, 1,000 draws, against a linearmodels loop", fast, slow, 8
    )


def wide():
    def case(nobs):
        data = make_data(nobs, mismeasured=10, error_free=0)
        return data.assign(g=np.random.default_rng(1).integers(200, size=nobs))

    names = [f"x{j}" for j in range(1, 11)]
    formula = f"y ~ {' + '.join(names)} | exog(C(g))"

    def peer(data):
        dummies = pd.get_dummies(data["g"], prefix="g", drop_first=True, dtype=float)
        return linearmodels_fuller(data.join(dummies), names, list(dummies), full=True).std_errors

    data = case(100_000)
    ours, result = best_time(lambda: fit(data, formula=formula, instruments="full"), 3)
    theirs, stderrs = best_time(lambda: peer(data), 1)
    agree(result.bse[names], stderrs, 1e-6)
    label = "10 mismeasured, `full`, 200 levels"
    yield faster(f"{label}, 100,000 rows, against linearmodels", ours, theirs)
    data = case(MILLION)
    yield alone(f"{label}, 1,000,000 rows", lambda: fit(data, formula=formula, instruments="full"))


def alone(case, function):
    peak = peak_memory(function)
    return [case, seconds(best_time(function, 2)[0]), "", f"peak {peak / 1e6:.3g} MB", ""]


def others():
    data = make_data(MILLION)
    for method in ("gmm", "cue"):
        yield alone(f"`{method}`, 1,000,000 rows", lambda method=method: fit(data, method))


def validation():
    data, random = make_data(MILLION), np.random.default_rng(1)
    data["true"] = (data["x1"] + random.normal(size=MILLION)).where(data.index < 5000)
    data["label"] = (data["w1"] + random.normal(size=MILLION) > 0).astype(int)
    data["d"] = random.integers(2, size=MILLION)
    rates = {"label": {"sensitivity": 0.9, "specificity": 0.9}}
    checked, variance = "validated(x1, true) + x2 + x3 | exog(w1 + w2)", {"x1": 2.0}
    plain = "x1 + x2 + x3 | exog(w1 + w2)"
    # Fuller's instruments cannot serve a label or a square, so another column stands in there.
    cases = {
        "`validation`": (checked, plain, {"method": "validation"}),
        "`calibration`": (checked, plain, {"method": "calibration"}),
        "a misclassified label": (
            "label | exog(x1 + x2 + x3 + w2)",
            "x1 | exog(label + x2 + x3 + w2)",
            {"misclassification": rates},
        ),
        "a square": (
            "x1 + I(x1**2) | exog(w1 + w2)",
            "x1 + x2 | exog(w1 + w2)",
            {"error_cov": variance},
        ),
        "an interaction": ("x1 + x1:d | exog(d + w1 + w2)",) * 2 + ({"error_cov": variance},),
        "an estimated reliability": (
            plain,
            plain,
            {"reliability": dict.fromkeys(MISMEASURED, 0.8), "uncertainty": {"x1": 0.02}},
        ),
    }
    for label, (terms, same_columns, options) in cases.items():
        calls = [({"method": "corrected"} | options, terms), ({}, same_columns)]
        with warnings.catch_warnings(action="ignore"):
            fits = [partial(fit, data, formula=f"y ~ {right}", **given) for given, right in calls]
            times = [time for time, _ in in_turns(3, *((each, 3) for each in fits))]
        yield at_most(f"{label}, 1,000,000 rows, against `fuller` on the same columns", *times, 3)


def imports():
    def timed(modules):
        code = f"from time import perf_counter as now; t=now(); import {modules}; print(now() - t)"
        return min(float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(7))

    # As pip does on installing.
    compileall.compile_dir(Path(eivreg.__file__).parent, quiet=1)
    base = "numpy, pandas, patsy, scipy.linalg, scipy.special"
    yield at_most(f"`import eivreg`, against {base}", timed("eivreg"), timed(base), 1.3)


CASES = {
    case.__name__: case
    for case in (
        million,
        small,
        firms,
        simulation,
        weighted,
        wide,
        others,
        lines,
        curves,
        line_draws,
        outliers_and_limits,
        validation,
        glm,
        cox,
        imports,
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; default all")
    parser.add_argument("--threads", type=int, help="BLAS threads, for both sides; default all")
    arguments = parser.parse_args()
    warnings.simplefilter("error", eivreg.EIVWarning)
    describe_machine("linearmodels", "statsmodels", "ivmodels", "odrpack")
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the limit is set)

    with threadpool_limits(arguments.threads):
        rows = (row for name in arguments.cases or CASES for row in CASES[name]())
        print_table(["Case", "eivreg", "Other", "Result", "Target"], rows)
    sys.exit(bool(missed))
