"""Writes files.zip: objects as eivreg 0.3.0 stored them, and what that version said of them.

Run it as `python -m format3.write` from tests/results, with 0.3.0 and the oldest supported
libraries, whose pickles the newer ones read too.
"""

import io
import json
import pickle
import warnings
import zipfile
from contextlib import suppress
from pathlib import Path

import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
from format1 import write as format1
from format2 import write as format2
from format2.write import RATES, saved, unlocated, words

import eivreg
from eivreg import EIV, GLM, Curve, PHReg

START = {"top": 10, "rate": 0.5}


def make_data():
    """Format 2's columns, with limits, a binary and a count outcome, times and a curve."""
    data, random = format2.make_data(), np.random.default_rng(2)
    nobs, true = len(data), data.z
    dose = np.linspace(0.2, 5, nobs)
    return data.assign(
        is_low=data.y < 1.5,
        limited=data.y.clip(lower=1.5),
        sick=1 * (random.logistic(size=nobs) < 0.5 * true - 1),
        answer=lambda data: data.sick.map({0: "no", 1: "yes"}),
        sure=lambda data: data.sick.where(data.index % 2 == 0),
        count=random.poisson(np.exp(0.5 + 0.2 * true)),
        years=random.uniform(1, 3, nobs),
        time=1 + np.ceil(20 * random.exponential(np.exp(-0.2 * true))) / 4,
        died=1 * (random.random(nobs) < 0.8),
        entry=random.uniform(0, 1, nobs),
        site=np.where(data.index % 3, "north", "south"),
        dose=dose + 0.1 * random.normal(size=nobs),
        signal=10 * np.exp(-0.5 * dose) + 0.3 * random.normal(size=nobs),
    ).round(3)


def figures(result, new):
    """Every number that a result of any model gives, by name."""
    calls = {
        **{
            name: lambda name=name: getattr(result, name)
            for name in (*format1.MEMBERS, "rsquared_within", "scatter", "outliers")
        },
        "cov_params": result.cov_params,
        "conf_int": result.conf_int,
        "checks": lambda: result.checks[["statistic", "pvalue", "passed"]],
        "true_values": lambda: result.true_values(),
        "predict": lambda: result.predict(new),
        "get_prediction": lambda: result.get_prediction(new).summary_frame(),
        "inverse_predict": lambda: result.inverse_predict([3.0, 4.0]),
        "agreement": lambda: result.agreement(),
        "absorbed_effects": lambda: pd.concat(result.absorbed_effects),
        "ratios": lambda: result.ratios(),
        "get_margeff": lambda: result.get_margeff().summary_frame(),
        "predict_survival": lambda: result.predict_survival(new, [2, 4]),
    }
    if isinstance(result, eivreg.GLMResults):
        calls["observed"] = lambda: result.predict(new, regressors="observed")
    found = format2.figures(result, new) if isinstance(result, eivreg.EIVResults) else {}
    for name, call in calls.items():
        with suppress(eivreg.EIVError, AttributeError):
            found[name] = np.asarray(call(), dtype=float).tolist()
    return found


