"""Designs that still miss without a warning, for inference.py. The first coefficient is 1."""

import numpy as np
import pandas as pd
from designs import fit, relabelled, skewed

from eivreg import GLM, Curve, PHReg


def skewed_errors_in_few_rows(random):
    true = skewed(random, 500)
    x = true + 0.58 * (random.exponential(size=500) - 1)
    return fit("y ~ x", {"x": x, "y": random.normal(true)})


def skewed_errors_of_stated_size(random, is_cox):
    true = random.normal(size=2000) / 2
    data = {"x": true + 0.33 * (random.gamma(2, 0.5**0.5, 2000) - 2**0.5)}
    if is_cox:
        model = PHReg.from_formula("y ~ x", data | {"y": random.exponential(np.exp(-true))})
    else:
        model = GLM.from_formula("y ~ x", data | {"y": random.poisson(np.exp(true))}, "poisson")
    return model.fit(error_sd=0.33)


def another_population(random):
    true, other = random.normal(size=5000), 0.75 * random.normal(size=150)
    data = {"x": random.normal(true, 0.7), "y": random.normal(true), "t": np.full(5000, np.nan)}
    outside = pd.DataFrame({"x": random.normal(other, 0.7), "t": other})
    return fit("y ~ validated(x, t)", data, calibration_data=outside)


def rare_class(random):
    true = 1 * (random.random(5000) < 0.03)
    label = relabelled(random, true, [[0.98, 0.02], [0.2, 0.8]])
    truth = np.where(np.arange(5000) < 150, true, np.nan)
    return fit("y ~ validated(x, t)", {"y": random.normal(true), "x": label, "t": truth})


def long_tail_of_counts(random):
    true = 0.3 * random.lognormal(0, 0.8, 4000)
    data = {"x": random.normal(true, 0.3), "y": random.poisson(np.exp(true - 0.4))}
    data["t"] = np.where(np.arange(4000) < 200, true, np.nan)
    return GLM.from_formula("y ~ validated(x, t)", data, "poisson").fit()


def few_sampled_controls(random):
    true = 0.7 * random.exponential(size=6000)
    time, end = random.exponential(170 * np.exp(-true)), random.uniform(2, 8, 6000)
    data = pd.DataFrame(
        {"y": np.minimum(time, end), "d": time < end, "x": random.normal(true, 0.4)}
    )
    data["k"] = np.where(data.d, 1, 20)
    sampled = data[random.random(6000) < 1 / data.k]
    return PHReg.from_formula("y ~ x", sampled, "d", weights="k").fit(error_sd=0.4)


def unnamed_firms(random):
    firm, year = np.divmod(np.arange(3000), 15)
    true, noise = random.normal(size=(2, 200))[:, firm] + random.normal(size=(2, 3000))
    data = {"x": random.normal(true, 0.5), "y": true + noise, "year": year}
    return fit("y ~ x | absorb(year)", data, error_sd=0.5)


def too_many_outliers(random):
    true = random.normal(size=100)
    y = random.normal(true, 0.3) + 4 * (true > 0.4)
    return fit("y ~ x", {"x": random.normal(true, 0.2), "y": y}, "resistant", error_sd=0.2)


def far_x_on_a_weak_line(random):
    true = 0.5 * random.normal(size=100)
    data = {"x": random.normal(true, 0.1) + 3 * (np.arange(100) < 10), "y": random.normal(true)}
    return fit("y ~ x", data, "resistant", error_sd=0.1)


def outliers_at_the_end(random):
    true = np.linspace(0, 5, 20)
    y = random.normal(np.exp(-true / 2), 0.02) + 0.2 * (true < 0.3)
    data = {"x": random.normal(true, 0.05), "y": y}
    model = Curve.from_formula("y ~ a * np.exp(-b * x / 2)", data, {"b": 1, "a": 1})
    return model.fit(error_sd={"x": 0.05, "y": 0.02})


CASES = {
    "`fuller`, skewed errors, 500 rows": skewed_errors_in_few_rows,
    "Poisson, skewed errors of stated size": lambda r: skewed_errors_of_stated_size(r, False),
    "Cox, the same": lambda r: skewed_errors_of_stated_size(r, True),
    "`calibration_data` of 150 rows, whose x spreads a quarter less": another_population,
    "`validation`, a 3% class in 150 validated rows": rare_class,
    "Poisson's `validation`, a lognormal x in 200 validated rows": long_tail_of_counts,
    "Cox, a skewed x, and a twentieth of the controls sampled": few_sampled_controls,
    "a panel whose formula absorbs years and names no firm": unnamed_firms,
    "`resistant`, a third of outliers": too_many_outliers,
    "`resistant`, a tenth of x 6 SD out, and an R² of 0.2": far_x_on_a_weak_line,
    "a curve of 20 points, with two outliers at its end": outliers_at_the_end,
}
SILENT = [(label, (0, 100), function) for label, function in CASES.items()]
