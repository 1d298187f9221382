"""Powers, interactions, misclassified categories and uncertain error sizes."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from support import close, fit, numerical_covariance, quiet, refused, same_fit

from eivreg import EIV

RATES = {"sensitivity": 0.8, "specificity": 0.9}
COUNTS = pd.DataFrame([[80, 15, 5], [10, 70, 20], [0, 10, 90]], list("abc"), list("abc"))


def design(nobs, seed=0):
    random = np.random.default_rng(seed)
    t, s, w = random.normal(1, 1, (3, nobs))
    flag = random.random(nobs) < 0.4
    kind = random.integers(3, size=nobs)
    sd = random.uniform(0.3, 0.7, nobs)
    label = (random.random((nobs, 1)) > COUNTS.to_numpy().cumsum(axis=1)[kind] / 100).sum(axis=1)
    data = pd.DataFrame(
        {
            "t": t + flag,
            "s": s,
            "w": w,
            "flag": 1 * flag,
            "sd": sd,
            "g": random.choice(list("pq"), nobs),
        }
    )
    return data.assign(
        x=random.normal(data.t, 0.5),
        again=random.normal(data.t + 1, 0.5) - 1,
        uneven=random.normal(data.t, sd),
        z=random.normal(s, 0.4),
        level=data.t + 9,
        scaled=(data.t + 9) * random.normal(1, 0.05, nobs),
        d=1 * (random.random(nobs) < np.where(flag, 0.8, 0.1)),
        kind=np.array(list("abc"))[kind],
        label=np.array(list("abc"))[label],
        noise=random.normal(size=nobs),
        firm=np.arange(nobs) // 3,
    )


LARGE = design(60_000)
# The true terms, the observed ones, and the errors.
CASES = {
    "square": ("t + I(t**2)", "x + I(x**2)", {"error_sd": 0.5}),
    "cube": ("t + I((t - 2)**3 / 4)", "x + I((x - 2)**3 / 4)", {"reliability": {"x": 1.24 / 1.49}}),
    "per row": ("t + I(t * t)", "uneven + I(uneven * uneven)", {"error_sd": {"uneven": "sd"}}),
    "cv": ("level + I((level - 10)**2)", "scaled + I((scaled - 10)**2)", {"error_cv": 0.05}),
    "replicates": (
        "t + I(t**2) + t:w",
        "{0} + I({0}**2) + {0}:w".format("replicates(x, again)"),
        {},
    ),
    "number": ("t + t:w | exog(w)", "x + x:w | exog(w)", {"error_cov": {"x": 0.25}}),
    "category": ("t:g | exog(g)", "x:g | exog(g)", {"error_sd": {"x": 0.5}}),
    "product": ("t * s", "x * z", {"error_sd": {"x": 0.5, "z": 0.4}}),
    "two classes": ("flag | exog(t)", "d | exog(t)", {"misclassification": {"d": RATES}}),
    "three classes": (
        "kind + kind:w | exog(w)",
        "label + label:w | exog(w)",
        {"misclassification": {"label": COUNTS / 100}},
    ),
    "both kinds": (
        "C(flag) * t",
        "C(d) * x",
        {"misclassification": {"d": RATES}, "error_sd": {"x": 0.5}},
    ),
    "absorbed": (
        "flag * t | absorb(firm)",
        "d * x | absorb(firm)",
        {"misclassification": {"d": RATES}, "error_sd": {"x": 0.5}},
    ),
}


def with_response(data, terms):
    """Every true coefficient is 1."""
    sample = EIV.from_formula(f"noise ~ {terms.split(' | absorb')[0]}", data)._sample
    columns = sample.rows.raw().collect(
        lambda block: block.values()[list(sample.layout.coefficients)]
    )
    return data.assign(y=columns.sum(axis=0) + data.noise)


@pytest.mark.parametrize(("true", "observed", "errors"), CASES.values(), ids=CASES)
def test_the_correction_is_consistent_where_ols_is_not(true, observed, errors):
    model = EIV.from_formula(f"y ~ {observed}", with_response(LARGE, true))
    result, naive = model.fit("corrected", **errors), model.fit("ols", cov_type="HC3")
    assert (abs(result.params - 1) < 3.5 * result.bse).all()
    assert (abs(naive.params - 1) > 8 * result.bse).any()
    assert ("normal errors" in " ".join(result.summary().notes)) == any(
        p in observed for p in ("**", "n * u")
    )


@quiet
@pytest.mark.parametrize(
    "name", ["square", "cube", "product", "three classes", "both kinds", "replicates"]
)
def test_the_scores_are_the_derivative_in_the_row_weights(name):
    true, observed, errors = CASES[name]
    data = with_response(design(60, 3), true)
    options = {"formula": f"y ~ {observed}", "strict": False, **errors}
    expected = numerical_covariance(
        lambda weights: fit(data, "eve", weights=weights, **options).params.to_numpy(),
        60,
        one_sided=True,
    )
    close(fit(data, "eve", **options).bse ** 2, expected.diagonal(), 1e-3)


def test_a_square_is_its_hermite_polynomials():
    data = with_response(design(500), "t + I(t**2)")
    x, v = data.x.to_numpy(), 0.25
    t = [x**0, x, x**2 - v, x**3 - 3 * v * x, x**4 - 6 * v * x**2 + 3 * v**2]
    products = [[t[i + j].sum() for j in range(3)] for i in range(3)]
    result = EIV.from_formula("y ~ x + I(x**2)", data).fit(error_cov=v)
    close(result.params, np.linalg.solve(products, np.array(t[:3]) @ data.y))
    centred = fit(data, "eve", "y ~ center(x) + I(center(x)**2)", error_cov={"x": v})
    close(centred.params.iloc[2], result.params.iloc[2])


def test_an_error_that_y_shares_with_a_squared_regressor():
    data = with_response(LARGE, "t + I(t**2)").eval("y = y + x - t")
    errors = {"error_sd": {"x": 0.5, "y": 0.5}, "error_corr": {("x", "y"): 1}}
    result = fit(data, "eve", "y ~ x + I(x**2)", **errors)
    assert (abs(result.params - 1) < 3 * result.bse).all()


@pytest.mark.parametrize(
    ("terms", "errors"),
    [
        ("x * z + I(x**3)", {"error_sd": {"x": 0, "z": 0}}),
        (
            "d * w",
            {
                "misclassification": {"d": {"sensitivity": 1, "specificity": 1}},
                "reliability": {"w": 1},
            },
        ),
        ("label", {"misclassification": COUNTS * 0 + np.eye(3)}),
    ],
)
def test_without_error_it_is_ols(terms, errors):
    data = design(500).assign(w=lambda frame: frame.w.mask(frame.index == 3))
    same_fit(
        fit(data, "eve", f"noise ~ {terms}", **errors), fit(data, "ols", f"noise ~ {terms}"), 1e-7
    )


def test_the_counts_sampling_error_reaches_the_standard_errors():
    data, random = with_response(design(5000), "kind"), np.random.default_rng(0)
    model = EIV.from_formula("y ~ label", data)
    counted, known = (
        model.fit(misclassification=table.iloc[::-1]) for table in (COUNTS, COUNTS / 100)
    )
    tables = (COUNTS * 0 + random.multinomial(100, COUNTS / 100) for _ in range(150))
    draws = pd.DataFrame(
        [model.fit(misclassification=table / 100, strict=False).params for table in tables]
    )
    close(counted.params, known.params)
    close(np.sqrt(counted.bse**2 - known.bse**2), draws.std(), 0.2)


@pytest.mark.parametrize(
    ("option", "value"), [("reliability", 0.8), ("error_cov", 0.25), ("error_sd", 0.5)]
)
@pytest.mark.parametrize("terms", ["x", "x + I(x**2)"])
def test_the_uncertainty_of_a_stated_figure(option, value, terms):
    model = EIV.from_formula(f"y ~ {terms}", with_response(design(2000), "t"))
    known, result = (
        model.fit(**{option: value}, **more) for more in ({}, {"uncertainty": {"x": 0.03}})
    )
    low, high = (model.fit(**{option: value + step}).params for step in (-1e-4, 1e-4))
    change = (high - low).to_numpy() / 2e-4 * 0.03
    close(result.cov_params(), known.cov_params() + np.outer(change, change), 1e-4)
    resampled = model.fit(
        **{option: value}, uncertainty=0.03, cov_type="bootstrap", cov_kwds={"reps": 100, "seed": 0}
    )
    close(resampled.resampled_params.std(), result.bse, 0.25)


def test_sensitivity_varies_the_variable_behind_the_terms():
    model = EIV.from_formula("y ~ x + I(x**2)", with_response(design(500), "t"))
    close(
        model.sensitivity("x", [0.9], term="I(x**2)").estimate.iloc[0],
        model.fit(reliability=0.9).params.iloc[2],
    )


@pytest.mark.parametrize(
    ("terms", "errors", "message"),
    [
        ("x + np.log(x + 9)", {"error_sd": 0.5}, "not a polynomial"),
        ("x + I(1 / x)", {"error_sd": 0.5}, "not a polynomial"),
        ("x * z", {"error_sd": {"x": 0.5}}, "No error is described for 'z'"),
        ("d", {"misclassification": {"sensitivity": 0.5, "specificity": 0.5}}, "sum to 1"),
        ("d", {"misclassification": {"sensitivity": 80, "specificity": 90}}, "write 0.8"),
        (
            "d",
            {"misclassification": {"sensitivity": 0.9, "specificity": 0.5}},
            "observed shares contradict",
        ),
        ("label", {"misclassification": RATES}, "describe two classes"),
        ("label", {"misclassification": COUNTS.iloc[:2, :2]}, "value 'c', which is unlisted"),
        ("label", {"misclassification": COUNTS.iloc[:2]}, "the same classes"),
        ("label", {"misclassification": COUNTS / 7}, "whole counts, or rates"),
        ("d | exog(w)", {"misclassification": {"w": RATES}}, "not a variable before the bar"),
        ("I(d * w)", {"misclassification": {"d": RATES}}, "as an interaction"),
        ("d", {"misclassification": RATES, "error_sd": {"d": 1}}, "described twice"),
        ("x", {"error_sd": "sd", "uncertainty": 0.1}, "one stated number"),
        ("x", {"error_sd": 0.5, "uncertainty": -1}, "0 or more"),
    ],
)
def test_bad_descriptions(terms, errors, message):
    with refused(message):
        fit(design(500), "corrected", f"noise ~ {terms}", **errors)


def test_on_dask():
    data = with_response(design(500), "t")
    frame, options = dd.from_pandas(data, 2), {"reliability": 0.8, "uncertainty": 0.03}
    same_fit(fit(frame, "eve", "y ~ x", **options), fit(data, "eve", "y ~ x", **options), 1e-6)
    with refused("cannot run on a Dask"):
        fit(frame, "eve", "y ~ x + I(x**2)", error_sd=0.5)


def misread(nobs=2000):
    random = np.random.default_rng(0)
    true, firm = random.uniform(-1, 1, nobs), np.arange(nobs) % 40
    sick = random.random(nobs) < 0.4 + 0.25 * true + 0.1 * (firm % 2)
    test = np.where(random.random(nobs) < np.where(sick, 0.8, 0.1), 1, 0)
    data = pd.DataFrame({"test": test, "true": true, "x": random.normal(true, 0.3), "firm": firm})
    return data.assign(unbiased=(data.test - 0.1) / 0.7, flag=data.test == 1)


@pytest.mark.parametrize("outcome", ["test", "flag"])
@pytest.mark.parametrize("effects", ["", " + absorb(firm)"])
@pytest.mark.parametrize(
    ("terms", "errors"), [("1 | exog(true)", {}), ("x | exog(I(true > 0))", {"error_sd": 0.1})]
)
def test_a_misclassified_outcome_is_regressed_on_its_unbiased_form(outcome, effects, terms, errors):
    data, rates = misread(), {"sensitivity": 0.8, "specificity": 0.9}
    result = fit(
        data, None, f"{outcome} ~ {terms}{effects}", misclassification={outcome: rates}, **errors
    )
    expected = fit(data, "corrected" if errors else "ols", f"unbiased ~ {terms}{effects}", **errors)
    same_fit(result, expected)
    close(result.predict(data), expected.fittedvalues)
    close(result.resid, data.test - expected.fittedvalues)
    assert "OLS estimates" not in str(result.summary())


def test_a_misclassified_outcome_must_be_0_or_1():
    with refused("0s and 1s"):
        fit(misread(), None, "x ~ 1 | exog(true)", misclassification={"x": [[1, 0], [0, 1]]})


def test_a_table_with_an_empty_cell_still_adds_its_variance():
    data, formula = misread(), "test ~ 1"
    counted, known = (
        fit(data, None, formula, misclassification=pd.DataFrame(table))
        for table in ([[50, 0], [0, 50]], [[1.0, 0], [0, 1.0]])
    )
    close(counted.params, known.params)
    share, variance = data.test.mean(), 2 / 54 * 52 / 54 / 54
    close(counted.bse**2 - known.bse**2, variance * (share**2 + (1 - share) ** 2), 1e-4)
