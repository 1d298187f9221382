import pickle
import subprocess
import sys

import numpy as np
import pytest
import statsmodels.formula.api as smf
from statsmodels.stats.contrast import ContrastResults
from support import FITS, SINGLE, close, every_fit, fit, refused

import eivreg
from eivreg import EIV, EIVError, EIVResults, HypothesisTest

INSTRUMENTED = {
    "fuller",
    "liml",
    "2sls",
    "gmm",
    "cue",
    "wald",
    "bartlett",
    "rank",
    "feldstein",
    "pretest",
}


EVERY = {options["method"] for options in FITS.values()}


# The members that only some methods have.
OWNERS = {
    "rsquared_adj": {"ols"},
    "root_mse": {"corrected"},
    **{name: {"weighted"} for name in ["mswd", "mswd_pvalue", "error_scale", "symmetric_params"]},
    "ols_weight": {"feldstein"},
    "instrumented": {"pretest"},
    "resampled_params": set(),
    "rsquared_within": set(),
    "absorbed_effects": set(),
    **{name: set() for name in ["bias_at", "inverse_predict", "outliers"]},
    **{name: {"corrected", "scatter"} for name in ["scatter", "scatter_interval"]},
    **dict.fromkeys(["reliability", "equation_variance", "true_values"], EVERY - {"ols"}),
    **dict.fromkeys(["ev_test", "first_stage"], INSTRUMENTED),
    **dict.fromkeys(["identification_test", "anderson_rubin"], INSTRUMENTED | {"cumulant"}),
    "overid_test": (INSTRUMENTED | {"cumulant"}) - {"wald", "bartlett", "rank"},
}


MEMBERS = [
    name for name in dir(EIVResults) if not name.startswith("_") and name not in ("save", "load")
]


def use(result, name):
    member = getattr(result, name)
    if not callable(member):
        return member
    if name in ("bias_at", "inverse_predict"):
        return member(1)
    return member("x1 = 1") if name in ("t_test", "wald_test", "f_test") else member()


def single(options):
    """The options of a fit of FORMULA, for one of SINGLE."""
    return {
        key: {k: v for k, v in value.items() if k != "x2"} if isinstance(value, dict) else value
        for key, value in options.items()
    }


NAMES = ["Intercept", "x1", "x2", "w"]


@every_fit
@pytest.mark.parametrize("weights", [None, "weight"])
def test_every_member_of_every_method(data, options, weights):
    result = fit(data, formula=SINGLE, weights=weights, **single(options))
    restored = pickle.loads(pickle.dumps(result))
    for name in MEMBERS:
        if result.method not in OWNERS.get(name, EVERY):
            is_property = isinstance(getattr(EIVResults, name), property)
            with pytest.raises(AttributeError if is_property else EIVError):
                use(result, name)
            continue
        value = use(result, name)
        assert str(use(restored, name)) == str(value), name
        assert "nan" not in str(value).lower() or name == "checks", name
        if name.endswith("_test"):
            assert isinstance(value, HypothesisTest)
            assert isinstance(value, ContrastResults)
            assert 0 <= value.pvalue <= 1
            assert np.isfinite(value.statistic)
            assert value.distribution in ("F", "chi2", "t")
            assert np.min(value.df) >= 1
            assert value.null in " ".join(str(value).split())


@every_fit
def test_the_members_agree_with_each_other(data, options):
    result = fit(data, **options)
    for name in ("params", "bse", "tvalues", "pvalues"):
        assert list(getattr(result, name).index) == result.model.exog_names == NAMES
    assert list(result.conf_int().columns) == [0, 1]
    close(np.diag(result.cov_params()), result.bse**2)
    close(result.resid + result.fittedvalues, data.y, 0, 1e-10)
    close(result.predict(data), result.fittedvalues)
    close(result.scale, (result.resid**2).sum() / 1496)
    assert (result.nobs, result.df_model, result.df_resid) == (1500, 3, 1496)
    close(result.t_test(np.eye(4)).pvalue, result.pvalues)
    close(result.t_test(f"x1 = {result.conf_int(0.1).loc['x1', 1]}").pvalue, 0.1)
    close(result.f_test("x1 = x2 = w = 0").statistic, result.fvalue)
    close(result.zero_sum_test().statistic, result.wald_test("x1 + x2 + w").statistic)


@pytest.mark.parametrize("use_t", [True, False])
@pytest.mark.parametrize(
    "hypothesis",
    [
        "x1 = 1",
        "x1 + 2 * x2 = 0, w = 0.8",
        ["x1 = w", "x2 = -0.5"],
        np.eye(4)[2:],
        (np.eye(4)[1:3], [1, -0.5]),
    ],
)
def test_hypotheses_read_as_in_statsmodels(data, hypothesis, use_t):
    ours = fit(data, "ols", use_t=use_t)
    theirs = smf.ols("y ~ x1 + x2 + w", data).fit(cov_type="HC0", use_t=use_t)
    for name, options in (("t_test", {}), ("f_test", {}), ("wald_test", {"scalar": True})):
        test, expected = (getattr(each, name)(hypothesis, **options) for each in (ours, theirs))
        close(test.statistic, np.squeeze(expected.statistic), 1e-8)
        close(test.pvalue, expected.pvalue, 1e-6)
    close(ours.t_test(hypothesis).summary_frame(), theirs.t_test(hypothesis).summary_frame(), 1e-6)


def test_the_zero_sum_test_takes_terms_and_a_value(data):
    result = fit(data)
    test, expected = result.zero_sum_test(["x1", "x2"], 0.5), result.t_test("x1 + x2 = 0.5")
    close(
        [test.estimate, test.stderr, test.tvalue],
        [expected.estimate, expected.stderr, expected.statistic],
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.t_test("x3 = 0"), "cannot be read"),
        (lambda r: r.t_test(np.eye(3)), "4 columns"),
        (lambda r: r.f_test("x1 = 0, 2 * x1 = 1"), "cannot be tested jointly"),
        (lambda r: r.zero_sum_test(["x1", "x1"]), "only once"),
        (lambda r: r.ev_test("w"), "not a mismeasured regressor"),
        (lambda r: r.conf_int(95), "between 0 and 1"),
    ],
)
def test_bad_requests(data, call, message):
    with refused(message):
        call(fit(data))


def test_results_are_immutable_and_lack_what_only_ols_has(data):
    result = fit(data)
    expected = result.params.copy()
    edited = result.params
    edited.iloc[0] = 99
    close(result.params, expected, 0)
    with pytest.raises(AttributeError, match="immutable"):
        result.params = edited
    assert not any(hasattr(result, name) for name in ("aic", "llf", "HC0_se", "rsquared_adj"))


def test_the_public_names_are_documented():
    for name in eivreg.__all__:
        assert getattr(eivreg, name).__doc__, name
    for kind in (EIV, EIVResults):
        assert all(getattr(kind, name).__doc__ for name in vars(kind) if not name.startswith("_"))


def test_importing_and_fitting_leave_heavy_libraries_alone():
    code = (
        "import sys, eivreg; heavy = {'statsmodels', 'scipy.stats', 'matplotlib', 'dask'}\n"
        "print(heavy & set(sys.modules))\n"
        "eivreg.EIV.from_formula('gdp85 ~ gdp60', eivreg.datasets.mrw()).fit('ols').summary()\n"
        "print({'matplotlib', 'dask'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\nset()\n"
