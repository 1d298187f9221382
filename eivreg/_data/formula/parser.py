"""The formula language: ``y ~ MISMEASURED | exog(ERROR-FREE) + iv(EXTERNAL INSTRUMENTS)``."""

import re
import tokenize
from collections.abc import Container, Iterable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from typing import TypeAlias

import patsy

from eivreg._arguments import suggestion
from eivreg._data.formula.factor import Factor, parse_factor, split
from eivreg._data.formula.outcome import Outcome
from eivreg._data.formula.terms import Side, expand
from eivreg._data.table.names import quote_columns
from eivreg._exceptions import EIVError, SpecificationError

_ROLES = ("exog", "iv", "absorb", "lewbel")
# The advice appended to the message for a malformed formula.
_SYNTAX_HINT = "Write it as 'y ~ x1 + x2 | exog(w) + iv(z)'; the part from the bar on is optional."


Term: TypeAlias = tuple[Factor, ...]


@dataclass(frozen=True)
class Formula:
    response: Factor
    intercept: str | None
    mismeasured: tuple[Term, ...]
    error_free: tuple[Term, ...]
    instruments: tuple[Term, ...]
    absorbed: tuple[Term, ...] = ()
    # The error-free terms from which Lewbel's instruments are built.
    lewbel: tuple[Term, ...] = ()
    outcome: Outcome = field(default_factory=Outcome)

    @property
    def regressor_factors(self) -> list[Factor]:
        return _factors(self.mismeasured + self.error_free)

    @property
    def factors(self) -> list[Factor]:
        return _factors(((self.response,), *self.mismeasured, *self.error_free, *self.instruments))

    @property
    def absorbed_factors(self) -> list[Factor]:
        return _factors(self.absorbed)

    @property
    def evaluated(self) -> list[Factor]:
        """Every factor that is computed from the data, whether it makes columns or groups."""
        return list(
            dict.fromkeys([*self.factors, *self.absorbed_factors, *self.outcome.expressions])
        )

    @property
    def inputs(self) -> list[str]:
        """The columns, or variables of the caller, that the formula reads."""
        return [
            name
            for factor in self.evaluated
            for each in factor.expressions
            for name in each.uses.values()
        ]


def _factors(terms: Iterable[Term]) -> list[Factor]:
    return list(dict.fromkeys(factor for term in terms for factor in term))


def term_name(term: Term) -> str:
    return ":".join(factor.name for factor in term)


def enclosing(inners: Iterable[Term], outers: Iterable[Term]) -> Iterator[tuple[Term, Term]]:
    """Yield the pairs (inner, outer) in which every factor of `inner` occurs within `outer`."""
    outers = list(outers)
    holders: dict[str, set[int]] = {}
    for position, outer in enumerate(outers):
        for part in frozenset().union(*(factor.parts for factor in outer)):
            holders.setdefault(part, set()).add(position)
    for inner in inners:
        places = [
            set().union(*(holders.get(each.whole, ()) for each in (factor, *factor.replicates)))
            for factor in inner
        ]
        for position in sorted(set.intersection(*places)):
            if outers[position] != inner:
                yield inner, outers[position]


def parse(text: str, columns: Container[str]) -> Formula:
    if not isinstance(text, str):
        raise SpecificationError(
            f"The formula must be text, not {type(text).__name__}. {_SYNTAX_HINT}"
        )
    try:
        return _parse(re.sub(r"[\n\r\f]", " ", quote_columns(text, columns)))
    except EIVError:
        raise
    except (RecursionError, MemoryError):
        raise SpecificationError(
            "An expression of the formula is too long or too deeply nested for Python. Compute "
            "it as a column first."
        ) from None
    # patsy's tokenizer fails an assertion on some stray characters.
    except (
        patsy.PatsyError,
        SyntaxError,
        tokenize.TokenError,
        ValueError,
        AssertionError,
    ) as error:
        reason = getattr(error, "message", None) or (*error.args, "it has a stray character")[0]
        raise SpecificationError(
            f"The formula {text[:300]!r} is malformed: {reason}. {_SYNTAX_HINT} "
            "Put backticks around a name that has spaces or symbols."
        ) from None


@lru_cache(maxsize=256)
def _parse(text: str) -> Formula:
    main, *after_bar = split(text, "|")
    if len(after_bar) > 1:
        raise SyntaxError(
            "it has more than one bar; fixed effects go in absorb(), instruments in iv()"
        )
    sides = split(main, "~")
    if len(sides) != 2 or not sides[0]:
        raise SyntaxError("it needs a dependent variable and one '~' before the bar")
    if not sides[1] and not after_bar:
        raise SyntaxError("nothing follows the '~'")
    left, right = expand(f"{sides[0]} ~ {sides[1] or 1}")
    responses = _terms(left)
    if len(responses) != 1 or len(responses[0]) != 1:
        raise SyntaxError("it needs exactly one dependent variable; write a sum as I(a + b)")
    groups = _groups(after_bar[0]) if after_bar else dict.fromkeys(_ROLES, ())
    error_free = {frozenset(term) for term in groups["exog"]}
    formula = Formula(
        response=responses[0][0],
        intercept=None if right.intercept is False and not groups["absorb"] else "Intercept",
        mismeasured=tuple(term for term in _terms(right) if frozenset(term) not in error_free),
        error_free=groups["exog"],
        instruments=tuple(term for term in groups["iv"] if frozenset(term) not in error_free),
        absorbed=groups["absorb"],
        lewbel=groups["lewbel"],
    )
    check_roles(formula)
    return formula