def results(data):
    def glm(formula, family="logit", frame=data, **options):
        return GLM.from_formula(formula, frame, family, **options)

    def cox(formula, **options):
        return PHReg.from_formula(formula, data, "died", **options)

    def decay(x, rate):
        return np.exp(-rate * x)

    yield from format2.results(data)
    bars = {"x": 0.3, "limited": 0.3}
    line = EIV.from_formula("limited ~ x", data)
    yield "censored", line.fit(error_sd=bars, upper_limits={"limited": "is_low"})
    yield "resistant", line.fit("resistant", error_sd=bars)
    yield "label y", EIV.from_formula("sick ~ 1", data).fit(misclassification=RATES)
    validated = EIV.from_formula("y ~ validated(x, truth)", data)
    yield "probabilities", validated.fit(validation_prob=0.5)

    logit = glm("sick ~ x | exog(w)")
    yield "logit naive", logit.fit("naive", cov_type="nonrobust")
    yield "logit corrected", logit.fit(error_sd=0.3, uncertainty=0.02)
    yield "logit calibration", logit.fit("calibration", reliability=0.9)
    settings = {"reps": 10, "seed": 0}
    yield "logit bootstrap", logit.fit(error_sd=0.3, cov_type="bootstrap", cov_kwds=settings)
    yield "logit text", glm("answer ~ replicates(a, b)", weights="sd").fit()
    yield "logit label", glm("sick ~ label").fit(misclassification=RATES)
    yield "logit validation", glm("sick ~ validated(x, truth)").fit()
    yield "logit validated y", glm("validated(sick, sure) ~ z").fit()
    yield "probit simex", glm("sick ~ x", "probit", offset=data.sd / 2).fit(error_sd=0.3)
    yield "probit calibration", glm("sick ~ validated(x, truth)", "probit").fit("calibration")
    poisson = glm("count ~ x | exog(g)", "poisson", exposure="years")
    yield "poisson tilted", poisson.fit(error_sd="sd", tilted=True)
    yield "poisson calibration", poisson.fit("calibration", error_sd=0.3)
    yield "poisson absorbed", glm("count ~ x | absorb(unit)", "poisson").fit(error_sd=0.3)
    partitioned = glm("sick ~ x", frame=dd.from_pandas(data, npartitions=2))
    yield "logit on partitions", partitioned.fit(error_sd=0.3)

    yield "cox naive", cox("time ~ x | exog(w)", ties="breslow").fit("naive")
    yield "cox corrected", cox("time ~ x", entry="entry", strata="site").fit(error_sd=0.3)
    yield "cox small strata", cox("time ~ replicates(a, b)", strata="unit").fit()
    yield "cox calibration", cox("time ~ validated(x, truth)").fit("calibration")
    yield "cox validation", cox("time ~ validated(x, truth)", weights="sd").fit()

    bars = {"dose": 0.1, "signal": 0.3}
    curve = Curve.from_formula("signal ~ top * np.exp(-rate * dose)", data, START)
    yield "curve corrected", curve.fit(error_sd={"dose": 0.1})
    yield "curve odr", curve.fit("odr", error_sd=bars, absolute_errors=True)
    own = Curve.from_formula("signal ~ top * decay(dose, rate)", data, START)
    yield "curve function", own.fit(error_sd=bars)


def others(data):
    """Everything else that a user can pickle."""
    yield from format1.others(data)
    logit = GLM.from_formula("sick ~ x | exog(w)", data)
    curve = Curve.from_formula("signal ~ top * np.exp(-rate * dose)", data, START)
    yield "glm", logit
    yield "phreg", PHReg.from_formula("time ~ x", data, "died", strata="site")
    yield "curve", curve
    yield "glm prediction", logit.fit(error_sd=0.3).get_prediction(data.head(3))
    yield "curve prediction", curve.fit(error_sd=0.1).get_prediction(data.head(3))
    yield "marginal effects", logit.fit(error_sd=0.3).get_margeff()
    yield "functions", [eivreg.compare, eivreg.simulate, eivreg.row_wise, eivreg.ols_bias]
    yield "warning", eivreg.EIVWarning("A result should not be taken at face value.")
    for name, call in mistakes(data).items():
        try:
            call()
        except eivreg.EIVError as error:
            # Without its traceback, which Dask makes part of the pickle.
            yield name, type(error)(*error.args)


def mistakes(data):
    """A call that raises each kind of error."""
    model = EIV.from_formula("y ~ x", data)
    return {
        "error": lambda: EIV.from_formula("y ~ x", data.head(2)).fit("ols"),
        "specification error": lambda: model.fit("unknown"),
        "infeasible error": lambda: model.fit(error_sd=50),
        "not available error": lambda: model.fit("ols").mswd,
    }


def shown(each):
    if isinstance(each, eivreg.Prediction):
        return str(each.summary_frame().to_numpy().round(6))
    if isinstance(each, Exception):
        return f"{type(each).__name__}: {each}"
    return str([function.__name__ for function in each] if isinstance(each, list) else each)


if __name__ == "__main__":
    assert eivreg.__version__ == "0.3.0"
    warnings.simplefilter("ignore")
    archive_path = Path(__file__).with_name("files.zip")
    for function in (results, format2.results, format1.results, eivreg.row_wise):
        function.__code__, function.__globals__["__file__"] = unlocated(function.__code__), ""
    data, expected, texts = make_data(), {}, {}
    with zipfile.ZipFile(archive_path, "w", zipfile.ZIP_LZMA) as archive:
        for name, result in results(data):
            for folder, removed in (("results", False), ("without rows", True)):
                stored = saved(result, remove_data=removed)
                archive.writestr(key := f"{folder}/{name}", stored)
                loaded = pickle.loads(stored)
                expected[key] = {"figures": figures(loaded, data.head(9)), "words": words(loaded)}
        file = io.BytesIO()
        joblib.dump(GLM.from_formula("sick ~ x | exog(w)", data).fit("naive"), file)
        archive.writestr("joblib", file.getvalue())
        for name, each in others(data):
            archive.writestr(f"others/{name}", pickle.dumps(each))
            texts[name] = shown(each)
        archive.writestr("expected.json", json.dumps({"results": expected, "others": texts}))
