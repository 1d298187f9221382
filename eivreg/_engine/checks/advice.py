"""Advice that several checks give."""

from eivreg._engine.checks.check import Advice
from eivreg._engine.solution import Solution
from eivreg._linear.instruments.higher_moments import PRESETS


def other_moments(solution: Solution, alternatives: str) -> Advice:
    """The instruments that assume least, unless the fit has those or assumes no more."""
    chosen = solution.options.get("instruments")
    if chosen is None or set(chosen.higher) <= set(PRESETS["distribution-free"]):
        return Advice(f"Try {alternatives}.")
    return Advice(f"Try {{}}, or else {alternatives}.", {"instruments": "distribution-free"})


def absorbed_as_groups(solution: Solution, position: int) -> str | None:
    recipe = solution.sample.recipe
    term = recipe.formula.absorbed[position]
    names = [name for factor in term for name in recipe.scope.columns(factor)]
    is_plain = all(f.column or f.name == f"C({name})" for f, name in zip(term, names, strict=False))
    return ":".join(names) if is_plain and len(names) == len(term) else None


def only_if_linear(solution: Solution, wording: str) -> Advice:
    if solution.problem.layout.kind.is_linear:
        return Advice(wording)
    return Advice("No method of this model allows for that. Drop the term, or use EIV.")
