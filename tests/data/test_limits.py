"""Large inputs take the work that they need, and past a stated limit they are refused."""

import re
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import close, fit, quiet, refused, same_fit

from eivreg import EIV, _limits
from eivreg._data.effects import fixed_effects

pytestmark = quiet


def classes(count, rows, right=0.9):
    random = np.random.default_rng(0)
    true = random.integers(count, size=rows)
    label = np.where(random.random(rows) < right, true, random.integers(count, size=rows))
    data = pd.DataFrame({"y": random.normal(true / count), "label": label, "truth": true})
    return data, pd.DataFrame((1 - right) / count + right * np.eye(count))


def test_the_manual_has_every_limit():
    manual = (Path(__file__).parents[2] / "docs/limits.md").read_text(encoding="utf-8")
    stated = re.findall(r"\| ([\d,]+) \|", manual)
    limits = [f"{value:,}" for name, value in vars(_limits).items() if name.isupper()]
    assert sorted(stated) == sorted(limits)


def test_classes_take_memory_for_their_columns_and_not_for_their_pairs():
    (data, rates), peaks = classes(30, 10_000), []
    model = EIV.from_formula("y ~ C(label)", data)
    for table in rates, rates, (rates * 600).round():
        tracemalloc.start()
        model.fit(misclassification=table)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1] < 10 * 8 * 30 * 10_000


@pytest.mark.parametrize(
    "terms", ["C(label) * w", "C(label) * x", "C(label) * other", "label + other | absorb(g)"]
)
def test_the_variance_of_counts_is_that_of_the_derivative_in_each_rate(terms):
    (data, rates), random = classes(3, 1500), np.random.default_rng(1)
    data = data.assign(
        g=data.index % 90, other=random.integers(2, size=1500), weight=random.lognormal(size=1500)
    )
    data[["x", "w"]] = random.normal(1, 1, (1500, 2))
    counts, options = (rates * 90).round(), {"strict": False}
    options |= {"error_sd": {"x": 0.3}} if "x" in terms else {}
    others = {"other": {"sensitivity": 0.9, "specificity": 0.95}} if "other" in terms else {}
    model = EIV.from_formula(
        f"y ~ {terms.replace('* w', '+ C(label):w | exog(w)')}", data, weights="weight"
    )

    def with_table(table):
        return model.fit(misclassification={"label": table, **others}, **options)

    known, added = with_table(counts / 90), 0
    for true, row in enumerate(counts.to_numpy() / 90):
        moves = []
        for cell in np.eye(3):
            moved = counts / 90
            moved.loc[true] += 1e-6 * (cell - row)
            moves.append((with_table(moved).params - known.params) / 1e-6)
        added += row @ np.square(moves) / 90
    close(with_table(counts).bse ** 2 - known.bse**2, added, 1e-4)


def test_many_poor_classes_are_not_singular_and_too_many_are_refused():
    data, rates = classes(70, 20_000, 0.7)
    assert len(fit(data, None, "y ~ C(label)", misclassification=rates).params) == 70
    data, rates = classes(600, 12_000)
    with refused("600 classes, and a misclassified variable may have 200"):
        fit(data, None, "y ~ C(label)", misclassification=rates)
    with refused("600 classes, and the limit is 500"):
        fit(data, None, "y ~ C(validated(label, truth))")


def test_products_of_errors_that_would_not_fit_in_memory(monkeypatch):
    monkeypatch.setattr(_limits, "ERROR_ENTRIES", 10_000)
    data, rates = classes(5, 1000)
    with refused("error covariances in each of 1,000 rows"):
        fit(
            data,
            None,
            "y ~ C(label) * truth",
            misclassification={"label": rates},
            error_sd={"truth": 0.1},
        )


def test_too_many_absorbed_factors(data):
    with refused("21 factors, and the limit is 20"):
        fit(data, formula=f"y ~ x1 | absorb({'+'.join(f'I(firm % {j + 2})' for j in range(21))})")


def test_a_depth_beyond_the_panel():
    def model(periods):
        true = np.random.default_rng(0).normal(size=(40, periods)).cumsum(axis=1).ravel()
        unit, time = np.indices((40, periods)).reshape(2, -1)
        data = {"y": true + np.sin(true * 99), "x": true, "unit": unit, "t": time}
        return EIV.from_formula("y ~ x | absorb(unit)", data)

    same_fit(*(model(5).fit("griliches-hausman", time="t", depth=depth) for depth in (3, 10**19)))
    with refused("Too few periods"):
        model(5).fit("griliches-hausman", time="t", ma_order=10**19)
    with refused("596 instruments, and the limit is 200"):
        model(300).fit("griliches-hausman", time="t", depth=10**6)


def test_a_chain_of_singletons_unravels_as_it_would_in_rounds(monkeypatch):
    random, chain = np.random.default_rng(0), np.arange(300)
    factors = [np.r_[(chain + j) // 2, random.integers(150, 400, 700)] for j in (0, 1)]
    quick = fixed_effects.without_singletons(factors)
    monkeypatch.setattr(fixed_effects, "_MAX_SINGLETON_ROUNDS", 10**6)
    assert (quick == fixed_effects.without_singletons(factors)).all()
    assert 0 < quick.sum() < 700


def test_bias_at_starts_no_long_bootstrap_unasked(monkeypatch, data):
    monkeypatch.setattr(_limits, "UNASKED_BOOTSTRAP", 100)
    with refused("Fit with cov_type='bootstrap'"):
        fit(data, "passing-bablok", "y ~ x1").bias_at(1)
