"""For each check, a design in which its assumption holds or is broken.

The first slope is 1, unless the fault shows only at another: see `SLOPES`.
The tests take one draw of each, and benchmarks/inference.py takes many.
"""

import numpy as np
import pandas as pd

from eivreg import EIV, GLM, Curve, PHReg

DESIGNS = {}
SLOPES = {"rounding": 1.03, "slope near 1": 18, "units of Linnet's line": 1.5}


def of_check(name):
    def add(function):
        DESIGNS[name] = function
        return function

    return add


def persistent(random, shape, carry=0.7):
    values = random.normal(size=shape)
    for period in range(1, shape[1]):
        values[:, period] = (
            carry * values[:, period - 1] + (1 - carry**2) ** 0.5 * values[:, period]
        )
    return values


def panel(**columns):
    """From arrays of firms by years."""
    firm, year = np.indices(columns["y"].shape)
    return {name: each.ravel() for name, each in {**columns, "firm": firm, "year": year}.items()}


def known_in(rows, true):
    return np.where(np.arange(len(true)) < rows, true, np.nan)


@of_check("symmetry of the errors")
def skewed_errors(random, is_broken):
    true, error = random.gamma(2, 0.7, 4000), random.gamma(2, 0.5, 4000)
    error = error if is_broken else random.normal(0, 0.6, 4000)
    return EIV.from_formula("y ~ x", {"y": random.normal(true, 0.7), "x": true + error}).fit()


@of_check("number of replicates")
def few_replicates(random, is_broken):
    true = random.normal(size=600)
    y, a, b = random.normal(true, 0.5, (3, 600))
    data = {"y": y, "a": a, "b": known_in(12 if is_broken else 150, b)}
    return EIV.from_formula("y ~ replicates(a, b)", data).fit("corrected")


@of_check("choice of the replicated rows")
def retested_if_high(random, is_broken):
    true = random.normal(size=1000)
    y, a, b = random.normal(true, 0.7, (3, 1000))
    data = {"y": y, "a": a, "b": np.where((a if is_broken else y) > 0.5, b, np.nan)}
    return EIV.from_formula("y ~ replicates(a, b)", data).fit("corrected")


@of_check("normality of the replicates")
def heavy_replicates(random, is_broken):
    true = random.normal(size=2500)
    errors = random.standard_t(5 if is_broken else 1e6, (2, 2500)) / 2
    data = {"y": random.normal(true**2), "a": true + errors[0], "b": true + errors[1]}
    return EIV.from_formula("y ~ I(replicates(a, b)**2) + replicates(a, b)", data).fit("corrected")


@of_check("lasting errors of the replicates")
def lasting_errors(random, is_broken):
    true = persistent(random, (500, 4), 0.3)
    a, b = (true + 0.7 * persistent(random, true.shape, 0.6 * is_broken) for _ in range(2))
    data = panel(
        y=random.normal(true, 0.5), a=a, b=np.where(random.random(b.shape) < 0.8, b, np.nan)
    )
    return EIV.from_formula("y ~ replicates(a, b) | absorb(firm)", data).fit("corrected")


@of_check("population of the calibration data")
def other_population(random, is_broken):
    true, other = random.normal(size=3000), random.normal(0, 1 + 0.6 * is_broken, 400)
    data = {"y": random.normal(true), "x": random.normal(true, 0.7), "t": known_in(0, true)}
    frame = pd.DataFrame({"x": random.normal(other, 0.7), "t": other})
    return EIV.from_formula("y ~ validated(x, t)", data).fit(calibration_data=frame)


@of_check("gross errors beyond the validated rows")
def unseen_errors(random, is_broken):
    true = random.normal(size=6000)
    is_gross = is_broken & (np.arange(6000) >= 150) & (random.random(6000) < 0.02)
    x = random.normal(true, np.where(is_gross, 4, 0.3))
    data = {"y": random.normal(true), "x": x, "t": known_in(150, true)}
    return EIV.from_formula("y ~ validated(x, t)", data).fit("calibration")


