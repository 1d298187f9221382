"""Samples of six curves. x's error is about 4% of its range, and y's 3% of its own.

The tests take a few draws of some, and benchmarks/curves.py takes many of all.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from eivreg import Curve

BARS = {"error_sd": {"x": "sx", "y": "sy"}}


class Shape(NamedTuple):
    expression: str
    true: dict
    low: float
    high: float

    def at(self, x, params=None):
        values = self.true if params is None else dict(zip(self.true, params, strict=True))
        return eval(self.expression, {"np": np, "x": x, **values})

    @property
    def start(self):
        return {
            name: value * (1.2, 0.85)[j % 2] for j, (name, value) in enumerate(self.true.items())
        }

    def draw(self, random, nobs, has_scatter=False, of_x=0.04):
        true = np.linspace(self.low, self.high, nobs)
        mean, (sx, sy) = self.at(true), random.uniform(0.75, 1.25, (2, nobs))
        sx, sy = of_x * np.ptp(true) * sx, 0.03 * np.ptp(mean) * sy
        y = random.normal(mean, np.hypot(sy, 0.05 * np.ptp(mean) * has_scatter))
        return pd.DataFrame({"x": random.normal(true, sx), "y": y, "sx": sx, "sy": sy})

    def model(self, data):
        return Curve.from_formula(f"y ~ {self.expression}", data, self.start)

    def by_odrpack(self, data, **options):
        from odrpack import odr_fit

        x, y, sx, sy = (data[name].to_numpy() for name in ("x", "y", "sx", "sy"))
        code, names = compile(self.expression, "", "eval"), list(self.true)

        def curve(x, params):
            return eval(code, {"np": np, "x": x, **dict(zip(names, params, strict=True))})

        start = list(self.start.values())
        return odr_fit(curve, x, y, start, weight_x=sx**-2, weight_y=sy**-2, **options)


SHAPES = {
    "exponential": Shape("a * np.exp(-b * x)", {"a": 10, "b": 0.5}, 0, 5),
    "power": Shape("a * x**b", {"a": 2, "b": 1.7}, 2, 10),
    "Michaelis-Menten": Shape("a * x / (b + x)", {"a": 10, "b": 3}, 1, 12),
    "logistic": Shape(
        "a + (b - a) / (1 + np.exp((c - x) / d))", {"a": 1, "b": 9, "c": 5, "d": 1}, 0, 10
    ),
    "quadratic": Shape("a + b * x + c * x**2", {"a": 1, "b": 0.5, "c": 1}, -2, 2),
    "peak": Shape("a * np.exp(-((x - b) / c) ** 2 / 2)", {"a": 10, "b": 5, "c": 1.5}, 0, 10),
}
