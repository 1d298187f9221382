"""Results on data of every dtype and index, to be written by one pandas and read by another.

    python awkward.py write files.zip
    python awkward.py read files.zip

It needs nothing but eivreg, of this or an earlier version.
"""

import datetime
import importlib.util
import io
import json
import sys
import warnings
import zipfile
from decimal import Decimal

import numpy as np
import pandas as pd

from eivreg import EIV, EIVResults

ROWS = 48


def labels():
    """Three levels of each kind."""
    days = pd.date_range("2021-03-27", periods=3)
    found = {
        "text": ["a", "b", "c"],
        "string": pd.array(["a", "b", "c"], "string"),
        "whole": pd.array([1, 2, 10**18], "Int64"),
        "mixed": np.array([7, "a", 7.5], object),
        "decimal": [Decimal(1), Decimal("1.5"), Decimal(2)],
        "date": days.date,
        "naive": days,
        "zoned": days.tz_localize("Europe/London"),
        "utc": days.tz_localize("UTC"),
        "offset": days.tz_localize(datetime.timezone(datetime.timedelta(hours=-3))),
        "duration": days - days[0],
        "day": days.to_period("D"),
        "quarter": pd.period_range("2020", periods=3, freq="Q"),
        "interval": pd.interval_range(-2, 1),
        "bin": pd.cut([-5, 0, 5], [-9, -1, 1, 9]),
        "spell": pd.IntervalIndex.from_arrays(days, days + pd.Timedelta(days=1)),
        "zoned category": pd.Categorical(days.tz_localize("Asia/Tokyo")),
    }
    if importlib.util.find_spec("pyarrow"):
        arrow = {"text": "string[pyarrow]", "naive": "timestamp[ns][pyarrow]"}
        found |= {
            f"arrow {name}": pd.Series(found[name], dtype=kind) for name, kind in arrow.items()
        }
        found["arrow number"] = pd.Series([0.5, 1, 2], dtype="double[pyarrow]")
    return {name: pd.Series(values) for name, values in found.items()}


def indexes():
    hours = pd.date_range("2021-10-30", periods=ROWS, freq="h", tz="Europe/London")
    return {
        "range": pd.RangeIndex(5, 5 + ROWS),
        "text": pd.Index([f"row {i}" for i in range(ROWS)], name="id"),
        "hours": hours,
        "days": pd.date_range("2021", periods=ROWS),
        "months": pd.period_range("2020", periods=ROWS, freq="M"),
        "intervals": pd.interval_range(0, ROWS),
        "repeated": pd.Index(np.arange(ROWS) // 2),
        "two levels": pd.MultiIndex.from_arrays([np.arange(ROWS) % 4, hours]),
    }


def frame(label, index, seed=0):
    random = np.random.default_rng(seed)
    true = random.chisquare(1, ROWS)
    data = pd.DataFrame({"y": random.normal(true, 0.5), "x": random.normal(true, 0.2)})
    data["g"] = labels()[label].take(np.arange(ROWS) % 3).array
    data.loc[4, "y"] = np.nan
    return data.set_axis(indexes()[index])


def cases():
    yield from ((label, "range", "exog(C(g))") for label in labels())
    yield from ((label, "range", "absorb(g)") for label in ("zoned", "quarter", "whole"))
    yield from (("text", index, "exog(g)") for index in indexes())


def figures(result):
    return [*result.params, *result.bse, *result.resid], list(map(str, result.resid.index))


def write(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_LZMA) as archive:
        expected = []
        for label, index, rest in cases():
            # 0.2.0 could not take these bins on pandas 2.
            if label == "bin" and sys.modules["eivreg"].__version__ == "0.2.0":
                continue
            model = EIV.from_formula(f"y ~ x | {rest}", frame(label, index))
            result = model.fit(error_sd=0.2, cov_type="robust")
            for remove_data in False, True:
                result.save(file := io.BytesIO(), remove_data=remove_data)
                archive.writestr(f"{len(expected)} {remove_data}", file.getvalue())
            expected.append([label, index, *figures(result), list(result.fittedvalues)])
        archive.writestr("expected.json", json.dumps(expected))


def read(path):
    with zipfile.ZipFile(path) as archive:
        expected = json.loads(archive.read("expected.json"))
        for number, (label, index, numbers, rows, fitted) in enumerate(expected):
            whole, bare = (
                EIVResults.load(io.BytesIO(archive.read(f"{number} {each}")))
                for each in (False, True)
            )
            np.testing.assert_allclose(figures(whole)[0], numbers, 1e-9, err_msg=label)
            assert figures(whole)[1] == rows, index
            again = whole.model.fit(error_sd=0.2, cov_type="robust")
            np.testing.assert_allclose(figures(again)[0], numbers, 1e-9, err_msg=label)
            for result in (whole, bare) if label in labels() else ():
                predicted = result.predict(frame(label, index).dropna())
                np.testing.assert_allclose(predicted, fitted, 1e-9, err_msg=label)
    return len(expected)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1] == "write":
        write(sys.argv[2])
    else:
        print(f"pandas {pd.__version__} reads {read(sys.argv[2])} results")