@of_check("errors unrelated to y")
def errors_follow_y(random, is_broken):
    true, noise, error = random.normal(size=(3, 1500, 3))
    truth = np.full(true.shape, np.nan)
    truth[:400, 0] = true[:400, 0]
    data = panel(y=true + noise, x=true + error / 2 + 0.4 * is_broken * noise, t=truth)
    return EIV.from_formula("y ~ validated(x, t) | absorb(firm)", data).fit("calibration")


@of_check("choice of clusters")
def clusters_of_years(random, is_broken):
    true, noise = (persistent(random, (250, 12), 0.85 * is_broken) for _ in range(2))
    data = panel(y=true + noise, x=random.normal(true, 0.3))
    return EIV.from_formula("y ~ x | absorb(year + firm)", data).fit(error_sd=0.3)


@of_check("lagged y")
def lagged_y(random, is_broken):
    true = persistent(random, (400, 6))
    y = random.normal(true)
    for period in range(1, 6):
        y[:, period] += 0.5 * is_broken * y[:, period - 1]
    w = y[:, :-1] if is_broken else random.normal(true[:, :-1])
    data = panel(y=y[:, 1:].round(1), x=random.normal(true[:, 1:], 0.5), w=w.round(1))
    return EIV.from_formula("y ~ x | exog(w) + absorb(firm)", data).fit(error_sd=0.5)


@of_check("a regressor's own lag")
def own_lag(random, is_broken):
    """A second reading of the earlier value shares no error."""
    true = persistent(random, (400, 6))
    x, again = random.normal(true, 0.4, (2, 400, 6)).round(2)
    data = panel(y=random.normal(true[:, 1:]), x=x[:, 1:], lag=(x if is_broken else again)[:, :-1])
    model = EIV.from_formula("y ~ x + lag | absorb(firm)", data)
    return model.fit(error_sd={"x": 0.4, "lag": 0.4})


@of_check("shared readings")
def shared_readings(random, is_broken):
    """Rounding makes values recur too."""
    true = random.normal(size=(150, 4)).repeat(6, axis=1)
    shared = true + random.normal(0, 0.5, (150, 4)).repeat(6, axis=1)
    data = panel(
        y=random.normal(true), x=shared if is_broken else random.normal(true, 0.5).round(1)
    )
    return EIV.from_formula("y ~ x | absorb(firm)", data).fit(error_sd=0.5)


@of_check("clusters behind the controls")
def one_treated(random, is_broken):
    true, treated = random.normal(size=(40, 8)), np.zeros((40, 8))
    treated[: 1 if is_broken else 20, 4:] = 1
    data = panel(y=random.normal(true + treated), x=random.normal(true, 0.5), treated=treated)
    return EIV.from_formula("y ~ x | exog(treated) + absorb(firm)", data).fit(error_sd=0.5)


@of_check("codes among the true values")
def coded_as_unchecked(random, is_broken):
    true = random.integers(2, size=2000)
    truth = np.nan_to_num(known_in(400, true), nan=99 if is_broken else np.nan)
    data = {"y": random.normal(true), "x": true ^ (random.random(2000) < 0.1), "t": truth}
    return EIV.from_formula("y ~ validated(x, t)", data).fit()


def binary(random, eta):
    return 1 * (random.logistic(eta) > 0)


@of_check("agreement with the score")
def skewed_calibration(random, is_broken):
    true = np.minimum(random.chisquare(2, 2000) / 2, 6) if is_broken else random.normal(size=2000)
    data = {"y": random.poisson(np.exp(true - 2)), "x": random.normal(true, 0.4)}
    return GLM.from_formula("y ~ x", data, "poisson").fit("calibration", error_sd=0.4)


@of_check("approximation of the calibration")
def rough_calibration(random, is_broken):
    true = random.normal(0, 1.5, 3000)
    x = random.normal(true, 1.5 if is_broken else 0.3)
    data = {"y": binary(random, true), "x": x, "t": known_in(600, true)}
    return GLM.from_formula("y ~ validated(x, t)", data).fit("calibration")


