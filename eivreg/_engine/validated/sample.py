"""The validation sample: the rows that have both proxies and true values."""

from dataclasses import dataclass, replace

import numpy as np

from eivreg._data.algebra.regression import Regression
from eivreg._data.effects.demeaning import before_demeaning
from eivreg._data.rows.blocks import VALIDATED, Block, MemoryRows, Rows
from eivreg._data.sample.sample import Request, Requests, Sample
from eivreg._engine.estimate import Details
from eivreg._engine.method import Option, Options
from eivreg._exceptions import EIVError, SpecificationError
from eivreg._types import Array, Indices

_MAX_LISTED = 12


# The extra that holds each row's probability of being validated, if the user gave it.
PROBABILITIES = "validation_prob"


@dataclass(frozen=True)
class ValidationSample:
    """The rows that have both proxies and true values, in the coordinates of a regression."""

    regression: Regression
    # All rows of the sample.
    rows: MemoryRows
    # The positions of the validated rows among them, or None for an external validation sample.
    positions: Indices | None
    # Their inverse-probability weights, times any weights of the model.
    weights: Array
    # The proxy and the true value of each variable of the layout, in the user's units.
    proxies: Array
    truths: Array
    # The working variables [W, X, y] from the proxies, and the true values less those.
    values: Array
    gaps: Array

    @classmethod
    def of(
        cls, regression: Regression, external: tuple[Array, Array] | None = None
    ) -> "ValidationSample":
        rows, positions = regression.rows.in_memory("validated()"), None
        scale = np.where(rows.origin.scale > 0, rows.origin.scale, np.inf)[:, None]
        if external is None:
            positions = np.flatnonzero(rows.extras[VALIDATED])
            _require_enough(regression, len(positions))
            (proxies, truths), chosen = proxies_and_truths(rows), rows.take(positions)
            values, weights = chosen.collect(Block.values), chosen.weights
            if PROBABILITIES in rows.extras:
                weights = (1.0 if weights is None else weights) / chosen.extras[PROBABILITIES]
        else:
            (proxies, truths), weights = external, None
            _require_enough(regression, proxies.shape[1])
            values = (proxies - rows.origin.center[:, None]) / scale
        mapping = regression.variables.T
        weights = np.ones(values.shape[1]) if weights is None else weights / weights.mean()
        return cls(
            regression,
            rows,
            positions,
            weights,
            proxies,
            truths,
            mapping @ values,
            mapping @ ((truths - proxies) / scale),
        )

    def __len__(self) -> int:
        return len(self.weights)

    def describe(self) -> Details:
        regression, layout, phrases = self.regression, self.regression.layout, []
        given = regression.rows.extras.get(PROBABILITIES)
        as_sampled = None if given is None else 1 / given[self.positions]
        for variable in layout.validated[:_MAX_LISTED]:
            proxy, truth = self.proxies[variable], self.truths[variable]
            if len(np.unique([proxy, truth])) <= 2:
                same = np.average(proxy == truth, weights=as_sampled)
                phrases.append(f"{layout.names[variable]}: the same in {same:.1%}")
            elif np.ptp(proxy) and np.ptp(truth):
                (first, both), (_, second) = np.cov(proxy, truth, aweights=as_sampled)
                correlation = both / np.sqrt(first * second)
                phrases.append(f"{layout.names[variable]}: correlation {correlation:.3f}")
        where = "in the calibration data" if self.positions is None else f"of {regression.nobs:,}"
        if given is not None:
            where += f", with probabilities from {given.min():.3g} to {given.max():.3g}"
        exact = layout.named(tuple(v for v in layout.mismeasured if v not in layout.validated))
        rows = ("Validated rows", f"{len(self):,} {where}"), ("Proxy and truth", "; ".join(phrases))
        return (*rows, ("Taken as exact", ", ".join(exact))) if exact else rows


def proxies_and_truths(rows: MemoryRows) -> tuple[Array, Array]:
    """Each variable's proxy and true value in the validated rows, in the user's units."""
    raw = before_demeaning(rows).take(np.flatnonzero(rows.extras[VALIDATED])).raw()
    return raw.collect(Block.values), replace(raw, columns=raw.truth).collect(Block.values)


def sampling_probabilities(rows: Rows) -> Array:
    """Each row's probability of being validated. Unless it was given, all have the same."""
    given = rows.extras.get(PROBABILITIES)
    return np.full(rows.nobs, np.mean(rows.extras[VALIDATED])) if given is None else given


def _require_enough(regression: Regression, count: int) -> None:
    layout = regression.layout
    needed, name = regression.variables.shape[1] + 1, layout.names[layout.validated[0]]
    if not count:
        raise EIVError(
            f"There are no validated rows: no row has all true values of {name}. Check that "
            "column's name, or use method='calibration' with calibration_data=."
        )
    if count < needed:
        absorb = " In EIV, a factor with many levels can go in absorb() instead."
        raise EIVError(
            f"Too few validated rows: this model needs at least {needed}, and there are {count}. "
            f"Validate more rows, or use fewer regressors.{absorb if layout.dummies else ''}"
        )


VALIDATION_PROB = Option(
    "validation_prob",
    "Each row's known probability of being validated, if those probabilities are unequal.",
)


def read_validated(name: str, options: Options, sample: Sample, requests: Requests) -> Options:
    if not sample.layout.validated:
        raise SpecificationError(
            f"method={name!r} needs validated(proxy, truth) in the formula, as in "
            "'y ~ validated(x, x_true)'."
        )
    if (given := options.get("validation_prob")) is not None:
        if isinstance(given, int | float | np.number):
            given = np.full(sample.rows_given, given)
        requests[PROBABILITIES] = Request(given, "probability")
    return {key: value for key, value in options.items() if key != "validation_prob"}
