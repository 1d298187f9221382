import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support import close, fit, quiet, refused

import eivreg
from eivreg import EIV, EIVError, EIVWarning
from eivreg._linear.lines.passing_bablok import pair_slopes


def line(x, y, **options):
    return fit({"x": x, "y": y}, "passing-bablok", "y ~ x", **options)


def brute_force(x, y, equivariant):
    """The slope and its limits, from all pairs in exact fractions. NaN where there is none."""
    pairs = [(c - a, d - b) for (a, b), (c, d) in itertools.combinations(zip(x, y, strict=True), 2)]
    sign = -1 if sum(np.sign(dx * dy) for dx, dy in pairs) < 0 else 1
    slopes = [Fraction(sign * dy, dx) if dx else math.inf for dx, dy in pairs if dx or dy]
    slopes = sorted(map(abs, slopes) if equivariant else (s for s in slopes if s != -1))
    count, steep = len(x), sum(slope < -1 for slope in slopes)
    places = round(1.959964 * math.sqrt(count * (count - 1) * (2 * count + 5) / 18))

    def at(shift):
        place = (len(slopes) - 1) / 2 + shift
        if place < 0 or math.ceil(place) + steep >= len(slopes):
            return math.nan
        return (
            sign * float(slopes[math.floor(place) + steep] + slopes[math.ceil(place) + steep]) / 2
        )

    return at(0), sorted([at(-places / 2), at(places / 2)])


@quiet
@settings(max_examples=150)
@given(
    st.integers(0, 10**6),
    st.integers(4, 70),
    st.sampled_from([2, 4, 12, 1000]),
    st.sampled_from([-2, -1, 0, 1, 3]),
    st.booleans(),
)
def test_it_equals_a_brute_force_count(seed, count, spread, slope, equivariant):
    random = np.random.default_rng(seed)
    x = random.integers(spread + 1, size=count)
    y = slope * x + random.integers(spread // 2 + 1, size=count)
    expected, limits = brute_force(x.tolist(), y.tolist(), equivariant)
    with pytest.MonkeyPatch.context() as patch:
        # So few pairs may be listed that even these samples are bracketed.
        patch.setattr(pair_slopes, "_MIN_POINTS_COUNTED", 0)
        patch.setattr(pair_slopes, "_LISTED_PER_POINT", 4)
        if not math.isfinite(expected) or not np.ptp(x) or not np.ptp(y):
            with pytest.raises(EIVError):
                line(x, y, equivariant=equivariant)
            return
        for scale, shift in ((1, 0), (100, 3.7)):
            result = line(x / scale + shift, y / scale + shift, equivariant=equivariant)
            close(result.params["x"], expected, 1e-9, 1e-12)
            if np.isfinite(limits).all():
                close(result.conf_int().loc["x"], limits, 1e-9, 1e-12)
            else:
                with refused("too few distinct points"):
                    result.conf_int()


@quiet
@pytest.mark.parametrize("digits", [0, 1, 12])
@pytest.mark.parametrize("equivariant", [False, True])
def test_many_points(digits, equivariant):
    random = np.random.default_rng(0)
    x, y = (random.uniform(5, 20, 1500) + random.normal(size=(2, 1500))).round(digits)
    first, second = np.triu_indices(1500, 1)
    across, up = ((each[first] - each[second]).round(13) for each in (x, y))
    with np.errstate(all="ignore"):
        slopes = np.where(across == 0, np.inf, up / across)[(across != 0) | (up != 0)]
    slopes = np.sort(np.abs(slopes) if equivariant else slopes[np.abs(slopes + 1) > 1e-11])
    slope = np.median(slopes[2 * np.count_nonzero(slopes < -1) :])
    close(line(x, y, equivariant=equivariant).params, [np.median(y - slope * x), slope], 1e-9, 1e-9)


def test_inversions_are_kendalls_discordant_pairs():
    order = np.random.default_rng(0).permutation(1001)
    tau = stats.kendalltau(np.arange(1001), order).statistic
    assert pair_slopes.count_inversions(order) == round((1 - tau) * 1001 * 1000 / 4)


@quiet
@pytest.mark.parametrize("centre", [10, 0])
def test_the_rank_intervals_cover(centre):
    random, hits = np.random.default_rng(0), []
    for _ in range(200):
        x, y = random.normal(centre, 3, 40) + random.standard_t(3, (2, 40)) / 2
        low, high = line(x, y).conf_int().to_numpy().T
        hits.append((low <= [0, 1]) & (high >= [0, 1]))
    assert (np.mean(hits, axis=0) > 0.91).all()
    assert np.mean(hits, axis=0)[1] < 0.985


def test_what_it_lacks_says_so_and_the_bootstrap_supplies_it(data):
    result = line(data.x1[:60], data.z1[:60])
    for member in (lambda: result.bse, result.cov_params, lambda: result.t_test("x = 1")):
        with refused("no standard errors.*bootstrap"):
            member()
    assert f"{result.conf_int(0.1).iloc[1, 0]:.4f}" in str(result.summary(0.1))
    assert f"{result.params['x']:.3f}" in str(eivreg.compare([result]))
    close(result.resid.median(), 0, 0, 1e-12)
    resampled = line(data.x1[:60], data.z1[:60], cov_type="bootstrap", cov_kwds={"seed": 0})
    close(result.bias_at([2, 5]), resampled.bias_at([2, 5]))


def test_a_curve_fails_the_check_of_linearity():
    x = np.linspace(1, 10, 100)
    with pytest.warns(EIVWarning, match="cusum"):
        line(x, x + (x - 5) ** 2 / 10)


@pytest.mark.parametrize("method", ["passing-bablok", "sma"])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "y ~ x1 + x2"}, "fits a line"),
        ({"formula": "y ~ x1 | exog(w)"}, "fits a line"),
        ({"formula": "y ~ x1 - 1"}, "fits a line"),
        ({"formula": "y ~ x1", "weights": "weight"}, "cannot take weights"),
    ],
)
def test_only_unweighted_lines(data, method, options, message):
    with refused(message):
        fit(data, method, **options)


def test_covariances_that_do_not_apply(data):
    with refused("has no cov_type='robust'"):
        line(data.x1, data.y, cov_type="robust")
    with refused("has no cov_type='rank'"):
        fit(data, cov_type="rank")


@quiet
def test_a_flat_line_is_not_called_curved():
    random = np.random.default_rng(0)
    flat = ({"x": random.uniform(1, 100, 50), "y": random.normal(10, 3, 50)} for _ in range(20))
    assert all(fit(each, "passing-bablok", "y ~ x").checks.passed["linearity"] for each in flat)


@pytest.mark.parametrize("equivariant", [False, True])
def test_unrelated_readings_warn(equivariant):
    x, y = np.random.default_rng(0).normal(size=(2, 50))
    with pytest.warns(EIVWarning) as caught:
        EIV.from_formula("y ~ x", {"x": x, "y": y}).fit("passing-bablok", equivariant=equivariant)
    assert any("hardly related" in str(each.message) for each in caught)
