"""Leverages of several factors, against the projection written out."""

import numpy as np
import pandas as pd
import pytest
from support import close, fit, make_panel

from eivreg._data.effects import leverage
from eivreg._data.effects.fixed_effects import FixedEffects, renumber


def movers(workers=300, firms=80, seed=0):
    random = np.random.default_rng(seed)
    firm = random.integers(firms, size=(workers, 3))
    firm = np.where(random.random((workers, 3)) < 0.4, firm, firm[:, :1])
    worker, year = np.indices(firm.shape).reshape(2, -1)
    return worker, renumber(firm.ravel()), year


def written_out(factors, weights):
    dummies = np.hstack([np.eye(codes.max() + 1)[codes] for codes in factors])
    root = np.sqrt(np.ones(len(dummies)) if weights is None else weights)
    maker = np.eye(len(root)) - dummies @ np.linalg.pinv(dummies * root[:, None], 1e-10) * root
    return 1 - maker.diagonal(), np.square(maker).sum(axis=1)


WEIGHTS = {"none": None, "uneven": np.random.default_rng(1).lognormal(size=900)}
every_weight = pytest.mark.parametrize("weights", WEIGHTS.values(), ids=WEIGHTS)


@every_weight
@pytest.mark.parametrize("count", [1, 2, 3])
def test_few_levels_are_exact(count, weights, monkeypatch):
    monkeypatch.setattr(leverage, "_CHUNK_VALUES", 5000)
    factors = movers()[:count]
    found = FixedEffects(factors).leverage(weights)
    close([each[:] for each in found], written_out(factors, weights), 1e-8, 1e-9)


@every_weight
@pytest.mark.parametrize("count", [2, 3])
def test_many_levels_are_close(count, weights, monkeypatch):
    monkeypatch.setattr(leverage, "MAX_EXACT_LEVELS", 0)
    factors = movers()[:count]
    found, expected = FixedEffects(factors).leverage(weights), written_out(factors, weights)
    close(found[0][:].sum(), expected[0].sum())
    for ours, theirs in zip(found, expected, strict=True):
        # The mean of 32 squares has a relative error of a quarter, and only a part is probed.
        assert np.sqrt(np.mean((ours[:] - theirs) ** 2)) < 0.2 * theirs.mean()
        # The leverages of the movers, which the largest factor alone gets wrong.
        has_moved = np.repeat(np.ptp(factors[1].reshape(-1, 3), axis=1) > 0, 3)
        close(ours[:][has_moved].mean(), theirs[has_moved].mean(), 0.02)


def test_probing_ignores_the_order_of_rows_and_factors_even_where_values_tie(monkeypatch):
    monkeypatch.setattr(leverage, "MAX_EXACT_LEVELS", 0)
    worker, firm, _ = movers()
    random = np.random.default_rng(0)
    data = pd.DataFrame({"g": worker, "f": firm, "x": random.integers(4, size=900)})
    data = data.assign(y=random.integers(2, size=900), sd=random.random(900), f=data.f.astype(str))
    first = fit(data, "corrected", "y ~ x | absorb(g + f)", error_sd="sd")
    second = fit(data.sample(frac=1, random_state=0), None, "y ~ x | absorb(f + g)", error_sd="sd")
    close(first.params, second.params, 1e-7)


def test_the_correction_is_the_weighted_sum_of_what_is_left():
    data = make_panel(40, lengths=[2, 3, 6])
    result = fit(data, None, "y ~ x | exog(w) + absorb(firm + year)", "weight", error_sd="sd")
    root = np.sqrt(data.weight.to_numpy())[:, None]
    exact = np.column_stack([pd.get_dummies(data.firm), pd.get_dummies(data.year), data.w]) * root
    maker = np.eye(len(data)) - exact @ np.linalg.pinv(exact, 1e-10)
    x, y = (maker @ (data[["x", "y"]].to_numpy() * root)).T
    left = (data.weight * maker.diagonal() * data.sd**2).sum()
    close(result.params["x"], x @ y / (x @ x - left))


def test_replicates_subtract_their_own_swept_differences():
    data, random = make_panel(60), np.random.default_rng(0)
    for name in "ab":
        data[name] = random.normal(data.x + random.normal(size=60)[data.firm], 0.5)
    result = fit(data, "corrected", "y ~ replicates(a, b) | absorb(firm)")
    columns = data.eval("x = (a + b) / 2").eval("d = (a - b) / 2")[["x", "y", "d"]]
    x, y, d = (columns - columns.groupby(data.firm).transform("mean")).to_numpy().T
    close(result.params.iloc[0], x @ y / (x @ x - d @ d))
