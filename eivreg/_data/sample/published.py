"""A sample known only through its covariance table."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from eivreg import _arguments
from eivreg._data.formula.design import Design, build_design
from eivreg._data.formula.factor import Factor
from eivreg._data.formula.parser import Term, parse, term_name
from eivreg._data.formula.scope import Scope
from eivreg._data.rows.blocks import Block, Origin, Rows
from eivreg._data.rows.layout import ONES
from eivreg._data.sample.sample import Request, Sample
from eivreg._data.sample.screening import Recipe
from eivreg._data.table.matrices import labelled_matrix, require_semidefinite
from eivreg._data.table.names import locate
from eivreg._exceptions import NotAvailableError, SpecificationError
from eivreg._types import Array


@dataclass(eq=False)
class SecondMoments(Rows):
    """Takes the place of rows when only the `root` of their cross-products is known."""

    origin: Origin
    nobs: int
    root: Array | None

    @property
    def is_weighted(self) -> bool:
        return False

    def sum(self, function: Callable[[Block], Any]) -> NoReturn:
        self.in_memory("This")

    def in_memory(self, purpose: str) -> NoReturn:
        raise NotAvailableError(
            f"{purpose} needs the rows, and a covariance table has only second moments. "
            "Use EIV.from_formula on the data."
        )


@dataclass(eq=False)
class PublishedSample(Sample):
    recipe: Recipe
    design: Design
    rows: SecondMoments
    rows_given: int
    dropped: Mapping[str, int]

    def with_inputs(self, requests: Mapping[str, Request]) -> "PublishedSample":
        for key in requests:
            self.rows.in_memory(key)
        return self

    def stored_data(self) -> dict[str, Any]:
        return stored_moments(self.rows, self.layout)


def stored_moments(rows: Any, layout: Any) -> dict[str, Any]:
    return {
        "kind": "moments",
        "center": rows.origin.center,
        "scale": rows.origin.scale,
        "root": rows.root,
        "partialled": layout.partialled,
        "has_means": ONES in layout.coefficients or ONES not in layout.error_free,
    }


def hide_partialled(design: Design, count: int, has_means: bool) -> Design:
    """Record the columns partialled out of a table, and hide the intercept if it lacks means."""
    coefficients = design.layout.coefficients[0 if has_means else 1 :]
    return replace(
        design, layout=replace(design.layout, partialled=count, coefficients=coefficients)
    )


def from_table(text: str, cov: Any, nobs: Any, means: Any, n_partialled: Any) -> PublishedSample:
    labels, matrix = labelled_matrix(cov, "cov")
    nobs = _arguments.integer("nobs", nobs, 2)
    written = parse(text, labels)
    if written.absorbed or written.lewbel:
        raise SpecificationError(
            "absorb() and lewbel() need the rows, and a covariance table has only second moments. "
            "Use EIV.from_formula on the data, or count absorbed fixed effects in n_partialled."
        )

    def as_columns(terms: tuple[Term, ...]) -> tuple[Term, ...]:
        # A transform cannot be computed from moments, so each term must be a label of the table.
        return tuple((Factor.of_column(term_name(term)),) for term in terms)

    formula = replace(
        written,
        mismeasured=as_columns(written.mismeasured),
        error_free=as_columns(written.error_free),
        instruments=as_columns(written.instruments),
    )
    design = build_design(formula, Scope(), dict.fromkeys(formula.factors, 1))
    count = _arguments.integer("n_partialled", n_partialled, 0)
    names = list(design.layout.names[1:])
    chosen = [locate(name, labels, "The formula", "in the covariance table") for name in names]
    matrix = matrix[np.ix_(chosen, chosen)] * (nobs - 1) / nobs
    require_semidefinite(matrix, names, "cov")

    if means is not None:
        center = _means(means, labels, chosen)
    elif formula.intercept:
        center = np.zeros(len(names))
    else:
        raise SpecificationError("A model without an intercept needs the means. Pass means=.")
    scale = np.sqrt(np.diag(matrix))
    divisor = np.where(scale > 0, scale, 1)
    eigenvalues, vectors = np.linalg.eigh(matrix / np.outer(divisor, divisor))
    eigenvalues[eigenvalues < 1e-14 * len(names)] = 0
    root = np.zeros((len(names) + 1,) * 2)
    root[ONES, ONES] = 1
    root[1:, 1:] = np.linalg.qr(np.sqrt(eigenvalues)[:, None] * vectors.T, mode="r")
    rows = SecondMoments(Origin(np.r_[0, center], np.r_[1, scale]), nobs, root)
    recipe = Recipe(formula, Scope(), "drop")
    return PublishedSample(
        recipe, hide_partialled(design, count, means is not None), rows, nobs, {}
    )


def _means(means: Any, labels: list[str], chosen: list[int]) -> Array:
    if not isinstance(means, Mapping | pd.Series):
        raise SpecificationError("means must be a dict or a Series, labelled by variable.")
    given = {str(name): value for name, value in means.items()}
    absent = [labels[j] for j in chosen if labels[j] not in given]
    if absent:
        raise SpecificationError(f"means has no value for {_arguments.quoted(absent)}. Add it.")
    return np.array(
        [_arguments.number(f"The mean of {labels[j]!r}", given[labels[j]]) for j in chosen]
    )
