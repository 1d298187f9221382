"""Data, fits and comparisons that several test files use."""

import numpy as np
import pandas as pd
import pytest

from eivreg import EIV, EIVError

FORMULA = "y ~ x1 + x2 | exog(w)"
SINGLE = "y ~ x1 | exog(w + t2)"
ERRORS = {"x1": 1.0, "x2": 1.0}
ORDERS = {"x1": "z1", "x2": "z2"}

# One fit of FORMULA for every method and every way of describing the errors.
FITS = {
    "ols": {"method": "ols"},
    "fuller": {"method": "fuller"},
    "fuller full": {"method": "fuller", "instruments": "full"},
    "liml": {"method": "liml"},
    "2sls": {"method": "2sls"},
    "gmm": {"method": "gmm"},
    "gmm iterated": {"method": "gmm", "steps": "converge"},
    "cue": {"method": "cue"},
    "cumulant": {"method": "cumulant", "max_order": 4},
    "corrected": {"method": "corrected", "error_cov": ERRORS},
    "corrected reliability": {"method": "corrected", "reliability": {"x1": 0.9, "x2": 0.88}},
    "corrected per row": {"method": "corrected", "error_sd": {"x1": "sd1", "x2": 1.0}},
    "weighted": {"method": "weighted", "error_cov": {**ERRORS, "y": 2.0}},
    "weighted per row": {"method": "weighted", "error_sd": {"x1": "sd1", "x2": 1.0, "y": 1.4}},
    "scatter": {"method": "scatter", "error_sd": {"x1": "sd1", "x2": 1.0}},
    "wald": {"method": "wald", "order_by": ORDERS},
    "bartlett": {"method": "bartlett", "order_by": ORDERS},
    "rank": {"method": "rank", "order_by": ORDERS},
    "feldstein": {"method": "feldstein"},
    "pretest": {"method": "pretest"},
}
every_fit = pytest.mark.parametrize("options", FITS.values(), ids=FITS)


def make_data(nobs=1500, seed=0):
    """y = 1 + t1 - 0.5 t2 + 0.8 w + u, where x1 and x2 measure the skewed t1 and t2."""
    random = np.random.default_rng(seed)
    w = random.normal(size=nobs)
    t1 = random.chisquare(4, nobs) + 0.5 * w
    t2 = random.chisquare(4, nobs) + 0.2 * t1
    sd1 = np.sqrt(random.uniform(0.5, 1.5, nobs))
    return pd.DataFrame(
        {
            "y": 1 + t1 - 0.5 * t2 + 0.8 * w + np.sqrt(2) * random.normal(size=nobs),
            "x1": t1 + sd1 * random.normal(size=nobs),
            "x2": t2 + random.normal(size=nobs),
            "w": w,
            "t1": t1,
            "t2": t2,
            "z1": t1 + 2 * random.normal(size=nobs),
            "z2": t2 + 2 * random.normal(size=nobs),
            "z3": t1 - t2 + 3 * random.normal(size=nobs),
            "sd1": sd1,
            "weight": random.uniform(0.5, 2, nobs),
            "firm": random.integers(60, size=nobs),
            "year": random.integers(40, size=nobs),
            "g": random.choice(["a", "b", "c"], nobs),
        }
    )


def fit(data, method="fuller", formula=FORMULA, weights=None, **options):
    return EIV.from_formula(formula, data, weights=weights).fit(method, **options)


def close(actual, expected, rtol=1e-9, atol=0, equal_nan=False):
    """A NaN on either side fails, unless the test expects one and says so."""
    if isinstance(actual, pd.Series) and isinstance(expected, pd.Series):
        expected = expected[actual.index]
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=atol, equal_nan=equal_nan)


def same_fit(first, second, rtol=1e-9):
    """The same numbers in the same order, whatever the terms are called."""
    assert first.nobs == second.nobs
    close(first.params.to_numpy(), np.asarray(second.params), rtol)
    close(first.bse.to_numpy(), np.asarray(second.bse), rtol)


def refused(pattern):
    return pytest.raises(EIVError, match=pattern)


