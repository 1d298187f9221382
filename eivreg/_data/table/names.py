"""Quoting of awkward column names, and finding a term however the user spelt it."""

import ast
import json
import keyword
import re
import unicodedata
from collections.abc import Container, Sequence

from eivreg._arguments import quoted, suggestion
from eivreg._exceptions import SpecificationError

STRING = r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'"""
_QUOTED_NAME = rf"(?<![\w.])Q\(\s*(?P<q>{STRING})\s*\)|`(?P<tick>[^`]*)`"
_TOKEN = re.compile(rf"{_QUOTED_NAME}|{STRING}|(?<![\w.])(?P<word>[^\W\d][\w.\u0300-\u036f]*)")


def _quoted_name(match: re.Match[str]) -> str | None:
    return ast.literal_eval(match["q"]) if match["q"] else match["tick"]


def quote(name: str) -> str:
    """The name as it must be written in a formula."""
    # Python normalises identifiers, which would turn a micro sign into a Greek mu.
    plain = name.isidentifier() and unicodedata.is_normalized("NFKC", name)
    if plain and not keyword.iskeyword(name):
        return name
    return f"Q({json.dumps(name, ensure_ascii=False)})"


def quote_columns(formula: str, columns: Container[str]) -> str:
    """Give backticks, Q() and bare names such as `yield` or `se.x` one spelling."""

    def rewrite(match: re.Match[str]) -> str:
        name = _quoted_name(match)
        if name is None and match["word"] and match["word"] in columns:
            name = match["word"]
        return match[0] if name is None else quote(name)

    return _TOKEN.sub(rewrite, formula)


def unquote(text: str) -> str:
    """The text with every quoted name written plainly."""
    return _TOKEN.sub(lambda match: _quoted_name(match) or match[0], text)


def comparable(name: str) -> str:
    """Return a canonical form, which is equal for different spellings of one term."""
    return "".join(unquote(name).split()).replace("'", '"')


def find(name: object, known: Sequence[str]) -> int | None:
    if name in known:
        return known.index(name)
    wanted = comparable(str(name))
    matches = [i for i, other in enumerate(known) if comparable(other) == wanted]
    return matches[0] if len(matches) == 1 else None


def locate(name: object, known: Sequence[str], where: str, among: str) -> int:
    """The position of a name that an option gave."""
    position = find(name, known)
    if position is None:
        raise SpecificationError(
            f"{where} names {name!r}, which is not {among}.{suggestion(name, known)} "
            f"Choose from {quoted(known)}."
        )
    return position


def locate_all(names: object, known: Sequence[str], where: str, among: str) -> list[int]:
    """The positions of one name or of a list of distinct names."""
    listed = [names] if isinstance(names, str) or not hasattr(names, "__iter__") else list(names)
    positions = [locate(name, known, where, among) for name in listed]
    if not positions or len(set(positions)) < len(positions):
        raise SpecificationError(f"{where} must name at least one term, and each only once.")
    return positions
