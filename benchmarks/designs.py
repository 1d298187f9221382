"""Designs like users' real data, for inference.py. Each gives a default fit whose slope is 1.

A design must "cover" (the range is given), "cover or warn" (at most 10% of the draws miss without
a warning) or stay "quiet" (cover 92% and warn in at most 3%).
"""

from functools import partial

import numpy as np
import pandas as pd
from common import of_the_tests

from eivreg import EIV

SECTIONS = {}


def design(section, label, needs=(88, 100), **arguments):
    def add(function):
        SECTIONS.setdefault(section, []).insert(0, (label, needs, partial(function, **arguments)))
        return function

    return add


def skewed(random, size):
    return (random.chisquare(3, size) - 3) / 6**0.5


def observed(random, true, sd=0.5, noise=1.0, **more):
    return {"x": random.normal(true, sd), "y": random.normal(true, noise), **more}


def fit(formula, data, *method, weights=None, **options):
    return EIV.from_formula(formula, data, weights=weights).fit(*method, **options)


@design("unfriendly", "`corrected`, 150 dummies of 2 to 6 rows", method="corrected")
@design("unfriendly", "`fuller`, 150 dummies of 2 to 6 rows", method="fuller")
@design("unfriendly", "`cumulant`, 150 dummies of 2 to 6 rows", method="cumulant")
def many_dummies(random, method):
    sizes = random.integers(2, 7, 150)
    group = np.repeat(np.arange(150), sizes)
    data = observed(random, sizes[group] + 1.5 * skewed(random, len(group)), 0.7, 0.7, g=group)
    errors = {"error_sd": {"x": 0.7}} if method == "corrected" else {}
    return fit("y ~ x | exog(C(g))", data, method, **errors)


@design("unfriendly", "`cumulant`, lognormal x, n 1,000", method="cumulant", size=1000)
@design("unfriendly", "`cumulant`, lognormal x, n 5,000", method="cumulant", size=5000)
@design("unfriendly", "`gmm`, lognormal x, n 3,000", "cover or warn", method="gmm", size=3000)
@design("unfriendly", "`cue`, lognormal x, n 500", "cover or warn", method="cue", size=500)
@design("unfriendly", "`fuller`, lognormal x, n 200", "cover or warn", method="fuller", size=200)
def heavy_tails(random, method, size):
    return fit("y ~ x", observed(random, random.lognormal(size=size) / 2), method)


@design("unfriendly", "`fuller`, error SD rising with a control", "cover or warn")
def error_grows(random):
    control = random.uniform(0, 2, 4000)
    data = observed(random, skewed(random, 4000) + control, 0.3 + 0.3 * control, w=control)
    return fit("y ~ x | exog(w)", data)


@design("unfriendly", "`fuller`, skewed errors, normal x", "cover or warn")
def skewed_errors(random):
    true = random.normal(size=5000)
    return fit("y ~ x", observed(random, true, 0) | {"x": true + 0.7 * skewed(random, 5000)})


@design("unfriendly", "`fuller`, 2% gross errors", "cover or warn")
def gross_errors(random):
    sd = np.where(random.random(3000) < 0.02, 5, 0.4)
    return fit("y ~ x", observed(random, skewed(random, 3000), sd))


@design("unfriendly", "York, 5 points", size=5)
@design("unfriendly", "York, 15 points", size=15)
@design("unfriendly", "York, 100 points with unstated scatter", "cover or warn", size=100, more=0.6)
def few_points(random, size, more=0):
    across, up = 0.3 * random.lognormal(0, 0.7, (2, size))
    data = observed(random, np.linspace(0, 6, size), across, np.hypot(up, more))
    return fit("y ~ x", data, "york", error_sd={"x": across, "y": up})


