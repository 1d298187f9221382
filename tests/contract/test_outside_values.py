import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from support import close, fit

import eivreg
from eivreg import EIV

pytestmark = pytest.mark.filterwarnings("ignore::eivreg.EIVWarning")


@pytest.mark.parametrize("name", ["longley", "norris"])
@pytest.mark.parametrize("shape", ["y ~ {}", "y ~ 1 | exog({})"])
def test_nist_certified_values(reference, name, shape):
    data = reference(f"nist_{name}")
    certified = reference("nist_certified").query("dataset == @name").set_index("parameter")
    result = fit(data, "ols", shape.format(" + ".join(data.columns[1:])), cov_type="nonrobust")
    close(result.params.to_numpy(), certified.estimate[:-2], 1e-10)
    close(result.bse.to_numpy(), certified.se[:-2], 1e-10)
    close([result.scale**0.5, result.rsquared], certified.estimate[-2:], 1e-10)


def test_stata_19_eivreg(reference):
    data = reference("stata19_eivreg_sim")
    result = fit(data, "corrected", "y ~ x1 | exog(x2)", reliability={"x1": 0.7})
    close(result.params, [0.8649387, 2.073214, -0.4678675], 3e-7)
    close([result.rsquared, result.root_mse], [0.8640, 0.8357], 0, 5e-5)
    close(result.fvalue, 407.78, 0, 5e-3)


def test_fullers_corn_yields():
    cov = pd.DataFrame([[87.6727, 104.8818], [104.8818, 304.8545]], ["y", "x"], ["y", "x"])
    model = EIV.from_cov("y ~ x", cov, 11, means={"y": 97.4545, "x": 70.6364})
    result = model.fit("corrected", error_cov={"x": 57}, ddof=1)
    close([result.params["x"], result.bse["x"]], [0.42316, 0.17449], 0, 6e-6)
    close(result.params["Intercept"], 67.564, 0, 6e-4)


def test_pearsons_data_with_yorks_weights(reference):
    data = reference("pearson_york")
    options = {"error_cov": {"x": 1 / data.w_x, "y": 1 / data.w_y}, "cov_type": "linearized"}
    absolute = fit(data, "york", "y ~ x", absolute_errors=True, **options)
    close(absolute.params, [5.479910224, -0.480533407], 0, 1e-9)
    close(absolute.bse, [0.294970735, 0.057985009], 0, 1e-9)
    close(absolute.mswd, 1.483294149, 0, 1e-9)
    close(fit(data, "york", "y ~ x", **options).bse, [0.359246523, 0.070620270], 0, 1e-9)


def test_york_with_correlated_errors(reference):
    errors = {"x": "var_x", "y": "var_y", ("x", "y"): "cov_xy"}
    data = reference("york_correlated_amen2012")
    result = fit(data, "york", "y ~ x", error_cov=errors, cov_type="linearized")
    close(result.params, [-21.95533090, 1.17622888], 0, 1e-8)
    close(result.bse, [1.28461017, 0.05782604], 0, 1e-8)


def test_arsenate_as_in_r_deming(reference):
    errors = {"aes": "se.aes", "aas": "se.aas"}
    result = fit(reference("deming_arsenate"), "deming", "aas ~ aes", error_sd=errors)
    close(result.params, [-0.1094, 1.0278], 0, 1e-4)


def test_creatinine_as_in_r_mcr(reference):
    data = reference("mcr_creatinine")
    result = fit(data, "tls", "plasma.crea ~ serum.crea", cov_type="jackknife")
    assert result.nobs == 108
    close(result.params, [-0.05891341, 1.054539], 5e-7)
    close(result.bse, [0.034375, 0.024883], 0, 5e-7)


def test_visceral_fat_as_in_r_mecor(reference):
    formula = "ir_ln ~ wc | exog(age)"
    result = fit(reference("mecor_vat"), "corrected", formula, error_cov={"wc": 0.25}, ddof=1)
    close(result.params, [-0.02993932, 0.32125598, 0.01116984], 0, 1e-8)


