"""The true coefficient of each term of a fitted formula."""

import numpy as np

from eivreg._data.rows.blocks import Block
from eivreg._data.rows.layout import RESPONSE
from eivreg._data.sample.sample import Sample, rows_of
from eivreg._data.sample.screening import evaluate
from eivreg._data.table.table import Table
from eivreg._exceptions import EIVError
from eivreg._simulation import design as designs


def true_coefficients(
    design: designs.SimulationDesign, sample: Sample, error_free: Table
) -> dict[str, tuple[str, float]]:
    """For each term, the name under which it is reported and its true coefficient.

    A transformed term has the coefficient that reproduces y exactly from the values without
    error, or NaN if there is none.
    """
    layout, formula = sample.layout, sample.recipe.formula
    truth = {name: design.truth(name) for name in layout.named(layout.coefficients)}
    response, *factors = (
        (each.versions or [each])[0] for each in (formula.response, *formula.regressor_factors)
    )
    is_plain = response.column == designs.RESPONSE
    if is_plain and all(factor.column for factor in factors):
        return truth
    solved = _solve(sample, error_free)
    for position, (term, (name, _)) in enumerate(truth.items()):
        if solved is not None:
            truth[term] = name, solved[position]
        elif not is_plain or term not in error_free:
            truth[term] = name, np.nan
    return truth


def _solve(sample: Sample, error_free: Table) -> list[float] | None:
    recipe = sample.recipe
    try:
        screened = evaluate(recipe.formula.factors, error_free, recipe.scope, learn=False)
        values = rows_of(screened, sample.design, len(error_free)).collect(Block.values)
    except (EIVError, ValueError):
        return None
    terms, response = values[list(sample.layout.coefficients)].T, values[RESPONSE]
    sizes, size = np.linalg.norm(terms, axis=0), np.linalg.norm(response)
    solved, _, rank, _ = np.linalg.lstsq(
        terms / np.where(sizes > 0, sizes, 1), response, rcond=None
    )
    if rank < len(sizes) or np.linalg.norm(terms @ (solved / sizes) - response) > 1e-9 * size:
        return None
    return (np.where(np.abs(solved) < 1e-12 * size, 0, solved) / sizes).tolist()
