"""Keeping text as text in LaTeX and in spreadsheets."""

import re
import unicodedata

_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\`{}",
    # After a line break these would be read as its options.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "\u2212": "$-$",
    "\u2264": r"$\le$",
    "\u2265": r"$\ge$",
}
_GREEK = re.compile(r"GREEK (SMALL|CAPITAL) LETTER (?:FINAL )?(\w+)")
_LIKE_LATIN = dict(
    zip(
        ["Alpha", "Beta", "Epsilon", "Zeta", "Eta", "Iota", "Kappa", "Mu", "Nu", "Omicron"],
        "ABEZHIKMNO",
        strict=True,
    ),
    Rho="P",
    Tau="T",
    Chi="X",
    omicron="o",
)


def _latex_character(character: str) -> str:
    if character in _LATEX:
        return _LATEX[character]
    name = unicodedata.name(character, "")
    if name.startswith("SUBSCRIPT") and character.isdigit():
        return f"$_{unicodedata.digit(character)}$"
    if greek := _GREEK.fullmatch(name):
        letter = greek[2].replace("LAMDA", "LAMBDA")
        letter = letter.lower() if greek[1] == "SMALL" else letter.capitalize()
        return _LIKE_LATIN.get(letter, f"$\\{letter}$")
    return character


def one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f\u2028\u2029]", " ", text)


def latex(text: str) -> str:
    return "".join(map(_latex_character, unicodedata.normalize("NFC", one_line(text))))


def spreadsheet(text: str) -> str:
    """An apostrophe stops a spreadsheet from running the cell as a formula."""
    text = one_line(text)
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text