@pytest.mark.parametrize(
    ("method", "slope", "stderr"), [("2sls", 0.1070, 0.0339), ("ols", 0.0610, 0.0198)]
)
def test_twins_of_ashenfelter_and_rouse(reference, method, slope, stderr):
    result = fit(
        reference("twins_ar1998").query("first == 1"), method, "dlwage ~ deduc | iv(deduct)"
    )
    close([result.params["deduc"], result.bse["deduc"]], [slope, stderr], 0, 5e-5)


@pytest.mark.parametrize(
    ("year", "printed"),
    [
        (1992, [0.040, 0.010, 0.414, 0.448]),
        (1993, [0.036, 0.007, 0.386, 0.446]),
        (1994, [0.083, 0.078, 0.576, 0.372]),
        (1995, [0.032, 0.008, 0.312, 0.580]),
    ],
)
def test_erickson_and_whited_2000(reference, year, printed):
    data = reference("ew2000_investment_q").query("year == @year")
    result = fit(data, "cumulant", "ik ~ q | exog(cf * no_bond_rating)", max_order=3)
    computed = [result.params["q"], result.bse["q"], result.rsquared, result.reliability["q"]]
    close(computed, printed, 0, 5.1e-4)


@pytest.mark.parametrize(
    ("method", "expected"),
    [("mean", [0.051308, 0.025352, 0.159907]), ("pooled", [0.044334, 0.025028, 0.120596])],
)
def test_revisions_of_us_consumption_and_income(reference, method, expected):
    names = ("ncon", "ndpi")
    growth = {n: 100 * np.log(reference(f"rtdsm_{n}", index_col=0)).diff(4) for n in names}
    covariance = eivreg.revision_cov(growth, method=method)
    close(covariance.to_numpy()[np.triu_indices(2)], expected, 0, 5e-7)


def test_grunfeld_as_in_fixest(reference):
    model = EIV.from_formula("inv ~ capital | absorb(firm + year)", reference("grunfeld"))
    result, classical = model.fit("ols"), model.fit("ols", cov_type="nonrobust")
    close([*result.params, *result.bse, *classical.bse], [0.41380183, 0.06328129, 0.02597821], 2e-7)


def test_fulton_fish_as_in_fixest(reference):
    formula = "qty ~ price | exog(t) + absorb(day) + iv(speed2 + wave2)"
    result = fit(reference("fulton"), "2sls", formula, cov_type="nonrobust")
    close([*result.params, *result.bse], [-3400.91737, -7.56521, 1459.9898, 10.2108], 5e-6)


def test_the_firm_panel_as_in_pyfixest(reference):
    result = fit(
        reference("ew2012_panel"), "2sls", "ik ~ q | exog(cfk) + iv(mb) + absorb(gvkey + fyear)"
    )
    close([*result.params, *result.bse], [0.01061838, 0.06500032, 0.00054653, 0.00428327], 0, 1e-8)


def test_the_firm_panel_by_xtewregs_algorithm(reference):
    model = EIV.from_formula("ik ~ q | exog(cfk)", reference("ew2012_panel"))
    options = {
        "steps": "converge",
        "cov_type": "cluster",
        "cov_kwds": {"groups": "gvkey", "use_correction": False},
    }
    for order, expected, j in (
        (4, [0.0216526, 0.0010471], 60.403),
        (5, [0.0195146, 0.0007783], 87.678),
    ):
        result = model.fit("cumulant", max_order=order, **options)
        close([result.params["q"], result.bse["q"]], expected, 0, 1e-7)
        close(result.overid_test().statistic, j, 0, 1e-3)
    close(
        [result.params["cfk"], result.rsquared, *result.reliability],
        [0.0300136, 0.24813, 0.42254],
        3e-5,
    )


def test_california_schools_as_in_rendo(reference):
    exact = "english + lunch + calworks + income + grades"
    formula = (
        f"read ~ I(students / teachers) | exog({exact} + county) + iv(lewbel(income + english))"
    )
    result = fit(reference("caschools"), "2sls", formula, cov_type="nonrobust")
    close([result.params.iloc[1], result.bse.iloc[1]], [0.71480686, 1.31077325], 1e-7)


CREATININE = "plasma.crea ~ serum.crea"


