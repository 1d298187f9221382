import numpy as np
import pytest
from support import close, fit, make_data, quiet, refused


def test_the_formulas(data):
    data = data.head(30)
    result, r = fit(data, "sma", "y ~ x2"), data.y.corr(data.x2)
    slope = np.sign(r) * data.y.std() / data.x2.std()
    close(result.params, [data.y.mean() - slope * data.x2.mean(), slope])
    close(result.bse["x2"], abs(slope) * np.sqrt((1 - r**2) / 28))
    close(slope * fit(data, "sma", "x2 ~ y").params["y"], 1)
    # At each limit, y - b x and y + b x are just significantly correlated.
    for end in result.conf_int(0.1).loc["x2"]:
        turned = {"a": data.y - end * data.x2, "b": data.y + end * data.x2}
        close(fit(turned, "ols", "a ~ b", cov_type="nonrobust").pvalues["b"], 0.1)


def test_the_interval_covers_with_five_points():
    random, hits = np.random.default_rng(0), []
    for _ in range(400):
        x, y = random.normal(size=5) + random.normal(size=(2, 5)) / 2
        low, high = fit({"x": x, "y": 2 * y}, "sma", "y ~ x").conf_int().loc["x"]
        hits.append(abs(low) < 2 < abs(high) or abs(high) < 2 < abs(low))
    close(np.mean(hits), 0.95, 0, 0.025)


@quiet
def test_its_influence_agrees_with_the_jackknife():
    results = [
        fit(make_data(800), "sma", "y ~ x1", cov_type=kind) for kind in ("robust", "jackknife")
    ]
    close(results[0].bse, results[1].bse, 0.05)


@pytest.mark.parametrize("name", ["rma", "reduced major axis", "Reduced-Major-Axis"])
def test_other_names_suggest_it(data, name):
    with refused("Did you mean 'sma'"):
        fit(data, name)
