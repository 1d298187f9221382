import joblib
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import close, fit, make_data, refused

from eivreg import EIVWarning, simulate

TRUE = make_data(300)[["t1", "w", "z1", "firm"]].rename(columns={"t1": "x"})


DESIGN = {
    "regressors": TRUE,
    "params": {"Intercept": 2, "x": 1, "w": -1},
    "rsquared": 0.8,
    "reliability": {"x": 0.75},
    "reps": 60,
    "seed": 3,
}


def study(**changes):
    return simulate(**{**DESIGN, **changes})


@pytest.mark.filterwarnings("ignore:Identification is")
def test_a_draw_is_the_librarys_own_fit_of_the_stated_design():
    random = np.random.default_rng(np.random.SeedSequence(3, spawn_key=(1,)))
    signal = 2 + TRUE.x - TRUE.w
    y = signal + signal.std(ddof=0) / 2 * random.standard_normal(300)
    data = TRUE.assign(y=y, x=TRUE.x + TRUE.x.std(ddof=0) / 3**0.5 * random.standard_normal(300))
    expected = fit(data, "gmm", "y ~ x | exog(w)", instruments="durbin")
    draws = study(fits={"mine": {"method": "gmm", "instruments": "durbin"}}, reps=2).draws
    draw = draws.query("draw == 1").set_index("term")
    close(draw.estimate, expected.params)
    close(draw.stderr, expected.bse)
    close(draw.ev_pvalue, expected.ev_test().pvalue)


def test_the_table_summarises_the_draws():
    result = study()
    row = result.table.set_index(["fit", "term"]).loc[("fuller", "x")]
    draws = result.draws.query("fit == 'fuller' and term == 'x'")
    errors = np.sort(draws.estimate - 1)
    size = ((draws.lower > 1) | (draws.upper < 1)).mean()
    expected = {
        "mean": errors.mean() + 1,
        "bias": errors.mean(),
        "bias_se": stats.sem(errors),
        "median_bias": np.median(errors),
        "sd": errors.std(ddof=1),
        "rmse": np.sqrt(np.mean(errors**2)),
        "truncated_rmse": np.sqrt(np.mean(errors[6:-6] ** 2)),
        "skewness": stats.skew(errors),
        "kurtosis": stats.kurtosis(errors, fisher=False),
        "size": size,
        "size_se": np.sqrt(size * (1 - size) / 60),
        "ev_power": (draws.ev_pvalue < 0.05).mean(),
        "failed": 0,
    }
    close(row[list(expected)].astype(float), list(expected.values()))
    close(row["sd_se"], row["sd"] / np.sqrt(120), 0.35)
    assert "60 draws, seed 3" in str(result)


def test_the_same_seed_gives_the_same_draws_for_any_number_of_workers():
    options = {
        "regressors": lambda random: {"x": random.chisquare(4, 200), "w": random.normal(size=200)},
        "fits": {"a": "ols", "b": {"cov_type": "bootstrap", "cov_kwds": {"reps": 3}}},
        "error_dist": stats.t(9),
    }
    alone = study(**options)
    pd.testing.assert_frame_equal(study(workers=2, **options).draws, alone.draws, check_exact=True)
    assert not study(seed=4, **options).draws.equals(alone.draws)


@pytest.mark.parametrize("shape", ["normal", "uniform", "laplace", "exponential", stats.chi2(3)])
@pytest.mark.parametrize(
    "sizes", [{"error_sd": {"x": 2}}, {"error_cov": {"x": 4}}, {"error_sd": {"x": "sd"}}]
)
def test_errors_have_the_stated_size(shape, sizes):
    true = pd.DataFrame({"x": np.linspace(-6, 6, 20_000), "sd": np.tile([1, 7**0.5], 10_000)})
    options = {"equation_variance": 1, "error_dist": shape, "equation_dist": shape, **sizes}
    table = simulate(true, {"x": 1}, ["ols"], reps=4, seed=0, **options).table
    close(table["mean"], [0, 12 / 16], 0, 0.02)


def test_fits_may_use_other_columns_and_the_true_values():
    fits = {
        "oracle": {"method": "ols", "formula": "y ~ x_true + w"},
        "outside": {
            "formula": "y ~ x | exog(w) + iv(z1)",
            "cov_type": "cluster",
            "cov_kwds": {"groups": "firm"},
        },
    }
    table = study(fits=fits).table.query("term == 'x'")
    assert len(table) == 2
    assert (table.bias.abs() < 3 * table.bias_se).all()