@design("unfriendly", "`corrected`, three readings that drift, some missing")
def drifting_readings(random):
    data = observed(random, true := random.normal(size=400))
    for drift, name in enumerate("abc"):
        lost = (random.random(400) < 0.3) & (drift > 0)
        data[name] = np.where(lost, np.nan, random.normal(true + drift, 1))
    return fit("y ~ replicates(a, b, c)", data, "corrected")


@design("unfriendly", "`corrected`, a reliability under survey weights", "cover or warn")
def survey_weights(random):
    data = observed(random, true := random.normal(size=3000))
    return fit("y ~ x", data, "corrected", weights=1 + true**2, reliability={"x": 0.8})


@design("friendly", "`fuller`, three controls, n 3,000", "quiet", sd=0.5)
@design("friendly", "`fuller`, three controls, no error", "quiet", sd=0)
@design("friendly", "`fuller`, partialled", "quiet", sd=0.5, partialled=True)
def friendly(random, sd, **options):
    controls = dict(zip("abc", random.normal(size=(3, 3000)), strict=True))
    data = observed(random, skewed(random, 3000) + 0.4 * controls["a"], sd, **controls)
    return fit("y ~ x | exog(a + b + c)", data, **options)


@design("friendly", "`corrected`, y with no other cause, n 40", "quiet")
def exact_law(random):
    data = observed(random, random.uniform(0, 10, 40), 0.4, 0.4)
    return fit("y ~ x", data, "corrected", error_sd={"x": 0.4, "y": 0.4})


def panel(random, lengths, firms=1000):
    """Two-way effects, and a skewed, autocorrelated regressor whose level rises with the length."""
    shocks = skewed(random, (max(lengths) + 5, firms))
    for period in range(1, len(shocks)):
        shocks[period] += 0.8 * shocks[period - 1]
    sizes, trend = random.choice(lengths, firms), random.normal(size=max(lengths))
    year, firm = np.nonzero(np.arange(max(lengths))[:, None] < sizes)
    level = random.normal(sizes / 2)[firm]
    true = shocks[5:][year, firm] + level + trend[year]
    data = observed(random, true, 0.6, 0.6, firm=firm, year=year)
    return data | {"y": data["y"] + level - 2 * trend[year]}


def two_way(random, method, lengths, **options):
    return fit("y ~ x | absorb(firm + year)", panel(random, lengths), method, **options)


PANELS = {"3 periods": [3], "10 periods": [10], "2 to 10 periods": [2, 3, 5, 10]}
PANEL_FITS = {
    "corrected": {"error_sd": {"x": 0.6}},
    "fuller": {},
    "cumulant": {},
    "griliches-hausman": {"time": "year"},
}
SECTIONS["panels"] = [
    (f"`{method}`, {label}", (92, 97), partial(two_way, method=method, lengths=lengths, **options))
    for method, options in PANEL_FITS.items()
    for label, lengths in (({"2 periods": [2]} if method == "corrected" else {}) | PANELS).items()
]


def error_bars(random, size):
    """Error bars that vary tenfold, and an intrinsic scatter of 0.1."""
    across = up = 0.1 * 10 ** random.random(size)
    data = observed(random, random.normal(0, 1.5, size), across, np.hypot(up, 0.1))
    return data, {"error_sd": {"x": across, "y": up}}


def with_scatter(random, size, method="scatter"):
    data, errors = error_bars(random, size)
    return fit("y ~ x", data, method, **errors)


def of_the_scatter(random, size):
    result = with_scatter(random, size)
    return Ratio(result.scatter / 0.1, np.divide(result.scatter_interval(), 0.1))


class Ratio:
    """Another estimate than the first slope, over its true value, in the form of a result."""

    def __init__(self, value, limits):
        self.params, self._limits = pd.Series([value]), pd.DataFrame([limits])

    def conf_int(self):
        return self._limits


def two_methods(random, size, method, **options):
    true = random.lognormal(2, 0.5, size)
    errors = random.normal(size=(2, size)) * (0.06 * true if "error_cv" in options else 0.7)
    return fit("y ~ x", dict(zip("xy", true + errors, strict=True)), method, **options)


