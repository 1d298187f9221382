import numpy as np
from support import fit, refused, same_fit

from eivreg import EIV


def test_a_nan_inside_center_drops_only_its_row(data):
    data.loc[3, "w"], data.loc[9, "y"] = np.nan, np.nan
    formula = "y ~ x1 + x2 | exog(center(w))"
    same_fit(fit(data, formula=formula), fit(data.dropna(), formula=formula))


def test_a_nan_made_by_a_log_is_dropped_and_counted(data):
    formula, negative = "y ~ x1 + x2 | exog(np.log(z1))", (data.z1 < 0).sum()
    result = fit(data, formula=formula)
    same_fit(result, fit(data[data.z1 > 0], formula=formula))
    assert f"np.log(z1) ({negative})" in str(result.summary())
    assert ["Rows dropped:", str(negative)] in [row[:2] for row in result.summary().tables[0].rows]


def test_a_comparison_does_not_turn_a_missing_value_into_false(data):
    data.loc[3, "w"] = np.nan
    assert EIV.from_formula("y ~ x1 | exog(I(w > 0))", data).nobs == len(data) - 1


def test_one_mask_covers_every_input(data):
    for row, name in enumerate(["y", "x1", "w", "z1", "weight", "sd1"]):
        data.loc[row, name] = np.nan
    data.loc[0, "firm"], data.loc[9, "t1"] = np.nan, np.nan
    options = {"error_sd": {"x1": "sd1"}, "cov_type": "cluster", "cov_kwds": {"groups": "firm"}}
    arguments = ("corrected", "y ~ x1 | exog(w) + iv(z1)", "weight")
    same_fit(fit(data, *arguments, **options), fit(data.iloc[6:], *arguments, **options))


def test_missing_raise_names_the_columns(data):
    data.loc[:2, "x1"], data.loc[5, "w"] = np.nan, np.nan
    with refused(r"x1 \(3\), w \(1\).*missing='drop'"):
        EIV.from_formula("y ~ x1 | exog(w)", data, missing="raise")
