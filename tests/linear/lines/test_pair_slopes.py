import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from support import close

from eivreg._linear.lines.passing_bablok import pair_slopes
from eivreg._linear.lines.passing_bablok.pair_slopes import PairSlopes, _stable_order

NEAR_TIES = st.sampled_from([0.0, -0.0, 1.0, 1 + 2e-16, 1 + 4e-16, -1.0, -1 - 2e-16, 5e-324])


@given(st.lists(NEAR_TIES | st.floats(allow_nan=False), max_size=60))
def test_the_quick_order_is_the_stable_one(values):
    keys = np.array(values, float)
    assert _stable_order(keys).tolist() == np.argsort(keys, kind="stable").tolist()
    assert keys.tolist() == values


def test_groups_that_are_finished_one_by_one_give_the_same_slopes(monkeypatch):
    monkeypatch.setattr(pair_slopes, "_CACHED_GROUP", 64)
    x, y = np.random.default_rng(0).normal(size=(2, 700)).cumsum(axis=0)
    first, second = np.triu_indices(700, 1)
    listed = np.sort((y[first] - y[second]) / (x[first] - x[second]))
    slopes, _ = PairSlopes.of(x, y, absolute=False)
    assert slopes.steep == np.count_nonzero(listed < -1)
    ranks = [1000, 100_000, 240_000]
    close([slopes.at(rank) for rank in ranks], listed[ranks])