@of_check("extrapolation of SIMEX")
def probit_on_two_humps(random, is_broken):
    true, sd = random.normal(random.choice([-1.3, 1.3], 2000), 0.4), 1.4 if is_broken else 0.4
    data = {"y": random.normal(true) > 0, "x": random.normal(true, sd)}
    return GLM.from_formula("y ~ x", data, "probit").fit(error_sd=sd)


@of_check("events for each coefficient")
def few_events(random, is_broken):
    true, *others = random.normal(size=(4, 300))
    data = {"y": binary(random, true - 3.5 * is_broken), "x": random.normal(true, 0.4)}
    return GLM.from_formula(
        "y ~ x | exog(a + b + c)", data | dict(zip("abc", others, strict=True))
    ).fit(error_sd=0.4)


@of_check("many dummies")
def dummies_in_poisson(random, is_broken):
    true = random.normal(0, 0.7, (100, 5) if is_broken else (35, 30))
    data = panel(
        y=random.poisson(np.exp(true + 2)), x=random.normal(true, 0.25 if is_broken else 0.1)
    )
    model = GLM.from_formula("y ~ x | exog(C(firm))", data, "poisson")
    return model.fit(error_sd=0.25 if is_broken else 0.1)


@of_check("far values of a control")
def code_in_a_control(random, is_broken):
    true, z = random.normal(size=(2, 500))
    y = binary(random, true + 0.3 * z)
    z[y.argmin()] = 99999 if is_broken else 3
    data = {"y": y, "x": random.normal(true, 0.4), "z": z}
    return GLM.from_formula("y ~ x | exog(z)", data).fit(error_sd=0.4)


@of_check("heavy ties")
def coarse_times(random, is_broken):
    true = random.normal(0, 0.7, 1000)
    time = np.ceil(random.exponential(5 * np.exp(-true)))
    data = {"y": time.clip(0, 5), "died": time <= 5, "x": random.normal(true, 0.4)}
    model = PHReg.from_formula("y ~ x", data, "died", ties="breslow" if is_broken else "efron")
    return model.fit(error_sd=0.4)


@of_check("small strata")
def matched_pairs(random, is_broken):
    true = random.normal(size=(400, 2))
    data = panel(y=random.exponential(np.exp(-true)), x=random.normal(true, 0.3))
    model = PHReg.from_formula("y ~ x", data, strata="firm")
    return model.fit(error_sd=0.3, cov_type="robust" if is_broken else None)


def line(x, y):
    return EIV.from_formula("y ~ x", {"x": x, "y": y})


@of_check("outliers")
def far_points(random, is_broken):
    true, (sx, sy) = random.normal(size=100), random.uniform(0.1, 0.3, (2, 100))
    x = random.normal(true, sx) + 4 * is_broken * (np.arange(100) < 5)
    y = random.normal(true + 0.2 * random.standard_t(4, 100), sy)
    return line(x, y).fit("scatter", error_sd={"x": sx, "y": sy})


@of_check("rounding")
def coarse_readings(random, is_broken):
    true = random.uniform(5, 7, 200)
    return line(
        *random.normal([true, true * (1 + 0.03 * is_broken)], 0.06).round(1 if is_broken else 3)
    ).fit("passing-bablok")


@of_check("slope near 1")
def other_units(random, is_broken):
    x, y = random.normal(random.uniform(1, 10, 200), 0.8, (2, 200))
    return line(x, y * (18 if is_broken else 1)).fit("passing-bablok")


@of_check("units of Linnet's line")
def proportional_bias(random, is_broken):
    x, y = random.lognormal(0, 0.4, 300) * random.normal(1, 0.2, (2, 300))
    return line(x, y * (1.5 if is_broken else 1)).fit("weighted", error_cv={"x": 0.2, "y": 0.2})


@of_check("even errors")
def proportional_errors(random, is_broken):
    true = random.lognormal(0, 0.8, 100)
    return line(*random.normal(true, 0.1 * true if is_broken else 0.1, (2, 100))).fit("sma")


@of_check("bars from the readings")
def bars_as_shares(random, is_broken):
    true = random.uniform(2, 10, 200)
    x, y = true * random.normal(1, 0.05, 200), true * random.normal(1, 0.2, 200)
    bars = {"x": 0.05 * (x if is_broken else true), "y": 0.2 * (abs(y) if is_broken else true)}
    return line(x, y).fit("scatter", error_sd=bars)