def test_failed_fits_are_counted_and_reported():
    fits = {
        "sometimes": {"method": "corrected", "reliability": {"x": 0.58}, "strict": True},
        "always": {"method": "corrected", "reliability": {"x": 0.1}},
    }
    with pytest.warns(EIVWarning, match=r"failed in \d+ of 60 draws"):
        result = study(fits=fits)
    failed = result.table.groupby("fit").failed.first()
    assert 0 < failed["sometimes"] < failed["always"] == 60
    assert failed["sometimes"] + result.draws.draw.nunique() == 60
    assert len(result.failures) == failed.sum()
    assert "contradict" in str(result)


def test_weak_identification_is_not_repeated_in_each_draw(capsys):
    assert len(study(params={"w": 1}, reliability={"w": 0.7}, progress=True).draws) == 240
    assert "simulate" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rsquared": 1.2}, r"rsquared must lie in \(0, 1\]"),
        ({"equation_variance": 1}, "exactly one of"),
        ({"params": {"x": 0}}, "every slope is 0"),
        ({"params": {"x": 1, "v": 1}}, "'v', which is not in the data"),
        ({"reliability": {"x": 75}}, "write 0.75"),
        ({"reliability": {"v": 0.5}}, "not in params"),
        ({"error_sd": {"x": 1}}, "described twice"),
        ({"reliability": None, "error_cov": {"x": 1, "w": 1, ("x", "w"): 2}}, "semi-definite"),
        ({"regressors": TRUE.assign(w=1)}, "'w' is constant"),
        ({"regressors": TRUE.assign(w=TRUE.x)}, "collinear"),
        ({"regressors": TRUE.head(3)}, "too few"),
        ({"regressors": TRUE.shift()}, "missing or infinite"),
        ({"error_dist": "cauchy"}, "Unknown error_dist"),
        ({"error_dist": stats.cauchy()}, "finite, positive variance"),
        ({"fits": ["fuler"]}, "In the fit 'fuler'.*Did you mean"),
        ({"reps": 1}, "reps must be"),
    ],
)
def test_impossible_designs(changes, message):
    with refused(message):
        study(**changes)


REGRESSORS = make_data(200)[["t1", "w", "z1"]]


def truths(formula, **options):
    study = simulate(
        REGRESSORS,
        {"Intercept": 2, "t1": 3},
        ["ols"],
        rsquared=0.5,
        formula=formula,
        reps=3,
        **options,
    )
    return study.table["true"]


def test_the_truth_of_transformed_terms():
    close(truths("y ~ center(t1)"), [2 + 3 * REGRESSORS.t1.mean(), 3])
    close(truths("I(2 * y) ~ I(t1 / 10) | exog(I(w**2))"), [4, 60, 0])
    close(truths("y ~ np.exp(t1 / 9) | exog(w)"), [np.nan, np.nan, 0], equal_nan=True)


@pytest.mark.parametrize("backend", ["sequential", "multiprocessing"])
def test_formulas_see_the_callers_functions_under_any_backend(backend):
    def halve(values):
        return values / 2

    options = {"rsquared": 0.5, "formula": "y ~ halve(t1)", "reps": 30, "seed": 0}
    with joblib.parallel_config(backend):
        study = simulate(REGRESSORS, {"t1": 3}, ["ols"], workers=2, **options)
    close(study.table["true"], [0, 6])
    close(study.draws.estimate, simulate(REGRESSORS, {"t1": 3}, ["ols"], **options).draws.estimate)


def test_an_endless_run_is_refused(data):
    with refused("limit of 10,000,000"):
        simulate(REGRESSORS, {"t1": 1}, rsquared=0.5, reps=10**10)
    with refused("limit of 10,000,000"):
        fit(data, cov_type="bootstrap", cov_kwds={"reps": 10**10})


def test_labels_and_a_validated_subsample():
    rates, labels = {"d": {"sensitivity": 0.8, "specificity": 0.9}}, {"d": np.arange(2000) % 2}
    fits = {
        "ols": "ols",
        "validation": {},
        "corrected": {"misclassification": rates, "formula": "y ~ d"},
        "checked alone": {"method": "ols", "formula": "y ~ d_checked"},
    }
    options = {"equation_variance": 1, "misclassification": rates, "validation": 200, "seed": 0}
    table = simulate(labels, {"d": 1}, fits, reps=60, **options).table.query("term != 'Intercept'")
    assert table.term.tolist() == ["d"] * 4
    close(table["mean"], [0.707, 1, 1, 1], 0, 0.05)
    close(table.sd.iloc[3], 2 / 200**0.5, 0.25)
