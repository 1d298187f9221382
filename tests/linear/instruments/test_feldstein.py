import pytest
from support import SINGLE, close, make_data

from eivreg import EIV


@pytest.mark.parametrize("cov_type", ["robust", "nonrobust"])
def test_feldsteins_weight(cov_type):
    model = EIV.from_formula(SINGLE, make_data(400))
    ols, iv, result = (model.fit(m, cov_type=cov_type) for m in ("ols", "2sls", "feldstein"))
    extra = iv.bse["x1"] ** 2 - ols.bse["x1"] ** 2
    weight = extra / (extra + (iv.params["x1"] - ols.params["x1"]) ** 2)
    assert 0 < weight < 1
    close(result.ols_weight, weight)
    close(result.params, weight * ols.params + (1 - weight) * iv.params)
    assert f"{weight:.4f}" in str(result.summary())
    assert "not normal" in str(result.summary())
