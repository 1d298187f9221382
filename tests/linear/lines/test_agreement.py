import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats
from support import close, quiet, refused

from eivreg import EIV, plots

RANDOM = np.random.default_rng(0)
TRUE = RANDOM.normal(100, 15, (4000, 1))
DATA = pd.DataFrame(
    np.hstack([RANDOM.normal(TRUE, 4, (4000, 3)), RANDOM.normal(TRUE + 2, 3, (4000, 2))]),
    columns=list("abcde"),
)


def agreement(formula, data=DATA, **options):
    return EIV.from_formula(formula, data).fit("ols").agreement(**options)


def test_single_readings_follow_bland_altman_and_lin():
    data = DATA[:30]
    gaps, table = data.d - data.a, agreement("d ~ a", data, alpha=0.1)
    lin = (
        2
        * np.cov(data.a, data.d, ddof=0)[0, 1]
        / (data.a.var(ddof=0) + data.d.var(ddof=0) + gaps.mean() ** 2)
    )
    close(table.estimate, [*(gaps.mean() + 1.96 * gaps.std() * np.array([0, -1, 1])), lin])
    close(
        (table.upper - table.estimate)[:3], stats.t.isf(0.05, 29) * gaps.sem() * np.sqrt([1, 3, 3])
    )
    close(
        agreement("d ~ a", data, percent=True).estimate["bias"],
        (200 * gaps / (data.a + data.d)).mean(),
    )
    with refused("one mismeasured regressor"):
        agreement("d ~ a + b")


def test_replicates_give_the_limits_of_single_readings():
    ragged = DATA.assign(c=DATA.c.where(DATA.index % 2 > 0))
    result = EIV.from_formula("replicates(d, e) ~ replicates(a, b, c)", ragged).fit("ols")
    table = result.agreement()
    true = np.array([2, 2 - 9.8, 2 + 9.8, 450 / (450 + 25 + 4)])
    assert (np.abs(table.estimate - true) < 0.7 * (table.upper - table.lower)).all()
    close(result.agreement(percent=True).estimate[:3], true[:3], 0.05)
    drawn = plots.difference(result, ax=Figure().subplots()).lines[1:4]
    close([each.get_ydata()[0] for each in drawn], table.estimate[:3])


@quiet
def test_the_intervals_cover():
    true = np.array([2, 2 - 9.8, 2 + 9.8, 450 / 479])
    tables = [agreement("replicates(d, e) ~ replicates(a, b, c)", DATA[i::200]) for i in range(200)]
    covered = np.mean([(each.lower < true) & (true < each.upper) for each in tables], axis=0)
    assert ((covered >= 0.91) & (covered < 0.99)).all()


@quiet
def test_the_intervals_follow_the_fits_clusters():
    data = DATA[:40].assign(patient=range(40))
    repeated = EIV.from_formula("d ~ a", pd.concat([data] * 5, ignore_index=True))
    table = repeated.fit("ols", cov_type="cluster", cov_kwds={"groups": "patient"}).agreement()
    widths = [each.upper - each.lower for each in (table, agreement("d ~ a", data))]
    close(widths[0]["bias"], widths[1]["bias"])
    close(widths[0], widths[1], 0.3)


@quiet
def test_one_large_cluster_widens_the_intervals():
    patient, missed = np.repeat(range(31), [60, *[3] * 30]), 0
    for random in map(np.random.default_rng, range(150)):
        x = random.normal(size=150)
        y = random.normal(x + random.normal(size=31)[patient], 0.5)
        model = EIV.from_formula("y ~ x", {"x": x, "y": y})
        bias = (
            model.fit("ols", cov_type="cluster", cov_kwds={"groups": patient}).agreement().iloc[0]
        )
        missed += not bias.lower < 0 < bias.upper
    assert missed <= 12
