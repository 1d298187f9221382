"""Wald's, Bartlett's and Durbin's estimators: IV with an instrument made from an ordering."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from eivreg import _arguments
from eivreg._arguments import quoted
from eivreg._data.algebra.moments import Features
from eivreg._data.algebra.regression import regress
from eivreg._data.effects.demeaning import before_demeaning
from eivreg._data.sample.sample import Problem, Request, Requests, Sample
from eivreg._data.table.names import locate
from eivreg._data.table.table import as_columns
from eivreg._engine.estimate import Estimate, Linear, Words
from eivreg._engine.method import Method, Option, Options
from eivreg._exceptions import EIVError, SpecificationError
from eivreg._linear.instruments.kclass import k_class
from eivreg._linear.instruments.system import first_stage, require_rows_for
from eivreg._types import Array

# For each mismeasured regressor, the extra that orders it, or None for its own values.
Orderings = tuple[str | None, ...]


def _read(options: Options, sample: Sample, requests: Requests) -> Options:
    layout, order_by = sample.layout, options.get("order_by")
    names = layout.named(layout.mismeasured)
    if order_by is None:
        given = {}
    elif isinstance(order_by, Mapping):
        among = "a mismeasured regressor"
        given = {locate(name, names, "order_by", among): v for name, v in order_by.items()}
    else:
        listed = as_columns(order_by, len(names) + 1)
        if len(listed) != len(names):
            raise SpecificationError(
                f"order_by gives {len(listed)} ordering(s) for the {len(names)} mismeasured "
                f"regressor(s) {quoted(names)}. Give one for each, as a list or a dict."
            )
        given = dict(enumerate(listed))
    keys = {j: f"order_by for {names[j]!r}" for j in given}
    requests.update({keys[j]: Request(value, "order") for j, value in given.items()})
    return {**options, "order_by": tuple(keys.get(j) for j in range(len(names)))}


def wald(problem: Problem, *, order_by: Orderings) -> Estimate:
    """IV on being above or below the median: the slope between the two groups' means."""
    return _grouped(problem, order_by, 0.5, "above or below the median")


def bartlett(problem: Problem, *, order_by: Orderings, tail: float = 1 / 3) -> Estimate:
    """IV on the top against the bottom `tail`: the slope between the outer groups' means."""
    return _grouped(problem, order_by, tail, f"top against bottom {tail:.1%}")


def rank(problem: Problem, *, order_by: Orderings) -> Estimate:
    """Durbin's IV on the ranks r: b = (r'X)^-1 r'y."""
    return _grouped(problem, order_by, None, "ranks")


def _positions(values: Array, weights: Array) -> Array:
    """The share of the sample below each value, counting half of those tied with it."""
    _, codes = np.unique(values, return_inverse=True)
    tied = np.bincount(codes, weights)
    return ((tied.cumsum() - tied / 2) / tied.sum())[codes]


def _contrast(positions: Array, weights: Array, tail: float, name: str) -> Array:
    """The instrument whose product with a variable is its top mean less its bottom mean."""
    top, bottom = positions > 1 - tail + 1e-12, positions < tail - 1e-12
    if not top.any() or not bottom.any():
        raise EIVError(
            f"The {'bottom' if top.any() else 'top'} group of {name} is empty: there are too few "
            f"rows or too many ties for tail={tail:g}. Raise tail, or use method='rank'."
        )
    return (top / weights[top].sum() - bottom / weights[bottom].sum()) * weights.sum()


def _grouped(problem: Problem, order_by: Orderings, tail: float | None, label: str) -> Estimate:
    layout = problem.layout
    rows = problem.rows.in_memory("A grouping estimator")
    require_rows_for(problem, len(order_by))
    weights = np.ones(rows.nobs) if rows.weights is None else rows.weights
    observed = (
        before_demeaning(rows).raw().collect(lambda block: block.values()[list(layout.mismeasured)])
    )
    extras, own = {}, []
    for name, key, values in zip(layout.named(layout.mismeasured), order_by, observed, strict=True):
        ordering = values if key is None else rows.extras[key]
        if ordering.min() == ordering.max():
            raise EIVError(
                f"The ordering is constant: {key or repr(name)} is the same in every row used. "
                "Order by a variable that rises with the true regressor."
            )
        positions = _positions(ordering, weights)
        if key is None or _same_order(positions, _positions(values, weights)):
            own.append(name)
        extras[f"the grouping of {name}"] = (
            positions - 0.5
            if tail is None
            else _contrast(positions, weights, tail, key or repr(name))
        )
    features, instruments = Features(len(layout.names), tuple(extras)), np.array([*extras.values()])
    regression = regress(
        rows.with_columns(lambda block: instruments[:, block.span], features.extras),
        layout,
        features,
    )
    vectors = np.eye(features.size)[:, features.variables :]
    system = first_stage(regression, vectors, list(extras), with_constant=True)
    words = Words(
        "an ordering that is related to the true regressor but not to any error",
        details=(("Instruments", label),),
    )
    estimate = replace(k_class(system, 0.0, False), words=words)
    if not own:
        return estimate
    note = (
        f"Warning: the grouping is on the observed {', '.join(own)}, whose errors help to decide "
        "the groups. The estimate is inconsistent and keeps most of the bias of OLS. Pass "
        "order_by= with an ordering that is independent of the errors."
    )
    estimate = estimate.saying(
        notes=(note,), cautions=("Grouped on the observed regressor, so inconsistent",)
    )
    return replace(estimate, linear=Linear(regression, estimate.coefficients, is_consistent=False))


def _same_order(first: Array, second: Array) -> bool:
    return bool(np.allclose(first, second, 0, 1e-12) or np.allclose(first, 1 - second, 0, 1e-12))


def _tail(name: str, given: object) -> float:
    if not 0 < (tail := _arguments.number(name, given)) <= 0.5:
        raise SpecificationError(
            f"tail must lie in (0, 0.5], not {given!r}: it is each group's share."
        )
    return tail


_ORDER_BY = Option(
    "order_by", "For each mismeasured regressor, an ordering that is independent of the errors."
)
_TAIL = Option("tail", "The share of the rows in each outer group (default 1/3).", _tail)
RANK = Method(
    "rank",
    "Durbin rank IV",
    rank,
    (_ORDER_BY,),
    read=_read,
    needs_memory="ordering",
    is_ols_if_exact=True,
)
WALD = replace(RANK, name="wald", title="Wald grouping", estimator=wald, is_smooth=False)
BARTLETT = replace(
    WALD, name="bartlett", title="Bartlett grouping", estimator=bartlett, options=(_ORDER_BY, _TAIL)
)
