"""Curves against NIST's certified values, ODRPACK's guide, and an example of ISO 6143."""

import json
import os
import re
from pathlib import Path

import pytest
from support import close, quiet

from eivreg import Curve

NIST = (
    "bennett5 boxbod chwirut2 danwood eckerle4 lanczos3 mgh09 mgh10 mgh17 misra1a misra1b misra1c "
    "misra1d rat42 rat43 thurber"
)


@quiet
@pytest.mark.parametrize("name", NIST.split())
def test_nist_from_both_starts(reference, name):
    data = reference(f"nist_nonlinear/{name}", comment="#")
    path = Path(os.environ["EIVREG_REFERENCE_DATA"], f"nist_nonlinear/{name}.csv")
    formula, *lists = path.read_text().splitlines()[0].partition("y = ")[2].split(";")
    formula = re.sub(r"b\[(\d)\]", r"b\1", formula).replace("exp", "np.exp")
    *starts, params, stderrs = (json.loads(each[each.index("[") :]) for each in lists)
    for start in starts:
        model = Curve.from_formula(
            f"y ~ {formula}", data, {f"b{j}": b for j, b in enumerate(start)}
        )
        result = model.fit("odr", error_sd={"x": 0, "y": 1})
        close([result.params, result.bse], [params, stderrs], 1e-6)


@quiet
def test_odrpacks_first_example(reference):
    formula, start = "y ~ a + b * (np.exp(c * x) - 1)**2", {"a": 1500, "b": -50, "c": -0.1}
    model = Curve.from_formula(formula, reference("odrpack_example1"), start)
    result = model.fit("odr", error_sd={"x": "sx", "y": "sy"})
    close(result.params, [1264.65481, -54.0183868, -0.0878498518], 2e-8)
    close(result.bse, [1.03492723, 1.58399671, 0.00633221904], 1e-7)
    close(result.mswd * result.df_resid, 21.4455017, 1e-8)
    # The MSWD of 2.4 gives the default a scatter, which moves it by under half a standard error.
    errors, corrected = {"x": "sx", "y": "sy"}, model.fit(error_sd={"x": "sx", "y": "sy"})
    close((corrected.params - result.params) / result.bse, 0, 0, 0.5)
    # Bars that are wide enough leave no scatter, and the correction alone.
    wider = {name: 1.55 * reference("odrpack_example1")[bar] for name, bar in errors.items()}
    close(model.fit(error_sd=wider).params, [1264.65, -54.01, -0.0878], 1e-3)


@quiet
def test_iso_6143(reference):
    start = {"a": -10, "b": 10, "c": 1e-4}
    model = Curve.from_formula("x ~ a + b * np.exp(c * y)", reference("iso6143_example3"), start)
    result = model.fit("odr", error_sd={"x": "ux", "y": "uy"}, absolute_errors=True)
    close(result.params, [-47.9624458, 47.9681057, 2.12832840e-5], 1e-7)
    close(result.bse, [3.18158655, 3.17047269, 1.27387848e-6], 1e-7)
