import numpy as np  # noqa: F401  (statsmodels looks for it here)
from support import fit

import eivreg
from eivreg.replicate import _growth


def test_the_summary_says_what_was_fitted():
    data = eivreg.datasets.mrw().query("oil == 'no'")
    data = data.assign(invest=data.invest.mask(data.number == 1))
    result = fit(data, formula=_growth.PANELS["B"])
    text = str(result.summary())
    flat = " ".join(text.split())
    for expected in (
        "Method: Fuller IV",
        "No. Observations: 97",
        "Rows dropped: 1",
        "Dropped for: invest (1)",
        "Mismeasured: np.log(popgrowth / 100 + 0.05) Error-free: np.log(invest / 100), np",
        "Instruments: reduced (z1, z4)",
        f"EV test F(1, 92) {result.ev_test().statistic:.3f} {result.ev_test().pvalue:.4f}",
        f"Identification test chi2(2) {result.identification_test().statistic:.3f}",
        f"(J) chi2(1) {result.overid_test().statistic:.3f}",
        "symmetric measurement errors",
    ):
        assert expected in flat
    rows = [line for line in text.splitlines() if line.startswith(tuple(result.params.index))]
    assert len(rows) == 4
    for row, (name, value) in zip(rows, result.params.items(), strict=True):
        assert row.removeprefix(name).split()[0] == f"{value:.4f}"
    assert len({row.rindex(".") for row in rows}) == 1


def test_tiny_coefficients_are_not_shown_as_zero(data):
    result = fit(data.assign(x1=data.x1 * 1e9))
    assert f"{result.params['x1']:.3e}" in str(result.summary())
