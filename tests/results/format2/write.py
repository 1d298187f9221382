"""Writes files.zip: objects as eivreg 0.2.0 stored them, and what that version said of them.

Run it as `python -m format2.write` from tests/results, with 0.2.0 and the oldest supported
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

import eivreg
from eivreg import EIV

RATES = {"sensitivity": 0.9, "specificity": 0.9}


def make_data():
    data, random = format1.make_data(), np.random.default_rng(1)
    rows = np.arange(len(data))
    kind = random.integers(2, size=len(data))
    return data.assign(
        unit=rows // 6,
        year=2000 + rows % 6,
        truth=data.z.where(rows % 2 == 0),
        kind=kind,
        label=np.where(rows % 10 == 0, 1 - kind, kind),
        level=data.z + 3,
        again=(data.z + 3) * random.normal(1, 0.05, len(data)).round(3),
    )


def figures(result, new):
    """Every number that a result gives, by name."""
    calls = {
        "rsquared_within": lambda: result.rsquared_within,
        "scatter": lambda: result.scatter,
        "scatter_interval": result.scatter_interval,
        "conf_int at 10%": lambda: result.conf_int(0.1),
        "robust_ev": lambda: result.ev_test(robust=True).statistic,
        "checks": lambda: result.checks[["statistic", "pvalue", "passed"]],
    }
    found = format1.figures(result, new)
    for name, call in calls.items():
        with suppress(eivreg.EIVError, AttributeError):
            found[name] = np.asarray(call(), dtype=float).tolist()
    return found


def words(result):
    summary = result.summary()
    return {
        "tables": [[list(row) for row in table.rows] for table in summary.tables],
        "notes": list(summary.notes),
        "advice": result.checks.advice.to_dict(),
    }


def results(data):
    def model(formula, **options):
        return EIV.from_formula(formula, data, **options)

    @eivreg.row_wise
    def halved(values):
        return values / 2

    # Format 1's fits, on labels whose third digit from the end still varies.
    yield from format1.results(data.assign(firm=data.firm + 90))
    plain, line = model("y ~ x | exog(w)"), model("again ~ level")
    yield "hc3", plain.fit("gmm", cov_type="HC3", cov_kwds={"groups": "firm"})
    yield "converged", plain.fit("cumulant", max_order=4, steps="converge")
    yield "partialled", plain.fit(partialled=True)
    yield "lewbel", model("y ~ x | exog(w) + iv(lewbel(w))").fit("2sls")
    yield "uncertain", plain.fit(reliability=0.9, uncertainty=0.02)
    yield "scatter", plain.fit("scatter", error_sd={"x": "sd", "y": 0.3})
    yield "correlated", plain.fit("york", error_sd={"x": "sd", "y": 1}, error_corr=0.3)
    yield "vouched", EIV.from_formula("y ~ x | exog(halved(w))", data).fit()
    yield "passing-bablok", line.fit("passing-bablok")
    yield "sma", line.fit("sma")
    yield "linnet", line.fit("weighted", error_cv={"level": 0.05, "again": 0.05})
    yield "both replicated", model("replicates(y, again) ~ replicates(a, b)").fit("deming")
    yield "square", model("y ~ x + I(x**2) + x:w | exog(w)").fit(error_sd={"x": 0.3})
    yield "rates", model("y ~ label").fit(misclassification=RATES)
    table = pd.crosstab(data.kind, data.label)
    yield "counts", model("y ~ C(label)").fit(misclassification={"label": table})
    checked = model("y ~ validated(x, truth) | exog(w)")
    yield "validation", checked.fit()
    yield "calibration", checked.fit("calibration")
    yield "outside calibration", checked.fit(calibration_data=data[:30])
    yield "validated y", model("validated(a, truth) ~ y").fit("calibration")
    yield "one factor", model("y ~ x | absorb(unit)", weights="sd").fit(error_sd=0.3)
    panel = model("y ~ x | exog(w) + absorb(unit + year)")
    yield "two factors", panel.fit()
    yield "griliches-hausman", panel.fit("griliches-hausman", time="year")
    frame = dd.from_pandas(data, npartitions=2)
    yield "dask effects", EIV.from_formula("y ~ x | absorb(unit)", frame).fit(error_sd=0.3)


def unlocated(code):
    """A stored function names its file, and so the folder that it was written in."""
    constants = [unlocated(c) if isinstance(c, type(code)) else c for c in code.co_consts]
    return code.replace(co_filename="write.py", co_consts=tuple(constants))


def saved(result, **options):
    file = io.BytesIO()
    result.save(file, **options)
    return file.getvalue()


if __name__ == "__main__":
    assert eivreg.__version__ == "0.2.0"
    warnings.simplefilter("ignore")
    archive_path = Path(__file__).with_name("files.zip")
    for function in (results, format1.results, eivreg.row_wise):
        function.__code__, function.__globals__["__file__"] = unlocated(function.__code__), ""
    data, expected, texts = make_data(), {}, {}
    with zipfile.ZipFile(archive_path, "w", zipfile.ZIP_LZMA) as archive:
        for name, result in results(data):
            for folder, removed in (("results", False), ("without rows", True)):
                archive.writestr(
                    key := f"{folder}/{name}", stored := saved(result, remove_data=removed)
                )
                loaded = pickle.loads(stored)
                expected[key] = {"figures": figures(loaded, data.head(9)), "words": words(loaded)}
        file = io.BytesIO()
        joblib.dump(EIV.from_formula("y ~ x | exog(w)", data).fit("ols"), file)
        archive.writestr("joblib", file.getvalue())
        for name, each in format1.others(data):
            archive.writestr(f"others/{name}", pickle.dumps(each))
            texts[name] = str(
                each.summary_frame().to_numpy().round(6) if name == "prediction" else each
            )
        archive.writestr("expected.json", json.dumps({"results": expected, "others": texts}))
