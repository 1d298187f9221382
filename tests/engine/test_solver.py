"""The solver, on equations of one coefficient whose roots are known."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from support import close

from eivreg._data.rows.blocks import Columns, MemoryRows, Origin, Rows
from eivreg._engine.equations.equations import Equations, Nuisance
from eivreg._engine.equations.roots import NoMaximumError, NoRootError, roots
from eivreg._engine.equations.stacking import stacked


def rows_of(values):
    return MemoryRows((Columns.of(values[None]),), Origin.none(2), len(values))


@dataclass(frozen=True)
class Parabola(Equations):
    """The mean of y - b + share * curve * b^2. For a mean of 1, curve can reach 1/4."""

    rows: Rows
    curve: float
    has_pilot: bool = True

    def scores(self, point):
        b = point.coefficients
        return lambda block: (block.response() - b + point.share * self.curve * b**2)[None]

    def effective(self, point):
        return lambda block: np.ones((1, block.size))

    def start(self):
        return np.zeros(1)

    def on(self, rows):
        return replace(self, rows=rows)

    def nuisances(self):
        def moved(step):
            return replace(self, curve=self.curve + step / 100)

        return [Nuisance(moved, lambda block: np.sin(block.response())), Nuisance(moved, None)]


def around_one(count):
    values = np.random.default_rng(0).normal(size=count)
    return rows_of(values - values.mean() + 1)


@pytest.mark.parametrize("count", [50, 20_000])
@pytest.mark.parametrize("curve", [0.1, 0.2499])
def test_the_root_is_the_one_that_continues_the_naive_fit(count, curve):
    equations = Parabola(around_one(count), curve)
    naive, root = roots(equations, [equations], 1)
    close(naive.coefficients, 1)
    close(root.coefficients, (1 - (1 - 4 * curve) ** 0.5) / (2 * curve), 1e-8)


def test_without_a_root_it_tells_how_far_it_came():
    equations = Parabola(around_one(50), 0.4)
    with pytest.raises(NoRootError) as caught:
        roots(equations, [equations], 1)
    assert 0.625 - 1 / 128 <= caught.value.share <= 0.625


def test_a_likelihood_that_keeps_rising_has_no_maximum():
    class Rising(Parabola):
        def scores(self, point):
            return lambda block: np.full((1, block.size), np.exp(-point.coefficients))

    with pytest.raises(NoMaximumError) as caught:
        roots(Rising(around_one(5), 0), [], 1)
    assert caught.value.direction[0] > 0


def test_estimated_figures_are_stacked():
    equations = Parabola(around_one(50), 0.1)
    point = roots(equations, [equations], 1)[1]
    (root,), (b,), y = (
        stacked([equations], [point]),
        point.coefficients,
        equations.rows.whole().response(),
    )
    slope, through = 1 - 0.2 * b, b**2 / 100
    close(equations.rows.collect(root.influence)[0], (y - 1 + through * np.sin(y)) / slope, 1e-7)
    close(root.external, [[through / slope]], 1e-7)