def test_passing_bablok_as_in_r_mcr(reference):
    data = reference("mcr_creatinine")
    result = fit(data, "passing-bablok", CREATININE)
    close(result.params, [-0.117032967, 1.08791209], 1e-8)
    close(result.conf_int(), [[-0.200037594, -0.02], [1, 1.17293233]], 1e-8)
    close(
        fit(data, "passing-bablok", CREATININE, equivariant=True).params,
        [-0.110833333, 1.08333333],
        1e-8,
    )
    result = fit(reference("pefr"), "passing-bablok", "smaller.first ~ bigger.first")
    close(result.params, [-24.3055556, 1.06481481], 1e-8)
    close(result.conf_int(), [[-178.031746, 82.9382022], [0.837078652, 1.3968254]], 1e-7)


@pytest.mark.parametrize(
    ("ratio", "expected"),
    [
        (1, [-0.125494495, 1.11195634, 0.045949941, 0.041722299]),
        (2**0.5, [-0.176009428, 1.15420925, 0.047442087, 0.044627735]),
    ],
)
def test_linnets_line_as_in_r_mcr(reference, ratio, expected):
    errors = {"serum.crea": 0.05 * ratio, "plasma.crea": 0.05}
    result = fit(
        reference("mcr_creatinine"), "weighted", CREATININE, error_cv=errors, cov_type="jackknife"
    )
    close([*result.params, *result.bse], expected, 1e-5)
    if ratio == 1:
        found = result.bias_at([1, 3])[["bias", "stderr"]]
        close(found, [[-0.0135381542, 0.0152421165], [0.210374527, 0.0831785637]], 1e-5)


def test_limits_of_agreement_as_in_r(reference):
    ax = eivreg.plots.difference(
        fit(reference("mcr_creatinine"), "sma", CREATININE), ax=Figure().subplots()
    )
    close(
        [line.get_ydata()[0] for line in ax.lines[1:4]],
        [0.00768518519, -0.298893866, 0.314264236],
        1e-8,
    )


@pytest.mark.parametrize(
    ("name", "formula", "expected"),
    [
        (
            "mod2ex2",
            "Prey ~ Predators",
            [[16.4520481, 8.84114123, 24.0629549], [3.05963496, 2.38281026, 3.92870816]],
        ),
        (
            "mod2ex5",
            "random_y ~ random_x",
            [[0.14184407, -0.11967392, 0.40336206], [-0.9563281, -1.16625472, -0.784188411]],
        ),
    ],
)
def test_the_standard_major_axis_as_in_r_smatr(reference, name, formula, expected):
    result = fit(reference(name), "sma", formula)
    close(np.column_stack([result.params, result.conf_int()]), expected, 1e-7)


def test_an_isochron_as_in_isoplotr(reference):
    errors = {"error_sd": {"X": "sX", "Y": "sY"}, "error_corr": {("X", "Y"): "rXY"}}
    result = fit(
        reference("isoplotr_rbsr1"),
        "york",
        "Y ~ X",
        cov_type="linearized",
        absolute_errors=True,
        **errors,
    )
    expected = [0.699151455, 0.0648735834, 3.82634644e-05, 0.000580671751, 1.23162208]
    close([*result.params, *result.bse, result.mswd], expected, 1e-7)


def test_the_tully_fisher_relation_is_within_the_peers_range(reference):
    result = fit(
        reference("hyperfit_tfr"),
        "scatter",
        "M_K ~ logv",
        error_sd={"logv": "logv_err", "M_K": "M_K_err"},
    )
    assert -9.9 < result.params["logv"] < -9.3
    assert 0.21 < result.scatter < 0.28


def test_calibration_as_in_r_mecor(reference):
    model = EIV.from_formula(
        "ir_ln ~ validated(wc, vat) | exog(sex + age + tbf)", reference("mecor_vat")
    )
    inside = model.fit("calibration")
    outside = model.fit(calibration_data=reference("mecor_vat_ext"))
    close(inside.params, [0.47339835, 0.207598087, -0.438453038, 0.00947767701, 0.270864391], 1e-8)
    close(outside.params, [0.43550128, 0.169756503, -0.542335657, 0.0111384445, 0.304858344], 1e-8)
    result = fit(
        reference("mecor_haemoglobin"), "calibration", "validated(capillary, venous) ~ supplement"
    )
    close(result.params, [117.993412, 6.97392038], 1e-8)
    # mecor takes the two stages to be independent.
    close([each.bse.iloc[1] for each in (inside, outside, result)], [0.0342, 0.0297, 1.287], 0.2)


