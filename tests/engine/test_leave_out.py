import numpy as np
import pytest
import statsmodels.formula.api as smf
from support import FITS, close, fit, make_data, quiet, same_fit, slow

from eivreg._engine.inference import leave_out

SMOOTH = {n: o for n, o in FITS.items() if o["method"] not in ("wald", "bartlett", "pretest")}


@pytest.mark.parametrize("weights", [None, "weight"])
def test_ols_is_statsmodels(data, weights):
    theirs = smf.wls("y ~ x1 + x2 + w", data, weights=data.weight if weights else 1.0)
    same_fit(fit(data, "ols", weights=weights, cov_type="HC3"), theirs.fit(cov_type="HC3"))


def changes(data, units, **options):
    whole = fit(data, **options).params
    return np.array([fit(data[units != unit], **options).params - whole for unit in set(units)])


def test_clustered_ols_is_the_effect_of_leaving_out_each_cluster(data):
    result = fit(data, "ols", weights="weight", cov_type="HC3", cov_kwds={"groups": "year"})
    found = changes(data, data.year, method="ols", weights="weight")
    close(result.cov_params(), found.T @ found)
    # The clusters differ in size, so they count as fewer than their 40.
    assert 30 < result.t_test("x1").df < 39


@quiet
@pytest.mark.parametrize("options", SMOOTH.values(), ids=SMOOTH)
def test_every_smooth_method_is_near_its_jackknife(options):
    data, keywords = make_data(600), {"groups": "year"}
    is_adjustable = options["method"] in ("fuller", "liml", "2sls")
    result = fit(data, cov_type="HC3", cov_kwds={**keywords, "adjusted": is_adjustable}, **options)
    close(result.bse, fit(data, cov_type="jackknife", cov_kwds=keywords, **options).bse, 0.2)
    alone = fit(data, cov_type="HC3", cov_kwds={"groups": data.index}, **options)
    close(alone.bse, fit(data, cov_type="HC3", **options).bse, 0.02)


@quiet
@pytest.mark.parametrize("method", ["gmm", "cumulant"])
def test_the_farthest_rows_are_really_left_out(method):
    data, options = make_data(leave_out.REFITTED), {"formula": "y ~ x1", "method": method}
    found = changes(data, data.index, cov_type="robust", **options)[:, 1]
    close(fit(data, cov_type="HC3", **options).bse["x1"], np.sqrt(found @ found), 1e-6)


def test_a_row_with_a_dummy_of_its_own_adds_nothing(data):
    result = fit(data, "ols", "y ~ x1 | exog(I(w == w.max()))", cov_type="HC3")
    close(
        result.bse["x1"],
        fit(data[data.w < data.w.max()], "ols", "y ~ x1", cov_type="HC3").bse["x1"],
    )


@slow
@quiet
def test_high_order_cumulants_cover_on_a_lognormal_regressor():
    random, hits = np.random.default_rng(0), []
    for _ in range(120):
        true = random.lognormal(size=1000) / 2.16
        result = fit({"x": random.normal(true, 0.6), "y": random.normal(true)}, "cumulant", "y ~ x")
        hits.append(result.t_test("x = 1").pvalue > 0.05)
    assert result.cov_type == "HC3"
    assert np.mean(hits) > 0.88