@of_check("bars unrelated to x")
def growing_bars(random, is_broken):
    true = random.lognormal(0, 0.6, 150)
    bars = 0.3 * (true if is_broken else random.permutation(true))
    y = random.normal(true, 0.3)
    return line(random.normal(true, bars), y.clip(0.7)).fit(
        error_sd=bars, upper_limits={"y": y < 0.7}
    )


@of_check("normal scatter")
def outliers_beside_limits(random, is_broken):
    true = random.normal(size=150)
    y = random.normal(true, 0.36) + 6 * is_broken * (np.arange(150) < 5)
    return line(random.normal(true, 0.2), y.clip(0)).fit(error_sd=0.2, upper_limits={"y": y < 0})


@of_check("agreement with partialled instruments")
def errors_follow_a_control(random, is_broken):
    group = random.integers(2, size=5000)
    true = random.chisquare(4, 5000) + 3 * group
    x = random.normal(true, 1 + 1.5 * group * is_broken)
    data = {"y": random.normal(true, 2), "x": x, "group": group}
    return EIV.from_formula("y ~ x | exog(group)", data).fit()


@of_check("MSWD")
def unstated_scatter(random, is_broken):
    true = random.normal(size=100)
    x, y = random.normal([true, true + 0.6 * is_broken * random.normal(size=100)], 0.3)
    return line(x, y).fit("york", error_sd={"x": 0.3, "y": 0.3})


@of_check("use of the replicates")
def ignored_replicates(random, is_broken):
    y, a, b = random.normal(random.gamma(2, 0.7, 2000), 0.6, (3, 2000))
    model = EIV.from_formula("y ~ replicates(a, b)", {"y": y, "a": a, "b": b})
    return model.fit("fuller" if is_broken else None)


@of_check("use of the true values")
def ignored_truth(random, is_broken):
    true = random.gamma(2, 0.7, 2000)
    y, x = random.normal(true, 0.6, (2, 2000))
    model = EIV.from_formula("y ~ validated(x, t)", {"y": y, "x": x, "t": known_in(200, true)})
    return model.fit("fuller" if is_broken else None)


@of_check("strength of the calibration")
def weak_proxy(random, is_broken):
    true = random.normal(size=2000)
    x = random.normal(true, 8 if is_broken else 0.7)
    data = {"y": random.normal(true), "x": x, "t": known_in(100, true)}
    return EIV.from_formula("y ~ validated(x, t)", data).fit("calibration")


@of_check("HAC in a panel")
def panel_sorted_by_year(random, is_broken):
    true, noise = (persistent(random, (100, 12), 0.8) for _ in range(2))
    data = pd.DataFrame(panel(y=true + noise, x=random.normal(true, 0.3)))
    formula, order = ("y ~ x | absorb(firm)", "year") if is_broken else ("y ~ x", "firm")
    model = EIV.from_formula(formula, data.sort_values(order, kind="stable"))
    return model.fit(error_sd=0.3, cov_type="HAC", cov_kwds={"maxlags": 12})


@of_check("entry in the calibration")
def entry_follows_x(random, is_broken):
    true, noise = random.normal(size=(2, 3000))
    entry = 3 * (true * is_broken + noise / 2) + 20
    times = entry + random.exponential(np.exp(-true))
    sd = 0.3 if is_broken else 0.05
    data = {"y": times, "entry": entry, "x": random.normal(true, sd)}
    return PHReg.from_formula("y ~ x", data, entry="entry").fit("calibration", error_sd=sd)


@of_check("bias of ODR")
def curved_within_the_errors(random, is_broken):
    true, sd = random.uniform(-2, 2, 2000), 0.12 if is_broken else 0.01
    data = {"x": random.normal(true, sd), "y": random.normal(1 + true**2, 0.3)}
    model = Curve.from_formula("y ~ a + b * x**2", data, {"a": 0.5, "b": 0.5})
    return model.fit("odr", error_sd={"x": sd, "y": 0.3})