SECTIONS["lines"] = [
    *((f"`scatter`, {n} points", (90, 97), partial(with_scatter, size=n)) for n in (20, 50, 300)),
    *(
        (f"its scatter, {n} points", (90, 97), partial(of_the_scatter, size=n))
        for n in (20, 50, 300)
    ),
    (
        "`corrected` on the same, 300 points",
        (90, 97),
        partial(with_scatter, size=300, method="corrected"),
    ),
    (
        "`passing-bablok`, 40 points",
        (92, 98),
        partial(two_methods, size=40, method="passing-bablok"),
    ),
    ("`sma`, 40 points", (92, 98), partial(two_methods, size=40, method="sma")),
    (
        "Linnet's line, 40 points",
        (92, 98),
        partial(two_methods, size=40, method="weighted", error_cv={"x": 0.06, "y": 0.06}),
    ),
]


def partly_checked(random, on_y, size=5000, checked=200):
    """A score whose error, if `on_y`, follows the equation's; the first rows have the truth."""
    true, noise = random.normal(size=(2, size))
    score = 0.8 * true + on_y * noise + random.normal(0, 0.5, size)
    return {"y": true + noise, "x": score, "t": np.where(np.arange(size) < checked, true, np.nan)}


def with_truth(random, on_y, method):
    return fit("y ~ validated(x, t)", partly_checked(random, on_y), method)


def checked_alone(random, on_y):
    return fit("y ~ t", partly_checked(random, on_y), "ols", cov_type="HC3")


def relabelled(random, true, rates):
    return (random.random(len(true))[:, None] > np.cumsum(rates, axis=1)[true]).sum(axis=1)


def checked_label(random):
    true, noise = random.integers(2, size=5000), random.normal(size=5000)
    label = np.where(random.random(5000) < 0.2, noise > 0, true)
    data = {"y": true + noise, "x": label, "t": np.where(np.arange(5000) < 200, true, np.nan)}
    return fit("y ~ validated(x, t)", data)


def classes(random, rates, counted=0):
    true = random.integers(len(rates), size=3000)
    data = {"y": random.normal(true), "x": relabelled(random, true, rates)}
    table = pd.DataFrame([random.multinomial(counted, row) for row in rates] if counted else rates)
    return fit("y ~ C(x)", data, misclassification={"x": table})


def square(random):
    data = observed(random, true := random.normal(1, 1, 3000))
    return fit("y ~ I(x**2) + x", data | {"y": data["y"] + true**2}, error_sd={"x": 0.5})


def interaction(random):
    dummy = random.integers(2, size=3000)
    data = observed(random, true := random.normal(dummy), d=dummy)
    data["y"] += dummy * true
    result = fit("y ~ x + x:d | exog(d)", data, error_sd={"x": 0.5})
    return Ratio(result.params["x:d"], result.conf_int().loc["x:d"].to_numpy())


def other_study(random):
    data = observed(random, random.normal(size=3000))
    return fit("y ~ x", data, reliability=random.normal(0.8, 0.03), uncertainty={"x": 0.03})


TWO, THREE = [[0.9, 0.1], [0.2, 0.8]], [[0.85, 0.1, 0.05], [0.1, 0.8, 0.1], [0.05, 0.15, 0.8]]
SECTIONS["validation"] = [
    (label, (92, 97), function)
    for label, function in {
        "`validation`, errors that depend on y": partial(with_truth, on_y=0.5, method="validation"),
        "OLS on its 200 validated rows alone": partial(checked_alone, on_y=0.5),
        "`validation`, a label whose errors depend on y": checked_label,
        "`calibration`, errors unrelated to y": partial(with_truth, on_y=0, method="calibration"),
        "two classes, known rates": partial(classes, rates=TWO),
        "two classes, rates from 300 rows": partial(classes, rates=TWO, counted=150),
        "three classes, known rates": partial(classes, rates=THREE),
        "three classes, rates from 450 rows": partial(classes, rates=THREE, counted=150),
        "a square": square,
        "an interaction with a dummy": interaction,
        "a reliability of 0.8 with a standard error of 0.03": other_study,
    }.items()
]
SECTIONS["validation"].append(
    (
        "`calibration`, errors that depend on y",
        "cover or warn",
        partial(with_truth, on_y=0.5, method="calibration"),
    )
)


