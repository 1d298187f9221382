"""Checks on the values of options, with messages that say what would be accepted."""

import difflib
import math
from collections.abc import Collection, Iterable
from numbers import Integral, Real

import numpy as np

from eivreg import _limits
from eivreg._exceptions import SpecificationError

_MAX_LISTED_NAMES = 12  # names shown in a message before the list is cut short


def quoted(names: Iterable[object]) -> str:
    """The names in quotes, cut short when there are many."""
    shown = [repr(name) for name in names]
    if len(shown) > _MAX_LISTED_NAMES:
        shown[_MAX_LISTED_NAMES:] = [f"and {len(shown) - _MAX_LISTED_NAMES} more"]
    return ", ".join(shown)


def suggestion(given: object, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, if one is near."""
    by_lower = {name.lower(): name for name in known}
    near = difflib.get_close_matches(str(given).lower(), by_lower, n=1, cutoff=0.5)
    return f" Did you mean {by_lower[near[0]]!r}?" if near else ""


def choice(what: str, given: object, known: Collection[str]) -> str:
    if isinstance(given, str) and given in known:
        return given
    listed = ", ".join(map(repr, known))
    raise SpecificationError(
        f"Unknown {what} {given!r}.{suggestion(given, known)} Choose from {listed}."
    )


def flag(name: str, given: object) -> bool:
    if isinstance(given, bool | np.bool_):
        return bool(given)
    raise SpecificationError(f"{name} must be True or False, not {given!r}.")


def integer(name: str, given: object, least: int) -> int:
    if isinstance(given, Integral) and not isinstance(given, bool) and int(given) >= least:
        return int(given)
    raise SpecificationError(f"{name} must be a whole number, {least} or more, not {given!r}.")


def reps(given: object) -> int:
    if (count := integer("reps", given, 2)) > _limits.DRAWS:
        raise SpecificationError(
            f"reps={count:,} is past the limit of {_limits.DRAWS:,}. A few thousand suffice."
        )
    return count


def number(name: str, given: object, least: float = -math.inf) -> float:
    if isinstance(given, Real) and not isinstance(given, bool) and math.isfinite(given):
        if float(given) >= least:
            return float(given)
        raise SpecificationError(f"{name} must be {least:g} or more, not {given!r}.")
    raise SpecificationError(f"{name} must be a finite number, not {given!r}.")


def probability(name: str, given: object) -> float:
    value = number(name, given)
    if 0 < value < 1:
        return value
    raise SpecificationError(f"{name} must lie strictly between 0 and 1, not {given!r}.")


def seed(given: object) -> int:
    """The seed, or a fresh one that can be reported so that the run can be repeated."""
    if given is None or isinstance(given, np.random.Generator):
        return int(np.random.default_rng(given).integers(2**32))
    return integer("seed", given, 0)
