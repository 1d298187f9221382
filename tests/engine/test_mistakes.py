"""Mistakes in a call, replicates that are none, and the one warning of several failed checks."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from support import close, quiet, refused

from eivreg import EIV, GLM, EIVWarning

SCALE = "scale of the replicates"


def readings(nobs=600, seed=0):
    random = np.random.default_rng(seed)
    true, label = random.gamma(2, 0.7, nobs), random.integers(2, size=nobs)
    a, b, c, z = random.normal(true, 0.6, (4, nobs))
    coded = label ^ (random.random((2, nobs)) < 0.1)
    columns = {"a": a, "b": b, "c": c, "z": z, "first": coded[0], "second": coded[1]}
    y = random.normal(true + label)
    return pd.DataFrame({"y": y, "ill": 1 * (y > 2), "firm": np.arange(nobs) // 6, **columns})


DATA = readings()


@pytest.mark.parametrize(
    "errors", [{"reliability": 0.9}, {"error_sd": 0.1}, {"error_cov": {("first", "first"): 0.01}}]
)
def test_any_error_size_for_a_label_warns(errors):
    for model in EIV.from_formula("y ~ first", DATA), GLM.from_formula("ill ~ first", DATA):
        with pytest.warns(EIVWarning, match="only two values.*misclassification="):
            model.fit(**errors)


def test_a_label_in_an_interaction_warns_and_one_stated_to_be_exact_does_not():
    with pytest.warns(EIVWarning, match="'first' takes only two values"):
        EIV.from_formula("y ~ first + first:z | exog(z)", DATA).fit(error_sd={"first": 0.1})
    result = EIV.from_formula("y ~ a + first", DATA).fit(error_sd={"a": 0.6, "first": 0})
    assert result.checks.passed.all()


def test_a_mistake_explains_a_fit_that_fails():
    with refused("only two values.*misclassification="):
        EIV.from_formula("y ~ first", DATA).fit(error_sd=0.6)


def test_a_reversed_item_is_named():
    with refused("column 1 is negatively correlated.*recode"):
        EIV.from_formula("y ~ replicates(I(5 - a), b, c)", DATA).fit()


def test_hac_in_a_panel_warns_in_any_order_of_the_rows():
    for frame in DATA, DATA.sample(frac=1, random_state=0):
        with pytest.warns(EIVWarning, match="one time series.*cov_type='cluster'"):
            EIV.from_formula("y ~ a | absorb(firm)", frame).fit("ols", cov_type="HAC")


@pytest.mark.parametrize(
    ("term", "said"),
    [
        ("replicates(a, I(2.2 * b))", "different units.*far noisier"),
        ("replicates(a, b, I(3 * c))", r"ratios 0\.3\d?, 0\.3\d?, 1 "),
        ("replicates(first, second)", "only two values"),
        ("replicates(first, I(second + 1))", "only two values"),
        ("replicates(a, I(1.8 * b))", "different units"),
    ],
)
def test_columns_that_are_not_replicates(term, said):
    noisy = DATA.assign(y=DATA.y + np.random.default_rng(1).normal(0, 9, len(DATA)))
    for frame in noisy, dd.from_pandas(noisy, 3):
        with pytest.warns(EIVWarning, match=said):
            EIV.from_formula(f"y ~ {term}", frame).fit()


def test_y_tells_a_noisier_reading_from_another_unit():
    data = readings(3000)
    data["b"] += np.random.default_rng(1).normal(0, 1.8, 3000)
    checks = EIV.from_formula("y ~ replicates(a, b)", data).fit().checks
    assert checks.pvalue[SCALE] < 1e-20
    assert checks.passed[SCALE]


def test_other_units_are_found_although_hardly_a_row_is_complete():
    data = DATA.assign(b=2.2 * DATA.b, c=DATA.c.where(DATA.index < 8))
    with pytest.warns(EIVWarning, match="columns 1, 2 seem to be in different units"):
        EIV.from_formula("y ~ replicates(a, b, c)", data).fit()


def test_the_test_of_two_columns_is_pitman_and_morgans_in_any_units():
    a, b = (DATA[name] - DATA[name].mean() for name in "ab")
    gaps = a * a - b * b
    for unit, origin in (1, 0), (1e-7, 0), (1e5, 1e9):
        frame = DATA.assign(a=DATA.a * unit + origin, b=DATA.b * unit + origin)
        checks = EIV.from_formula("y ~ replicates(a, b)", frame).fit().checks
        close(checks.statistic[SCALE], gaps.sum() ** 2 / (gaps @ gaps), 0.02)


@quiet
def test_sound_replicates_of_unequal_precision_and_with_gaps_raise_no_alarm():
    for seed in range(40):
        data, random = readings(80, seed), np.random.default_rng(seed)
        data["c"] = (data.c + random.normal(7, 0.8, 80)).where(random.random(80) < 0.7)
        assert EIV.from_formula("y ~ replicates(a, b, c)", data).fit().checks.passed[SCALE]


@quiet
@pytest.mark.parametrize(
    ("terms", "arguments", "method"),
    [
        ("replicates(a, b)", {}, "corrected"),
        ("replicates(a, b)", {"ddof": 1}, "corrected"),
        ("replicates(a, b) + I(replicates(a, b)**2)", {}, "corrected"),
        ("replicates(a, b)", {"instruments": "geary"}, "fuller"),
        ("replicates(a, b)", {"cov_kwds": {"adjusted": True}}, "fuller"),
        ("replicates(a, b)", {"cov_type": "nonrobust"}, "fuller"),
        ("replicates(a, b) | iv(z)", {}, "fuller"),
        ("replicates(a, b) + z", {}, "fuller"),
    ],
)
def test_replicates_imply_corrected_unless_the_call_asks_for_more(terms, arguments, method):
    assert EIV.from_formula(f"y ~ {terms}", DATA).fit(**arguments).method == method


def test_several_failed_checks_give_one_warning_with_one_step():
    data = DATA.head(60).assign(weight=np.where(np.arange(60) < 2, 200.0, 1))
    with pytest.warns(EIVWarning) as caught:
        result = EIV.from_formula("y ~ first", data, weights="weight").fit(error_sd=0.05)
    (warning,) = (str(each.message) for each in caught)
    assert warning.startswith("2 checks failed (reliability of a 0/1 regressor, influential rows)")
    assert "as wide" in warning
    assert warning.endswith("misclassification=, or use validated().")
    assert "HC3" not in warning
    assert "HC3" in result.checks.advice["influential rows"]


def test_the_refusal_of_rare_levels_beside_validated_offers_absorb():
    is_validated = DATA.index % 3 == 1
    data = DATA.assign(true=DATA.b.where(is_validated), site=DATA.firm % 5)
    data.loc[[0, 3], "site"] = 9
    with refused(r"can go in absorb\(\)"):
        EIV.from_formula("y ~ validated(a, true) | exog(C(site))", data).fit()
    assert EIV.from_formula("y ~ validated(a, true) | absorb(site)", data).fit().nobs == len(data)
