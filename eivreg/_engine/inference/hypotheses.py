"""Tests of linear restrictions on the coefficients."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import patsy

from eivreg._arguments import quoted
from eivreg._data.table.names import comparable, locate, unquote
from eivreg._engine.inference.covariance import Covariance
from eivreg._exceptions import EIVError, SpecificationError
from eivreg._statistic import Effects, Statistic, joint, wald, whitening
from eivreg._types import Array


@dataclass(frozen=True)
class Restrictions:
    """The linear restrictions `matrix @ params = values`."""

    matrix: Array
    values: Array
    names: list[str]

    @property
    def sides(self) -> list[str]:
        def side(row: Array) -> str:
            terms = [
                f"{'-' if row[j] < 0 else '+'} {'' if abs(row[j]) == 1 else f'{abs(row[j]):g} * '}"
                + self.names[j]
                for j in np.flatnonzero(row)
            ]
            return " ".join(terms).removeprefix("+ ")

        return [side(row) for row in self.matrix]

    def __str__(self) -> str:
        return ", ".join(f"{a} = {b + 0:g}" for a, b in zip(self.sides, self.values, strict=True))


def parse_restrictions(given: Any, names: list[str]) -> Restrictions:
    """Read a string, a list of them, a dict, a matrix R or a pair (R, q)."""
    aliases = [f"v{j}_" for j in range(len(names))]
    rewritten = given
    if isinstance(given, Mapping):
        rewritten = {
            aliases[locate(k, names, "The hypothesis", "a coefficient")]: v
            for k, v in given.items()
        }
    elif isinstance(given, str):
        rewritten = _with_aliases(given, names, aliases)
    elif isinstance(given, list) and all(isinstance(each, str) for each in given):
        rewritten = [_with_aliases(each, names, aliases) for each in given]
    try:
        constraint = patsy.DesignInfo(aliases).linear_constraint(rewritten)
    except (patsy.PatsyError, ValueError, TypeError, ZeroDivisionError) as error:
        raise SpecificationError(
            f"The hypothesis {given!r} cannot be read: {getattr(error, 'message', error)}. Write "
            f"it as 'a = 0, a + b = 1' in the coefficients {quoted(names)}, or as a matrix with "
            f"{len(names)} columns."
        ) from None
    if not (np.isfinite(constraint.coefs).all() and np.isfinite(constraint.constants).all()):
        raise SpecificationError("The hypothesis holds a NaN or an infinity. Use finite numbers.")
    return Restrictions(constraint.coefs, constraint.constants[:, 0], names)


def _with_aliases(text: str, names: list[str], aliases: list[str]) -> str:
    """Replace each name, however it is spaced or quoted, by an alias that patsy can read."""

    def pattern(j: int) -> str:
        spaced = r"\s*".join("[\"']" if c == '"' else re.escape(c) for c in comparable(names[j]))
        return f"(?P<{aliases[j]}>{spaced})"

    longest_first = sorted(range(len(names)), key=lambda j: -len(comparable(names[j])))
    either = "|".join(map(pattern, longest_first))

    def alias(match: re.Match[str]) -> str:
        return aliases[names.index(match[0])] if match[0] in names else str(match.lastgroup)

    return re.sub(rf"(?<![\w.])(?:{either})(?![\w.])", alias, unquote(text))


def _effects(
    restrictions: Restrictions, params: Array, covariance: Covariance, df: float | None
) -> Effects:
    estimates, stderrs = restrictions.matrix @ params, covariance.stderrs(restrictions.matrix)
    return Effects(restrictions.sides, estimates, stderrs, df, restrictions.values)


def t_test(
    restrictions: Restrictions, params: Array, covariance: Covariance, df: float | None
) -> Statistic:
    effects = _effects(restrictions, params, covariance, df)
    value = effects.tvalues[0] if len(effects.names) == 1 else effects.tvalues
    return Statistic("t test", str(restrictions), value, "norm" if df is None else "t", df, effects)


def wald_test(
    restrictions: Restrictions,
    params: Array,
    covariance: Covariance,
    df: float | None,
    name: str = "Wald test",
) -> Statistic:
    effects = _effects(restrictions, params, covariance, df)
    count, tvalues = len(effects.names), effects.tvalues
    if count == 1 or not effects.stderrs.any():
        return joint(name, str(restrictions), float(tvalues @ tvalues), count, df, effects)
    if effects.stderrs.all():
        correlation = covariance.of(restrictions.matrix / effects.stderrs[:, None])
        if len(whiten := whitening(correlation)) == count:
            return joint(name, str(restrictions), wald(tvalues, whiten).value, count, df, effects)
    raise EIVError(
        f"These {count} restrictions cannot be tested jointly: some follow from the others, or "
        "the covariance is singular in them, as with too few clusters. Test fewer."
    )
