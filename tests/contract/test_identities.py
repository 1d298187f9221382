"""What must hold for every method, whatever the data."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import FITS, FORMULA, close, every_fit, fit, make_data, quiet, same_fit

from eivreg import EIV
from eivreg._data.rows import blocks
from eivreg._linear.family import LINEAR

DATA = make_data()
METHODS = {method.name: method for method in LINEAR.methods if not method.reported_as}

# These need other data or formulas, and their own files test the same identities.
OWN_DESIGN = {
    "griliches-hausman",
    "passing-bablok",
    "sma",
    "validation",
    "calibration",
    "resistant",
    "censored",
}


def rescaled(options, data, factors):
    """The same data and errors in other units."""
    data = data.assign(**{name: data[name] * factor for name, factor in factors.items()})
    data, options = data.assign(sd1=data.sd1 * abs(factors["x1"])), dict(options)
    for key, power in (("error_cov", 2), ("error_sd", 1)):
        if key in options:
            options[key] = {
                name: value if isinstance(value, str) else value * abs(factors[name]) ** power
                for name, value in options[key].items()
            }
    return options, data


units = st.sampled_from([1e-8, 1e-3, -1.0, 7.0, 1e8])


# The others depend on the number of rows, or square the weights in a weight matrix.
COUNTING = ["ols", "liml", "2sls", "corrected", "weighted", "wald", "bartlett", "rank"]


def test_every_method_is_among_the_fits_that_the_tests_share():
    assert {options["method"] for options in FITS.values()} | OWN_DESIGN == set(METHODS)


@every_fit
@given(x1=units, x2=units, w=units, y=units)
def test_units_do_not_matter(options, x1, x2, w, y):
    changed, data = rescaled(options, DATA, {"x1": x1, "x2": x2, "w": w, "y": y})
    base, result, back = fit(DATA, **options), fit(data, **changed), np.array([1, x1, x2, w]) / y
    close(result.params * back, base.params, 1e-7)
    close(result.bse * np.abs(back), base.bse, 1e-7)


@every_fit
@pytest.mark.parametrize("name", ["x1", "w", "y"])
def test_a_shift_of_1e8_leaves_the_slopes(options, name):
    base, result = fit(DATA, **options), fit(DATA.assign(**{name: DATA[name] + 1e8}), **options)
    close(result.params[1:], base.params, 1e-7)
    close(result.bse[1:], base.bse, 1e-7)


@every_fit
@given(seed=st.integers(0, 2**32))
def test_row_order_does_not_matter(options, seed):
    tied = DATA.round({"z1": 0, "z2": 0})
    shuffled = tied.iloc[np.random.default_rng(seed).permutation(len(tied))]
    same_fit(fit(shuffled, **options), fit(tied, **options), 1e-7)


@every_fit
def test_block_size_does_not_matter(options, monkeypatch):
    data = make_data(6000)
    whole = fit(data, weights="weight", **options)
    monkeypatch.setattr(blocks, "_BLOCK_VALUES", 1)
    same_fit(fit(data, weights="weight", **options), whole, 1e-7)


@every_fit
def test_the_scale_of_the_weights_does_not_matter(options):
    same_fit(fit(DATA, weights=np.full(len(DATA), 37.0), **options), fit(DATA, **options), 1e-7)


@quiet
@pytest.mark.parametrize("name", [name for name in FITS if FITS[name]["method"] in COUNTING])
def test_whole_weights_repeat_rows(name):
    counts = DATA.firm % 3
    weighted = fit(DATA, weights=counts, **FITS[name])
    assert weighted.nobs == (counts > 0).sum()
    close(weighted.params, fit(DATA.loc[DATA.index.repeat(counts)], **FITS[name]).params)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (FORMULA, {"method": "corrected", "reliability": {"x1": 1, "x2": 1}}),
        (FORMULA, {"method": "corrected", "error_sd": {"x1": np.zeros(len(DATA)), "x2": 0}}),
        (FORMULA, {"method": "weighted", "error_cov": {"x1": 0, "x2": 0, "y": 3}}),
        (FORMULA, {"method": "scatter", "error_sd": {"x1": 0, "x2": 0}, "cov_type": "robust"}),
        (FORMULA + " + iv(I(2 * x1) + I(x1 + x2))", {"method": "2sls"}),
        ("y ~ replicates(x1, I(x1 + 0)) + replicates(x2, I(x2 + 0)) | exog(w)", {"method": "eve"}),
        *(
            ("y ~ 1 | exog(x1 + x2 + w)", {"method": name})
            for name in METHODS
            if name not in {"weighted", "scatter", *OWN_DESIGN}
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:.*drop them from iv")
def test_no_error_gives_ols(formula, options):
    same_fit(fit(DATA, formula=formula, **options), fit(DATA, "ols"))


@pytest.mark.filterwarnings("ignore:Identification could not be checked")
@every_fit
def test_an_exact_relation_is_recovered(options):
    data = DATA.assign(y=1 + DATA.x1 - 0.5 * DATA.x2 + 0.8 * DATA.w)
    if options["method"] == "scatter":
        with pytest.warns(UserWarning, match="negative variance"):
            assert fit(data, **options).scatter == 0
        return
    if options["method"] in ("corrected", "pretest"):
        with pytest.raises(ValueError, match=r"contradict|exact"):
            fit(data, **options)
        return
    result = fit(data, **options)
    close(result.params, [1, 1, -0.5, 0.8])
    assert (result.bse < 1e-12).all()
    assert "nan" not in str(result.summary())


@every_fit
def test_arrays_give_what_the_formula_gives(options):
    if "sd1" in str(options):
        options = {**options, "error_sd": {**options["error_sd"], "x1": DATA.sd1}}
    if "order_by" in options:
        options = {**options, "order_by": DATA[["z1", "z2"]].to_numpy()}
    exog = np.column_stack([DATA.w, np.ones(len(DATA))])
    result = EIV(DATA.y.to_numpy(), DATA[["x1", "x2"]].to_numpy(), exog).fit(**options)
    assert result.model.exog_names == ["const", "x1", "x2", "x3"]
    same_fit(result, fit(DATA, **options))


@every_fit
def test_dummies_that_add_up_to_one_act_as_the_intercept(options):
    implicit = fit(DATA, formula="y ~ x1 + x2 - 1 | exog(g + w)", **options)
    explicit = fit(DATA, formula="y ~ x1 + x2 | exog(g + w)", **options)
    for name in ("params", "bse"):
        close(getattr(implicit, name)[["x1", "x2", "w"]], getattr(explicit, name), 1e-7)
    close(implicit.params["g[a]"], explicit.params["Intercept"], 1e-7)
    for name in ("rsquared", "df_model", "fvalue"):
        close(getattr(implicit, name), getattr(explicit, name), 1e-7)


@every_fit
def test_fitting_changes_neither_the_data_nor_the_model(options):
    data = DATA.assign(w=DATA.w.mask(DATA.index == 3))
    before, model = data.copy(), EIV.from_formula(FORMULA, data, weights="weight")
    first = model.fit(**options)
    model.fit("ols", cov_type="cluster", cov_kwds={"groups": "firm"}).summary()
    same_fit(model.fit(**options), first, 0)
    pd.testing.assert_frame_equal(data, before)


def test_near_collinearity_keeps_its_digits():
    data = DATA.assign(twin=DATA.w + 1e-7 * DATA.z3)
    close(
        fit(data, formula="y ~ x1 + x2 | exog(w + twin)").params[["x1", "x2"]],
        fit(data, formula="y ~ x1 + x2 | exog(w + z3)").params,
        1e-8,
    )


def test_a_dummy_that_the_rough_origin_misses_is_still_estimated():
    data = make_data(9000).assign(rare=lambda frame: frame.index.isin([1, 2]))
    design = np.column_stack([np.ones(len(data)), data.x1, data.rare])
    expected = np.linalg.lstsq(design, data.y, rcond=None)[0]
    close(fit(data, "ols", "y ~ x1 | exog(rare)").params, expected)
