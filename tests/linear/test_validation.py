"""Both methods that use validated()."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.stats
from support import close, fit, make_panel, numerical_covariance, quiet, refused, same_fit, slow

from eivreg import EIV, EIVError, EIVWarning

FORMULA = "y ~ validated(x, t) | exog(w)"
both_methods = pytest.mark.parametrize("method", ["validation", "calibration"])


def checked(nobs=1500, count=300, leak=0.0, seed=0):
    """The slope is 1. With a `leak`, the proxy's error holds part of the equation's."""
    random = np.random.default_rng(seed)
    w, noise = random.normal(size=(2, nobs))
    true, kind = random.normal(w / 2), random.choice(["a", "b", "c"], nobs)
    label = np.where(random.random(nobs) < 0.2, random.choice(["a", "b", "c"], nobs), kind)
    y = true + w + (kind == "c") + noise
    data = pd.DataFrame({"y": y, "x": random.normal(0.8 * true + leak * noise, 0.5), "w": w})
    data = data.assign(
        label=label, guess=random.normal(1 + 0.7 * y), weight=random.uniform(0.5, 2, nobs)
    )
    truths = pd.DataFrame({"t": true, "kind": kind, "exact": y})
    return (
        data.join(truths.head(count)).assign(firm=data.index % 50).sample(frac=1, random_state=seed)
    )


@both_methods
@pytest.mark.parametrize("cov_type", ["robust", "HC3"])
def test_with_every_row_validated_it_is_ols_on_the_truth(method, cov_type):
    data, options = checked(300), {"cov_type": cov_type, "weights": "weight"}
    result = fit(
        data,
        method,
        "validated(guess, exact) ~ validated(x, t) * validated(label, kind) | exog(w)",
        **options,
    )
    expected = fit(data, "ols", "exact ~ t * kind | exog(w)", **options)
    same_fit(result, expected)
    close([result.rsquared, result.equation_variance], [expected.rsquared, expected.scale])


def chosen_on_purpose(nobs=3000, seed=0):
    """Rows with a high proxy or a high y are five times as likely to be validated."""
    data, random = checked(nobs, nobs, 0.3, seed).sort_index(), np.random.default_rng(seed + 1000)
    data["chance"] = np.where(data.x + data.y > 2, 0.25, 0.05)
    return data.assign(t=data.t.where(random.random(nobs) < data.chance))


@pytest.mark.parametrize("is_even", [True, False])
def test_validation_is_its_formula(is_even):
    data = checked() if is_even else chosen_on_purpose()
    chances = np.full(len(data), 0.2) if is_even else data.chance.to_numpy()
    has = data.t.notna().to_numpy()

    def influences(frame, name, weights):
        design = np.column_stack([np.ones(len(frame)), frame[[name, "w"]]])
        solver = np.linalg.solve(design.T * weights @ design, design.T * weights)
        params = solver @ frame.y
        return (
            params,
            (solver * (frame.y - design @ params).to_numpy()).T,
            (design * solver.T).sum(1),
        )

    (b1, f1, h1), (b2, f2, h2) = (influences(data[has], v, 1 / chances[has]) for v in "tx")
    b3, f3, _ = influences(data, "x", np.ones(len(data)))
    f1, f2, rest = f1 / (1 - h1[:, None]), f2 / (1 - h2[:, None]), 1 - chances[has]
    a = f2.T * rest @ f2
    roots, vectors = scipy.linalg.eigh(f3.T * (1 / chances - 1) @ f3, a)
    e = a @ vectors * np.maximum(roots - 1, 0) @ vectors.T @ a
    mix = f1.T * rest @ f2 @ np.linalg.inv(a + e)
    scores, leverage = f3 @ mix.T, rest * (f2 @ np.linalg.inv(a + e) * f2).sum(axis=1)
    scores[has] += (f1 - f2 @ mix.T) / (1 - leverage[:, None])
    covariance, squares = scores.T @ scores + mix @ e @ mix.T, scores[has] ** 2
    dfs = np.minimum(
        2 * covariance.diagonal() ** 2 / (squares.var(axis=0) * has.sum()), has.sum() - 3
    )

    result = EIV.from_formula(FORMULA, data).fit(**{} if is_even else {"validation_prob": "chance"})
    close(result.params, b1 - mix @ (b2 - b3))
    close(result.cov_params(), covariance)
    close(result.conf_int()[1] - result.params, scipy.stats.t.isf(0.025, dfs) * result.bse)
    close(result.t_test("w").df, dfs[2])
    assert (result.method, result.nobs) == ("validation", len(data))
    shown = dict(result.summary().tables[1].rows)
    assert shown["Validated rows:"].startswith(f"{has.sum()} of {len(data):,}")
    assert f"{result.bse.iloc[1] / np.linalg.norm(f1[:, 1]):.2f}" in shown["Gain:"]


def test_rows_chosen_on_purpose_need_their_chances():
    model = EIV.from_formula(FORMULA, chosen_on_purpose(20_000))
    result = model.fit(validation_prob="chance")
    # The true y also holds an effect of 1 for a third of the rows.
    assert (abs(result.params - [1 / 3, 1, 1]) < 3 * result.bse).all()
    for wrong in ({}, {"validation_prob": 0.1}):
        with pytest.warns(EIVWarning, match="validated rows differ"):
            model.fit(**wrong)


@pytest.mark.parametrize(
    ("chance", "message"),
    [
        (lambda data: data.chance.where(data.t.notna()), "missing in .* whether or not"),
        (lambda data: 100 * data.chance, "For 20% write 0.2"),
        (lambda data: 1.0 * data.t.notna(), "could not have been chosen"),
    ],
)
@both_methods
def test_chances_that_cannot_be(method, chance, message):
    data = chosen_on_purpose()
    with refused(message):
        fit(data, method, FORMULA, validation_prob=chance(data))


def test_chances_that_vary_within_a_level_are_refused():
    with refused("same in all rows of a level"):
        fit(chosen_on_purpose(), None, FORMULA + " + absorb(firm)", validation_prob="chance")


def test_calibration_of_a_bare_share_is_rogan_and_gladens():
    label = np.repeat([0, 1, 0, 1, 0, 1], [80, 20, 10, 90, 360, 440])
    data = {"label": label, "truth": np.repeat([0, 1, np.nan], [100, 100, 800])}
    result = fit(data, "calibration", "validated(label, truth) ~ 1")
    close(result.params.iloc[0], (label.mean() - 0.2) / 0.7)
    assert "Intercept" in str(fit(data, "validation", "validated(label, truth) ~ 1").summary())


def test_calibration_is_ols_on_the_predicted_truth():
    data = checked()
    predicted = data.assign(t=fit(data.dropna(), "ols", "t ~ x | exog(w)").predict(data))
    close(
        fit(data, "calibration", FORMULA).params.to_numpy(),
        fit(predicted, "ols", "y ~ t | exog(w)").params.to_numpy(),
    )


@quiet
@pytest.mark.parametrize(
    "formula",
    [
        FORMULA,
        "validated(guess, exact) ~ validated(x, t) * w",
        "validated(guess, exact) ~ 1 | exog(w)",
    ],
)
def test_the_scores_of_calibration_carry_both_stages(formula):
    data = checked(60, 25)
    expected = numerical_covariance(
        lambda weights: fit(data, "calibration", formula, weights).params.to_numpy(), 60
    )
    close(fit(data, "calibration", formula, cov_type="robust").cov_params(), expected, 1e-5)


def test_calibration_from_another_frame():
    data, other = checked(), checked(400, 400, seed=1).assign(secret="Rosebud")
    model = EIV.from_formula(FORMULA, data.drop(columns="t"))
    result = model.fit(calibration_data=other.drop(columns="y"))
    predicted = data.assign(t=fit(other, "ols", "t ~ x | exog(w)").predict(data))
    as_known = fit(predicted, "ols", "y ~ t | exog(w)")
    close(result.params.to_numpy(), as_known.params.to_numpy())
    assert (result.bse.to_numpy() > 1.1 * as_known.bse.to_numpy()).all()
    resampled = model.fit(
        calibration_data=other, cov_type="bootstrap", cov_kwds={"reps": 150, "seed": 0}
    )
    close(resampled.resampled_params.std(), result.bse, 0.2)
    payload = pickle.dumps(result)
    assert b"Rosebud" not in payload
    close(
        pickle.loads(payload).predict(regressors="observed"), result.predict(regressors="observed")
    )


@both_methods
def test_units_and_row_order_do_not_matter(method):
    data = checked()
    moved = data.assign(x=10 * data.x + 100, t=data.t / 100, y=data.y + 1e6).sort_values("w")
    base, result = fit(data, method, FORMULA), fit(moved, method, FORMULA)
    close(result.params[1:] / [100, 1], base.params, 1e-7)
    close(result.bse[1:] / [100, 1], base.bse, 1e-7)
    # Here the truth would lose most of its digits on the proxy's scale.
    with pytest.raises(EIVError, match="far other units"):
        fit(moved.assign(x=1e4 * moved.x), method, FORMULA)


@quiet
@both_methods
@pytest.mark.parametrize("groups", [None, "firm"])
def test_the_bootstrap_and_hc3_agree(method, groups):
    options = {
        "formula": "y ~ validated(x, t) + validated(label, kind) | exog(w)",
        "weights": "weight",
    }
    resampled = fit(
        checked(),
        method,
        cov_type="bootstrap",
        cov_kwds={"groups": groups, "reps": 100, "seed": 0},
        **options,
    )
    close(
        resampled.bse,
        fit(checked(), method, cov_type="HC3", cov_kwds={"groups": groups}, **options).bse,
        0.25,
    )


def test_the_bootstrap_keeps_the_number_of_validated_rows():
    resampler = fit(checked(), "validation", FORMULA)._fit.solution.resampler(None)
    assert checked().t.iloc[resampler.draw_units(np.random.default_rng(0))].count() == 300


@slow
@quiet
def test_validation_covers_and_gains_where_calibration_fails():
    outcomes = []
    for seed in range(150):
        data = checked(1000, 100, 0.5, seed)
        result, other = (fit(data, method, FORMULA) for method in ("validation", "calibration"))
        alone = fit(data.dropna(), "ols", "y ~ t | exog(w)", cov_type="HC3")
        low, high = result.conf_int().iloc[1]
        outcomes.append(
            [
                low < 1 < high,
                result.bse.iloc[1] / alone.bse["t"],
                other.checks.passed["agreement with validation"],
            ]
        )
    covers, ratio, agrees = np.mean(outcomes, axis=0)
    assert 0.91 < covers < 0.99
    assert ratio < 0.95
    assert agrees < 0.1


@both_methods
@pytest.mark.parametrize("by_firm", [True, False])
def test_with_absorbed_effects(method, by_firm):
    data = make_panel(3000, lengths=[2, 3, 6]).rename(columns={"z": "t"})
    data["x"], data["y"] = 0.7 * data.t + data.sd, data.t + data.weight + data.firm % 7
    data["t"] = data.t.where(
        (data.firm if by_firm else np.random.default_rng(0).integers(99, size=len(data))) % 3 == 0
    )
    result = fit(data, method, "y ~ validated(x, t) | absorb(firm + year)")
    assert abs(result.params.iloc[0] - 1) < 3 * result.bse.iloc[0] < 0.05


def test_rows_that_were_not_chosen_at_random_warn():
    data = checked(count=1500)
    with pytest.warns(EIVWarning, match="differ from the rest"):
        fit(data.assign(t=data.t.where(data.y.abs() > 2)), "validation", FORMULA)


def test_other_methods_say_that_they_ignore_the_truth_and_predictions_take_either_name():
    data = checked()
    same_fit(fit(data, "ols", FORMULA), fit(data, "ols", "y ~ x | exog(w)"))
    with pytest.warns(EIVWarning, match="ignores the true values"):
        fit(data, "corrected", FORMULA, reliability=0.9)
    result = fit(data, "validation", "y ~ C(validated(label, kind))")
    close(result.predict({"kind": ["c"]}), result.predict({"label": ["c"]}))


@both_methods
@pytest.mark.parametrize(
    ("change", "terms", "message"),
    [
        (lambda d: d.assign(t=np.nan), "validated(x, t)", "no validated rows"),
        (lambda d: d, "validated(x, typo)", "no validated rows"),
        (lambda d: d.assign(t=d.t.where(d.index < 3)), "validated(x, t)", "Too few validated rows"),
        (
            lambda d: d.assign(kind=d.kind.mask(d.kind == "b")),
            "validated(label, kind)",
            "truly has the class 'b'",
        ),
        (lambda d: d.assign(t=d.t * 0), "validated(I(1 * (x > 0)), t)", "class.* absent"),
        (
            lambda d: d.assign(kind=d.kind.str.upper()),
            "validated(label, kind)",
            "different classes",
        ),
        (lambda d: d, "validated(x, kind)", "different classes"),
        (lambda d: d, "x", "needs validated"),
        (lambda d: d, "validated(x)", "needs a proxy and its true values"),
        (lambda d: d, "center(validated(x, t))", "as columns"),
        (lambda d: d, "w | exog(validated(x, t))", "before the bar"),
        (lambda d: dd.from_pandas(d, 2), "validated(x, t)", "cannot run on a Dask"),
    ],
)
def test_bad_validation_samples(method, change, terms, message):
    with refused(message):
        fit(change(checked()), method, f"y ~ {terms}")


def test_combinations_that_cannot_be_consistent():
    data = checked()
    with refused("cannot be combined with absorb"):
        fit(data, "calibration", FORMULA + " + absorb(firm)", calibration_data=data)
    with refused("Too few validated rows share a level"):
        fit(data.assign(firm=data.index % 300), "validation", FORMULA + " + absorb(firm)")