def test_a_bare_reliability_as_in_r_eivtools(reference):
    result = EIV.from_formula("ir_ln ~ wc | exog(age)", reference("mecor_vat")).fit(
        reliability=0.75
    )
    close([result.params["wc"], result.bse["wc"]], [0.342299125, 0.018817686], 1e-7)


def test_remote_work_with_an_estimated_error_variance(reference):
    model = EIV.from_formula("np.log(salary) ~ remote", reference("remote_work"))
    result, known = model.fit(error_cov=0.009, uncertainty=0.00298647), model.fit(error_cov=0.009)
    close(result.params["remote"], 1.052442, 1e-6)
    close([result.bse["remote"], known.bse["remote"]], [0.2235, 0.0515], 0, 5e-5)


def test_machine_made_labels_of_pan_and_chen(reference):
    exact = "prefecWrong + connect2b + prevalence + regionj + groupIssue"
    model = EIV.from_formula(
        f"SendOrNot ~ validated(pred_countyWrong, countyWrong) | exog({exact})",
        reference("panchen"),
    )
    result = model.fit(cov_type="robust")
    close([result.params.iloc[1], result.bse.iloc[1]], [-0.062, 0.050], 0, 5e-4)
    close(model.fit("ols").params.iloc[1], -0.285839, 0, 1e-6)


def test_resistant_lines(reference):
    """Hogg, Bovy and Lang (2010), and Woodhead and Petrus (2019); computed independently."""
    bars = {"error_sd": {"x": "sx", "y": "sy"}, "error_corr": "rho"}
    hogg = EIV.from_formula("y ~ x", reference("hogg2010"))
    result = hogg.fit("resistant", **bars)
    close([*result.params, *result.bse], [34.68825, 2.211174, 39.25942, 0.2258307], 3e-7)
    close(result.scatter, 10.05231, 3e-7)
    assert np.flatnonzero(result.outliers).tolist() == [1, 2, 3]
    assert not hogg.fit("scatter", **bars).checks.passed["outliers"]
    cave = EIV.from_formula("y ~ x", reference("speleothem0708")).fit("resistant", **bars)
    close([*cave.params, cave.bse.x], [0.8894733, -0.001791215, 3.470874e-5], 5e-7)


def test_limits(reference):
    """R's survreg on Tobin (1958), and an independent computation on Kelly's (2007) design."""
    data = reference("tobin")
    model = EIV.from_formula("durable ~ age | exog(quant)", data)
    result = model.fit(upper_limits={"durable": data.durable == 0})
    close(
        [*result.params, result.scatter],
        [15.1448664, -0.129059284, -0.0455416630, 5.57253976],
        2e-8,
    )
    model = EIV.from_formula("y_limited ~ x", reference("kelly_design"))
    result = model.fit(upper_limits={"y_limited": "upper"}, error_sd={"x": "sx", "y_limited": "sy"})
    close([*result.params, result.scatter], [1.109510, 0.5181369, 0.6148211], 3e-7)


def test_agreement_of_blood_pressures(reference):
    """Bland and Altman (1999); the first limits are SimplyAgree's."""
    for formula, expected in (
        ("J1 ~ S1", [-16.294118, -54.731663, 22.143428, 0.725893]),
        ("replicates(J1, J2, J3) ~ replicates(S1, S2, S3)", [-15.619608, -56.679549, 25.440333]),
    ):
        table = fit(reference("sbp"), "ols", formula).agreement()
        close(table.estimate[: len(expected)], expected, 0, 1e-6)


def test_inverse_prediction_of_iso_28037(reference):
    """As GTC's manual gives it. The limits were computed independently."""
    model = EIV.from_formula("y ~ x", reference("iso28037_wls_equal"))
    result = model.fit("weighted", error_sd={"x": 0, "y": "uy"}, absolute_errors=True)
    found = result.inverse_predict([10.5], error_sd=0.5).iloc[0]
    close(found, [4.91327913, 0.322035560, 4.301477, 5.576230], 1e-7)
