"""The lines' quick resampling gives the draws that whole fits give."""

import numpy as np
import pytest
from line_designs import BARS, line, points
from support import close, quiet

from eivreg import EIV
from eivreg._engine.inference.resampling import Resampler

DATA = points(np.random.default_rng(0), 30).assign(group=np.arange(30) // 2)
CASES = {
    "Passing-Bablok": (DATA, {"method": "passing-bablok"}),
    "rounded": (DATA.round(0), {"method": "passing-bablok"}),
    "falling": (DATA.eval("y = -y").round(1), {"method": "passing-bablok", "equivariant": True}),
    "flat": (DATA.eval("y = sy").round(2), {"method": "passing-bablok"}),
    "York": (DATA, {"method": "york", **BARS, "error_corr": 0.5}),
    "Deming": (DATA, {"method": "deming", "error_sd": {"x": 1, "y": 2}}),
    "several minima": (
        DATA.eval("y = sin(9 * x)").eval("sx = sx**4 * 400"),
        {"method": "york", **BARS},
    ),
}


@quiet
@pytest.mark.parametrize("groups", [None, "group"])
@pytest.mark.parametrize("name", CASES)
def test_the_draws_are_those_of_whole_fits(monkeypatch, name, groups):
    data, options = CASES[name]
    model = EIV.from_formula("y ~ x", data, weights="sy") if name == "Deming" else line(data)

    def draws():
        settings = {"reps": 20, "seed": 0, "groups": groups}
        return model.fit(cov_type="bootstrap", cov_kwds=settings, **options).resampled_params

    quick = draws()
    monkeypatch.setattr(Resampler, "using", lambda self, _: self)
    close(quick, draws(), 1e-8, 1e-10)
