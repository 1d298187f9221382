import numpy as np
from scipy import stats
from support import (
    SINGLE,
    close,
    fit,
    normal_regressor,
    quiet,
    refused,
)


def test_the_anderson_rubin_ends_are_where_the_statistic_meets_its_critical_value(data):
    found = fit(data, formula="y ~ x1 | exog(w + t2) + iv(z1 + z3)").anderson_rubin(0.1)
    y, x, *z = (fit(data, "ols", f"{name} ~ w + t2").resid for name in ("y", "x1", "z1", "z3"))
    ((low, high),) = found.intervals
    for end in (low, high):
        scores = np.array(z) * (y - end * x).to_numpy()
        total = scores.sum(axis=1)
        close(total @ np.linalg.solve(scores @ scores.T, total), stats.chi2.isf(0.1, 2))
    assert (low + high) / 2 in found
    assert high + 1e-6 not in found
    assert str(found).startswith("90% Anderson-Rubin set for x1: [")


@quiet
def test_anderson_rubin_sets_of_every_shape(data):
    sets = [fit(normal_regressor(500, s), formula="y ~ x").anderson_rubin() for s in range(30)]
    assert ((-np.inf, np.inf),) in [each.intervals for each in sets]
    assert any(len(each.intervals) == 2 and not each.is_bounded for each in sets)
    assert fit(data, formula=SINGLE + " + iv(z1 + I(z3 + y))").anderson_rubin().is_empty
    assert 1 in fit(data, "cumulant", SINGLE, max_order=3).anderson_rubin()
    with refused("for one mismeasured regressor"):
        fit(data).anderson_rubin()


@quiet
def test_a_set_that_j_narrows_says_so(data):
    formula = SINGLE + " + iv(z1 + I(z3 + {} * y))"
    sets = [
        fit(data, formula=formula.format(share)).anderson_rubin()
        for share in np.arange(0, 0.6, 0.02)
    ]
    assert not sets[0].note
    assert any("narrow because the instruments disagree" in str(each) for each in sets)
    assert "empty because" in str(sets[-1])
