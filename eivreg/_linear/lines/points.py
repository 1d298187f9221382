"""The points of a line with their error bars, and the options that the lines share."""

from typing import NamedTuple

import numpy as np

from eivreg._data.algebra.regression import Regression
from eivreg._data.rows.blocks import Block
from eivreg._data.sample.sample import Requests, Sample
from eivreg._engine.method import Options
from eivreg._errors.description import ErrorDescription
from eivreg._errors.known_errors import KnownErrors
from eivreg._exceptions import SpecificationError
from eivreg._types import Array


class LinePoints(NamedTuple):
    """Each point's x and y in working units, with the controls partialled out."""

    x: Array
    y: Array
    # The errors' variances and covariance.
    xx: Array
    yy: Array
    xy: Array

    @classmethod
    def of(cls, regression: Regression, known: KnownErrors) -> "LinePoints":
        values = regression.scorer(regression.variables[:, -2:])

        def both(block: Block) -> Array:
            errors = known.of_rows(block)[[0, 1, 0], [0, 1, 1]]
            return np.vstack([values(block), np.broadcast_to(errors, (3, block.size))])

        return cls(*regression.rows.in_memory("This fit").collect(both))

    def stated(self, slope: float | Array) -> Array:
        """The variance that the errors give each residual."""
        return self.yy + slope * (slope * self.xx - 2 * self.xy)


def has_error_bars(errors: ErrorDescription) -> bool:
    return not (errors.is_estimated or errors.reliability or errors.variation)


def require_error_bars(name: str, errors: ErrorDescription, instead: str) -> None:
    if not has_error_bars(errors):
        raise SpecificationError(
            f"method={name!r} needs error bars, given as error_sd or error_cov. It takes no "
            f"reliability, error_cv or replicates(), since {instead}."
        )


def read_unweighted_line(
    name: str, options: Options, sample: Sample, requests: Requests
) -> Options:
    sample.layout.require_line(f"method={name!r}", "method='weighted' or 'scatter'")
    if sample.rows.is_weighted:
        raise SpecificationError(
            f"method={name!r} cannot take weights. Build the model without them, or use "
            "method='weighted'."
        )
    return options
