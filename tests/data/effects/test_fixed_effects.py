import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import close, refused

from eivreg._data.effects import other_factors
from eivreg._data.effects.fixed_effects import FixedEffects, renumber, without_singletons


@settings(max_examples=60)
@given(st.lists(st.integers(1, 30), min_size=1, max_size=4), st.integers(0, 99), st.booleans())
def test_demeaning_is_least_squares_on_the_dummies(levels, seed, is_weighted):
    random = np.random.default_rng(seed)
    factors = tuple(renumber(random.integers(count, size=70)) for count in levels)
    values = random.normal(size=(2, 70))
    weights = random.lognormal(size=70) if is_weighted else None
    dummies = np.hstack([pd.get_dummies(codes, dtype=float) for codes in factors])
    root = np.sqrt(weights if is_weighted else np.ones(70))[:, None]
    expected = values.T - dummies @ np.linalg.lstsq(dummies * root, values.T * root, rcond=1e-9)[0]
    demeaned, effects = values.copy(), FixedEffects(factors)
    coefficients = np.vstack(effects.solve(demeaned, weights))
    close(demeaned.T, expected, 0, 1e-8)
    close(dummies @ coefficients, values.T - expected, 0, 1e-8)
    if len(factors) < 3:
        assert effects.rank == np.linalg.matrix_rank(dummies)
        close(effects.leverage(weights)[0][:].sum(), effects.rank)


@pytest.mark.parametrize("arrange", [np.sort, np.asarray])
@pytest.mark.parametrize(
    ("others", "moving"), [((8,), 1), ((8, 5), 1), ((150,), 0.1), ((150,), 1), ((150, 120), 0.1)]
)
def test_few_many_or_barely_linked_other_levels_leave_orthogonal_residuals(arrange, others, moving):
    random = np.random.default_rng(0)
    units, weights = arrange(renumber(random.integers(400, size=4000))), random.lognormal(size=4000)
    moves = random.random(4000) < moving
    factors = [units] + [
        renumber(
            np.where(
                moves, random.integers(count, size=4000), random.integers(count, size=400)[units]
            )
        )
        for count in others
    ]
    values, given = random.normal(size=(2, 4000)), weights.copy()
    demeaned = values.copy()
    coefficients = FixedEffects(tuple(factors)).solve(demeaned, weights)
    close(
        sum(each[codes] for each, codes in zip(coefficients, factors, strict=True)).T,
        values - demeaned,
        0,
        1e-10,
    )
    for codes in factors:
        close(np.bincount(codes, demeaned[0] * weights), 0, 0, 1e-8)
    assert np.array_equal(weights, given)


def chain(length=3000):
    """Each worker links one firm with the next."""
    workers = np.arange(4 * length) // 4
    return FixedEffects((workers, (workers + np.arange(4 * length) % 2) // 2))


def test_a_poorly_connected_panel_is_swept_exactly():
    effects, random = chain(), np.random.default_rng(0)
    values = sum(
        random.normal(size=(1, 3000)).cumsum(axis=1)[:, codes] for codes in effects.factors
    )
    effects.demean(values, None)
    close(values, 0, 0, 1e-7)


@pytest.mark.parametrize("within", [0, 1e-9, 1e-6, 1e-3])
@pytest.mark.parametrize("is_weighted", [False, True])
@pytest.mark.parametrize("firms", [40, 300])
def test_a_variable_that_the_largest_factor_nearly_absorbs_is_swept(within, is_weighted, firms):
    random, workers = np.random.default_rng(0), np.arange(30_000) // 10
    moves = (random.random((3000, 10)) < 0.03).cumsum(axis=1)
    employers = (random.integers(firms, size=(3000, 1)) + moves).ravel() % firms
    effects, noise = FixedEffects((workers, employers)), random.normal(size=30_000)
    values = np.array([random.normal(size=3000)[workers] + within * noise, noise])
    effects.demean(values, random.lognormal(size=30_000) if is_weighted else None)
    close(values[0], within * values[1], 0, 1e-13 + 1e-8 * within)


def test_a_third_factor_that_links_all_levels_takes_few_steps(monkeypatch):
    monkeypatch.setattr(other_factors, "MAX_STEPS", 40)
    monkeypatch.setattr(other_factors, "_MAX_FACTORISATION_WORK", 1e5)
    random = np.random.default_rng(0)
    workers = np.arange(18_000) // 6
    firms = (workers + (np.arange(18_000) % 6 == 0)) // 2
    effects = FixedEffects((workers, firms, random.integers(10, size=18_000)))
    values = sum(
        random.normal(size=(1, 3000)).cumsum(axis=1)[:, codes] for codes in effects.factors
    )
    effects.demean(values, None)
    close(values, 0, 0, 1e-7)


def test_rounding_in_the_sums_of_huge_levels_does_not_stop_the_sweep(monkeypatch):
    monkeypatch.setattr(other_factors, "MAX_STEPS", 20)
    firms, years = np.indices((250_000, 4)).reshape(2, -1)
    is_treated, is_after = firms < 83_333, years >= 2
    values = 3.3 * (is_treated & is_after)[None] - 0.7
    FixedEffects((firms, years + 4 * (firms % 2))).demean(values, None)
    shares = np.bincount(firms % 2, is_treated)[firms % 2] / 500_000
    close(values[0], 3.3 * (is_treated - shares) * (is_after - 0.5), 0, 1e-9)


def test_very_uneven_weights_with_three_factors():
    for seed in range(12):
        random = np.random.default_rng(seed)
        factors = tuple(renumber(random.integers(count, size=300)) for count in (150, 130, 70))
        values, weights = random.normal(size=(3, 300)), random.lognormal(0, 3, 300)
        FixedEffects(factors).demean(values, weights)
        for codes in factors:
            close(np.bincount(codes, values[0] * weights) / weights.sum(), 0, 0, 1e-10)


def test_a_sweep_that_does_not_converge_says_so(monkeypatch):
    monkeypatch.setattr(other_factors, "MAX_STEPS", 20)
    monkeypatch.setattr(other_factors, "_MAX_FACTORISATION_WORK", 0)
    with refused("did not converge in 20 steps"):
        chain().demean(np.random.default_rng(0).normal(size=(1, 12_000)), None)


@pytest.mark.parametrize(
    ("second", "left"), [([0, 1, 1, 2, 2, 2, 2], 2), ([0, 0, 1, 1, 2, 2, 3], 6)]
)
def test_singletons_are_dropped_again_and_again(second, left):
    stays = without_singletons([np.array([0, 0, 1, 1, 2, 2, 3]), np.array(second)])
    assert stays.sum() == left
