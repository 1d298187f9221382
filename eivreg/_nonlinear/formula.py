"""What a formula may hold in a model that is not linear."""

from dataclasses import replace

from eivreg._data.formula.factor import Factor
from eivreg._data.formula.parser import Formula, enclosing, term_name
from eivreg._data.rows.kind import Kind
from eivreg._exceptions import SpecificationError

# Functions of R's formulas, with what takes their place.
_FROM_R = {
    "Surv": "Write the time left of '~', and give status= and entry=.",
    "strata": "Give strata= to PHReg.from_formula.",
    "cluster": "Fit with cov_type='cluster' and cov_kwds={'groups': ...}.",
    "offset": "Give offset= or exposure= to GLM.from_formula.",
}


def of_kind(formula: Formula, kind: Kind) -> Formula:
    if kind.is_linear:
        return formula
    for name in (name for factor in formula.factors for name in factor.functions.values()):
        if name in _FROM_R:
            raise SpecificationError(f"{name}() is not part of the formula here. {_FROM_R[name]}")
    if formula.instruments or formula.lewbel:
        raise SpecificationError(
            f"{kind.model} takes no iv(): instruments do not correct a model that is not linear. "
            "If yours is a second reading on the same scale, write replicates(x, z). Otherwise "
            "EIV fits the linear model."
        )
    if formula.response.replicates or (kind.is_cox and formula.response.versions):
        allowed = "" if kind.is_cox else ", or be validated(proxy, truth)"
        raise SpecificationError(
            f"{kind.model} cannot correct {formula.response.name}. Its outcome must be one exact "
            f"column{allowed}."
        )
    _check_absorbed(formula, kind)
    if not kind.is_cox:
        return replace(formula, kind=kind)
    if not (formula.mismeasured or formula.error_free):
        raise SpecificationError("Cox's model has no intercept, so it needs a regressor. Name one.")
    _check_outcome_unused(formula, kind)
    # The baseline hazard takes the intercept's place, so dummies are coded as beside one.
    return replace(formula, kind=kind, intercept="Intercept")


def _check_outcome_unused(formula: Formula, kind: Kind) -> None:
    """A row's time and status are known only at its end, so nothing before may rest on them."""
    read = list(formula.response.uses.values())
    # Of a time such as I(exit - start), a part may well be a regressor.
    columns = read if len(read) == 1 else []
    outcomes = [formula.response, *map(Factor.of_column, columns)]
    terms = formula.mismeasured + formula.error_free
    for _, term in enclosing([(each,) for each in outcomes], terms):
        raise SpecificationError(
            f"{term_name(term)!r} is built from the time of the event, so it would predict that "
            "event from the future. For an effect that changes with time, split each row into "
            "periods with entry=, cluster on the person, and interact with the period's start."
        )
    known_late = {*columns, *(each.column for each in kind.of_role("status"))}
    for each in kind.of_role("strata"):
        if each.column in known_late:
            raise SpecificationError(
                f"The strata must be known at the start, and {each.column!r} is the outcome. "
                "Leave it out of strata=."
            )


def _check_absorbed(formula: Formula, kind: Kind) -> None:
    if formula.absorbed and kind.is_cox:
        raise SpecificationError(
            "PHReg takes no absorb(). Give the factor as strata=, which gives each level a "
            "baseline hazard of its own."
        )
    if formula.absorbed and kind.is_binary:
        raise SpecificationError(
            f"A {kind.name} cannot take absorb(): with few rows in a level, its effect is too "
            "noisy and biases the slopes. Put a factor with large levels in exog() as C(name), or "
            "fit the linear probability model with EIV."
        )
    if len(formula.absorbed) > 1:
        raise SpecificationError(
            "A Poisson model can absorb one factor, since only one can be conditioned away. "
            "Absorb the largest, and put the others in exog() as C(name)."
        )
