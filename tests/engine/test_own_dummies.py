import numpy as np
import pandas as pd
import pytest
from support import close, fit, make_data, quiet

pytestmark = quiet
DATA = make_data(240).assign(firm=np.arange(240) // 8, t=np.arange(240) % 8)
METHODS = [
    {"method": "ols"},
    {"method": "corrected", "error_sd": {"x1": "sd1"}},
    {"method": "corrected", "reliability": {"x1": 0.9}},
    {"method": "fuller", "weights": None},
    {"method": "gmm", "partialled": False},
]


@pytest.mark.parametrize("options", METHODS)
@pytest.mark.parametrize("terms", ["C(firm) + w", "C(firm, Sum) + C(firm):t + w"])
def test_a_drawn_cluster_gets_dummies_of_its_own(options, terms):
    options, keywords = {"weights": "weight", **options}, {"groups": "firm", "reps": 2, "seed": 1}
    formula = f"y ~ x1 | exog({terms})"
    result = fit(DATA, formula=formula, cov_type="bootstrap", cov_kwds=keywords, **options)
    drawn = np.random.default_rng(1).integers(30, size=30)
    draw = pd.concat([DATA[DATA.firm == old].assign(firm=new) for new, old in enumerate(drawn)])
    expected = fit(
        draw, formula=formula, cov_type="cluster", cov_kwds={"groups": "firm"}, **options
    )
    close(result.resampled_params.iloc[0][["x1", "w"]], expected.params, 1e-7)


@pytest.mark.parametrize("terms", ["C(firm) + w", "I(firm == 3) + w"])
def test_the_jackknife_is_hc3_for_ols(terms):
    options = {
        "method": "ols",
        "formula": f"y ~ x1 | exog({terms})",
        "cov_kwds": {"groups": "firm"},
    }
    left_out, linear = (fit(DATA, cov_type=kind, **options) for kind in ("jackknife", "HC3"))
    changes = left_out.resampled_params - left_out.params
    close(changes.T @ changes, linear.cov_params(), 1e-6, 1e-12)


@pytest.mark.parametrize("method", ["gmm", "cue"])
def test_clustered_gmm_is_gmm_on_the_demeaned_data(method):
    options = {
        "method": method,
        "cov_type": "cluster",
        "cov_kwds": {"groups": "firm", "use_correction": False},
    }
    numbers = DATA[["y", "x1", "z1", "z3"]]
    demeaned = (numbers - numbers.groupby(DATA.firm).transform("mean")).assign(firm=DATA.firm)
    result = fit(DATA, formula="y ~ x1 | exog(C(firm)) + iv(z1 + z3)", **options)
    expected = fit(demeaned, formula="y ~ x1 - 1 | iv(z1 + z3)", **options)
    close(
        [result.params["x1"], result.bse["x1"]], [expected.params["x1"], expected.bse["x1"]], 1e-6
    )