def _call(text: str) -> tuple[str, list[str]]:
    """The name and the arguments of a call, or no name if the text is something else."""
    call = re.fullmatch(r"(\w+)\s*\((.*)\)", text)
    if not call or call[1] not in _ROLES:
        return (call[1] if call else ""), []
    if not (arguments := [argument for argument in split(call[2], ",") if argument]):
        raise SyntaxError(f"{call[1]}() is empty")
    return call[1], arguments


def _groups(text: str) -> dict[str, tuple[Term, ...]]:
    written: dict[str, list[str]] = {role: [] for role in _ROLES}
    pieces = split(text, "+")
    for piece in pieces:
        role, arguments = _call(piece)
        if role not in _ROLES[:3]:
            bare = " + ".join(each for each in pieces if _call(each)[0] not in _ROLES)
            hint = (
                " Write iv(lewbel(...))"
                if role == "lewbel"
                else suggestion(role, _ROLES[:3]).rstrip("?")
            )
            if role in ("offset", "strata"):
                hint = f" Give {role}= to from_formula"
            if bare and not hint:
                hint = f" For fixed effects, write absorb({bare})"
            raise SyntaxError(
                f"after the bar only exog(...), iv(...) and absorb(...) may stand, "
                f"not {piece!r}.{hint}".rstrip(".")
            )
        written[role] += arguments
    groups: dict[str, tuple[Term, ...]] = {}
    for role in _ROLES:
        terms: dict[frozenset[str], tuple[str, ...]] = {}
        for argument in written[role]:
            # fixest writes an interaction of fixed effects as a^b.
            left, right = expand(":".join(split(argument, "^")) if role == "absorb" else argument)
            if left.terms or right.intercept is False:
                raise SyntaxError(f"'~', '- 1' and '+ 0' belong left of the bar, not in {role}()")
            for key, term in right.terms.items():
                if role == "iv" and len(term) == 1 and term[0].startswith("lewbel("):
                    written["lewbel"] += _call(term[0])[1]
                else:
                    terms.setdefault(key, term)
        groups[role] = tuple(_terms(Side(terms)))
    return groups


def _terms(side: Side) -> list[Term]:
    return [tuple(map(parse_factor, term)) for term in side.terms.values()]


def check_roles(formula: Formula) -> None:
    """Refuse a variable that is given two roles which contradict each other."""
    others = formula.error_free + formula.instruments
    if not (formula.intercept or formula.mismeasured or formula.error_free):
        raise SpecificationError("The model has no regressors. Name at least one.")
    if (formula.response,) in formula.mismeasured + others:
        raise SpecificationError(
            f"The dependent variable {formula.response.name!r} also stands on the right-hand "
            "side. Remove it there."
        )
    for factor in _factors([*others, *formula.absorbed]):
        if factor.replicates or factor.inner or factor.versions:
            raise SpecificationError(
                f"{factor.name} is measured with error, so it must be a term of its own before the "
                "bar, or part of one."
            )
    for factor in formula.factors:
        for inner in factor.inner.values():
            if inner.whole not in (each.whole for each in formula.factors):
                raise SpecificationError(
                    f"{factor.name} needs {inner.name} as a term of its own too."
                )
    for term, other in enclosing(formula.mismeasured, formula.error_free):
        raise SpecificationError(
            f"{term_name(term)!r} is mismeasured, so {term_name(other)!r}, which is built from "
            f"it, cannot be error-free. Drop that term from exog(), or move {term_name(term)!r} "
            "into exog() if it is measured exactly."
        )
    _check_absorbed(formula)
    for term in formula.lewbel:
        if frozenset(term) not in map(frozenset, formula.error_free):
            raise SpecificationError(
                f"lewbel() builds instruments from error-free regressors, and {term_name(term)!r} "
                "is not one. Add it to exog()."
            )
    instruments = set(map(frozenset, formula.instruments))
    for term in formula.mismeasured:
        if frozenset(term) in instruments:
            raise SpecificationError(
                f"{term_name(term)!r} is mismeasured, so it cannot be its own instrument. "
                "Drop it from iv(), or move it into exog() if it is measured exactly."
            )


def _check_absorbed(formula: Formula) -> None:
    noisy = [(formula.response,), *formula.mismeasured]
    inside = [(term, term) for term in noisy if term in formula.absorbed]
    for term, effect in [*inside, *enclosing(noisy, formula.absorbed)]:
        role = "mismeasured" if term in formula.mismeasured else "the dependent variable"
        raise SpecificationError(
            f"{term_name(term)!r} is {role}, so it cannot define the fixed effects "
            f"{term_name(effect)!r}: their groups would depend on its error. Take it out of "
            "absorb()."
        )
    if formula.absorbed and not (formula.mismeasured or formula.error_free):
        raise SpecificationError("The model has only fixed effects. Name a regressor.")