def higher_moments(x, y, names, weights=None):
    """The instruments of Dagenais and Dagenais (1997, eq. 6-11), straight from the paper."""

    def mean(values):
        return np.average(values, axis=0, weights=weights)

    x, y = np.asarray(x, dtype=float), np.asarray(y, dtype=float)[:, None]
    x, y = x - mean(x), y - mean(y)
    sxx, sxy, syy = mean(x * x), mean(x * y), mean(y * y)
    instruments = {
        "z1": x**2,
        "z2": x * y,
        "z3": y**2,
        "z4": x**3 - 3 * x * sxx,
        "z5": x**2 * y - 2 * x * sxy - y * sxx,
        "z6": x * y**2 - x * syy - 2 * y * sxy,
        "z7": y**3 - 3 * y * syy,
    }
    return np.hstack([instruments[name] for name in names])


def numerical_covariance(estimate, nobs, step=1e-4, one_sided=False):
    """White's covariance, from the derivative of `estimate(weights)` in each row's weight.

    One side takes half the fits, and is right to about 5 digits.
    """
    if one_sided:
        start = estimate(np.ones(nobs))
        influence = np.array([estimate(1 + row) - start for row in np.eye(nobs) / 1e6]) * 1e6
    else:
        rows = np.eye(nobs) * step
        influence = np.array([estimate(1 + row) - estimate(1 - row) for row in rows]) / (2 * step)
    return influence.T @ influence


NAMES = ["x1", "x2", "y"]


OMEGA = pd.DataFrame([[1, 0.3, 0.2], [0.3, 0.8, -0.1], [0.2, -0.1, 0.5]], NAMES, NAMES)


quiet = pytest.mark.filterwarnings("ignore::eivreg.EIVWarning")

# Long simulations and the full crossings. `pytest -m slow` runs them.
slow = pytest.mark.slow


def mostly_slow(cases, every=6):
    """Parameters of which the default run takes one in `every`."""
    return [pytest.param(case, marks=slow if i % every else ()) for i, case in enumerate(cases)]


def normal_regressor(nobs=2000, seed=0):
    random = np.random.default_rng(seed)
    true, noise, error = random.normal(size=(3, nobs))
    return pd.DataFrame({"y": true + noise, "x": true + 0.6 * error})


MIXED = "y ~ x1 + x2 | exog(I(x3**3) + flag + g)"


def whole_numbers():
    """Values that every numeric dtype holds exactly, and whose cubes overflow the small ones."""
    data = make_data(600)
    scaled = {"y": data.y + 20, "x1": data.x1 + 5, "x2": data.x2 + 5, "x3": 5 * data.w + 20}
    columns = {name: (2 * values).round() for name, values in scaled.items()}
    return pd.DataFrame({**columns, "flag": (data.firm > 30) * 1.0, "g": data.g.astype(object)})


CLEAN = whole_numbers()


def matches(frame, clean=CLEAN, formula=MIXED):
    same_fit(fit(frame, formula=formula), fit(clean, formula=MIXED))


misfit = pytest.mark.filterwarnings("ignore:The points scatter more")


def make_panel(firms=150, periods=6, seed=0, lengths=None):
    """y = t + 0.5 w + effects + u. x measures the skewed, persistent t with error variance 1."""
    random = np.random.default_rng(seed)
    shocks = random.chisquare(1, (periods + 5, firms))
    for period in range(1, len(shocks)):
        shocks[period] += 0.7 * shocks[period - 1]
    sizes = random.choice(lengths or [periods], firms)
    year, firm = np.nonzero(np.arange(periods)[:, None] < sizes)
    level, trend = random.normal(size=firms) + sizes / 2, random.normal(size=periods)
    true, nobs = shocks[5:][year, firm] + level[firm] + trend[year], len(firm)
    w, sd = random.normal(0.2 * true), np.sqrt(random.uniform(0.2, 1.8, nobs))
    return pd.DataFrame(
        {
            "y": random.normal(true + 0.5 * w + level[firm] - trend[year], 0.5),
            "x": random.normal(true, sd),
            "z": random.normal(true),
            "w": w,
            "sd": sd,
            "firm": firm,
            "year": 2000 + year,
            "industry": firm % 5,
            "weight": random.uniform(0.5, 2, nobs),
        }
    )


def says(warning, advice):
    """Whether a fit's one warning holds the finding of a check, which may be one of several."""
    return advice in str(warning) or (
        " checks failed (" in str(warning) and advice[:60] in str(warning)
    )