def weights_and_effects(random, method, **errors):
    data = panel(random, [2, 3, 5], 500)
    sd = 0.6 * random.lognormal(0, 0.3, len(data["y"]))
    if method == "york":
        true = random.normal(data["firm"] % 7)
        data |= observed(random, true, sd, 0.6)
        errors = {"error_sd": {"x": sd, "y": 0.6}}
    weights = random.lognormal(0, 0.8, len(sd))
    return fit("y ~ x | absorb(firm + year)", data, method, weights=weights, **errors)


def workers_and_firms(random):
    """Those who change firms have the larger errors."""
    firm = random.integers(400, size=(1200, 1)).repeat(4, axis=1)
    moves = random.random((1200, 1)) < 0.4
    firm[:, 2:] = np.where(moves, random.integers(400, size=(1200, 1)), firm[:, 2:])
    sd, worker = np.where(moves, 0.8, 0.4).repeat(4), np.arange(1200).repeat(4)
    true = random.normal(firm.ravel() % 3, 0.8)
    data = observed(random, true, sd, 0.5, worker=worker, firm=firm.ravel())
    return fit("y ~ x | absorb(worker + firm)", data, error_sd={"x": sd})


def accurate_label(random):
    true = random.integers(2, size=10_000)
    label = relabelled(random, true, [[0.98, 0.02], [0.02, 0.98]])
    truth = np.where(np.arange(10_000) < 100, true, np.nan)
    return fit("y ~ validated(x, t)", {"y": random.normal(true, 0.5), "x": label, "t": truth})


def all_positives_checked(random):
    true = 1 * (random.random(5000) < 0.05)
    label = relabelled(random, true, [[0.98, 0.02], [0.2, 0.8]])
    chance = np.where(label, 1, 0.1)
    truth = np.where(random.random(5000) < chance, true, np.nan)
    data = {"y": random.normal(true), "x": label, "t": truth, "chance": chance}
    return fit("y ~ validated(x, t)", data, validation_prob="chance")


def misclassified_outcome(random):
    share = random.uniform(0.1, 0.7, 3000)
    test = relabelled(random, 1 * (random.random(3000) < share), TWO)
    rates = {"y": {"sensitivity": 0.8, "specificity": 0.9}}
    data = {"y": test, "x": random.normal(share, 0.1)}
    return fit("y ~ x", data, misclassification=rates, error_sd={"x": 0.1})


SECTIONS["combined"] = [
    (label, (91, 99), function)
    for label, function in {
        "`corrected`, uneven weights and effects": partial(
            weights_and_effects, method="corrected", error_sd=0.6
        ),
        "`fuller`, the same": partial(weights_and_effects, method="fuller"),
        "York, the same": partial(weights_and_effects, method="york"),
        "`corrected`, workers and firms, per-row errors": workers_and_firms,
        "`validation`, a 98% accurate label, 100 rows": accurate_label,
        "`validation`, all predicted positives checked": all_positives_checked,
        "a misclassified outcome": misclassified_outcome,
    }.items()
]
SECTIONS["assumptions"] = [
    (f"{name}, {'broken' if is_broken else 'sound'}", needs, partial(function, is_broken=is_broken))
    for name, function in of_the_tests("assumptions").DESIGNS.items()
    for is_broken, needs in ((False, "quiet"), (True, "cover or warn"))
]
