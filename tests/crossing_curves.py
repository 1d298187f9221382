"""A curve's methods crossed with the errors, the covariances and the frames."""

import io
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from crossing import FRAMES
from curve_designs import SHAPES
from support import close

from eivreg import EIVError, EIVWarning
from eivreg._curve.model import CURVE
from eivreg._engine.inference.covariance import KEYWORDS, MODEL_BASED, RESAMPLED

SHAPE, KINDS = SHAPES["exponential"], [kind for kind in KEYWORDS if kind not in ("HC0", "rank")]
DATA = SHAPE.draw(np.random.default_rng(0), 60).assign(g=np.arange(60) % 6)
WAYS = {
    "constant": {"error_cov": {"x": 0.04, "y": 0.08}},
    "per row": {"error_sd": {"x": "sx", "y": "sy"}},
    "correlated": {"error_sd": {"x": "sx", "y": "sy"}, "error_corr": 0.1},
    "reliability": {"reliability": 0.9},
}


class Case(NamedTuple):
    method: str
    way: str
    cov_type: str
    frame: str

    def __str__(self):
        return ", ".join(self)

    def fit(self, data=DATA):
        settings = {"groups": "g"} if self.cov_type in ("cluster", *RESAMPLED) else {}
        settings |= {"reps": 4, "seed": 0} if self.cov_type == "bootstrap" else {}
        model, options = SHAPE.model(FRAMES[self.frame](data)), WAYS[self.way]
        with warnings.catch_warnings(action="ignore", category=EIVWarning):
            return model.fit(self.method, cov_type=self.cov_type, cov_kwds=settings, **options)


def is_offered(case):
    is_lacking = case.method == "corrected" and case.cov_type in MODEL_BASED
    return not (is_lacking or case.way == "reliability" or case.frame == "dask")


def every_pair():
    frames = ["pandas", "polars"]
    for method in CURVE.methods:
        for i, way in enumerate(WAYS):
            for j, kind in enumerate(KINDS):
                yield Case(method.name, way, kind, frames[(i + j) % 2])
        yield Case(method.name, "constant", "robust", "dask")


def check(case):
    """The reason if the combination is refused, and else None once all that it must holds."""
    try:
        result = case.fit()
    except EIVError as error:
        return str(error)
    assert (np.abs(result.params - pd.Series(SHAPE.true)) < 5 * result.bse).all()
    result.save(file := io.BytesIO())
    assert str(type(result).load(io.BytesIO(file.getvalue())).summary()) == str(result.summary())
    other = case._replace(frame="pandas").fit(DATA if case.cov_type == "bootstrap" else DATA[::-1])
    close([other.params, other.bse], [result.params, result.bse], 1e-5)
    return None
