"""Tables with a title and notes, written as text, LaTeX, HTML or CSV."""

import csv
import html
import io
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from eivreg._results.report import escaping

_CELL = "padding: 0.1em 0.6em"
_WIDTH = 88


class Number(str):
    """A cell that we formatted ourselves, so that a leading minus needs no guarding."""


def number(value: float, digits: int = 4) -> Number:
    """Fixed decimals, or an exponent where those would hide the value or flood the table."""
    if value == 0 or 10.0 ** (1 - digits) <= abs(value) < 1e7:
        return Number(f"{value:.{digits}f}")
    return Number(f"{value:.{max(digits - 1, 1)}e}")


def fixed(value: float, digits: int = 3) -> Number:
    """Fixed decimals, for a statistic or a p-value, where a tiny value may read as zero."""
    return Number(f"{value:.{digits}f}") if abs(value) < 1e7 else number(value, digits)


@dataclass(frozen=True)
class TextTable:
    """A table of text. `align` has "l" or "r" for each column, or "p" for a last one that wraps."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    align: str
    # The rows that have a horizontal line above them.
    rules: Sequence[int] = ()

    @property
    def _cells(self) -> list[Sequence[str]]:
        return [self.header, *self.rows] if self.header else list(self.rows)

    @property
    def _has_exponent(self) -> bool:
        cells = (cell for row in self.rows for cell in row if isinstance(cell, Number))
        # A comparison, which has such lines, is kept as narrow as it can be.
        is_summary = bool(self.header) and not self.rules
        return is_summary and any("e-" in cell or "e+" in cell for cell in cells)

    def _widths(self) -> list[int]:
        columns = zip(self.align, zip(*self._cells, strict=True), strict=True)
        widths = [0 if side == "p" else max(map(len, cells)) for side, cells in columns]
        if not self._has_exponent:
            return widths
        # One long number would set its own column apart from the others.
        pairs = list(zip(self.align, widths, strict=True))
        most = max(size for side, size in pairs if side == "r")
        return [most if side == "r" else size for side, size in pairs]

    @property
    def width(self) -> int:
        return sum(self._widths()) + 2 * (len(self.align) - 1)

    def _text_lines(self, width: int) -> list[str]:
        widths, lines = self._widths(), []
        gaps = [i for i, side in enumerate(self.align) if side == "r"]
        spare = width - self.width if gaps else 0
        if self._has_exponent:
            widths[0], spare = widths[0] + spare % len(gaps), spare - spare % len(gaps)
        for turn in range(spare):
            widths[gaps[turn % len(gaps)]] += 1
        rules = {rule + bool(self.header) for rule in self.rules} | ({1} if self.header else set())
        for position, row in enumerate(self._cells):
            cells = [
                escaping.one_line(cell).rjust(size)
                if side == "r"
                else escaping.one_line(cell).ljust(size)
                for cell, side, size in zip(row, self.align, widths, strict=True)
            ]
            if position in rules:
                lines.append("-" * width)
            if self.align.endswith("p"):
                lead = "  ".join([*cells[:-1], ""])
                lines += _wrap_list(lead, cells[-1], width)
            else:
                lines.append("  ".join(cells).rstrip())
        return lines

    def as_text(self) -> str:
        return "\n".join(
            self._text_lines(max(self.width, _WIDTH if self.align.endswith("p") else 0))
        )

    __str__ = as_text

    def as_latex(self) -> str:
        def cell(text: str) -> str:
            escaped = escaping.latex(text)
            return escaped.replace("-", "$-$") if isinstance(text, Number) else escaped

        def line(row: Sequence[str]) -> str:
            return " & ".join(map(cell, row)) + r" \\"

        columns = self.align.replace("p", r"p{0.7\linewidth}")
        lines = [rf"\begin{{tabular}}{{{columns}}}", r"\hline"]
        lines += [line(self.header), r"\hline"] if self.header else []
        for position, row in enumerate(self.rows):
            if position in self.rules:
                lines.append(r"\hline")
            lines.append(line(row))
        return "\n".join([*lines, r"\hline", r"\end{tabular}"])

    def as_html(self) -> str:
        def line(row: Sequence[str], tag: str, ruled: bool = False) -> str:
            cells = [
                f'<{tag} style="{_CELL}; text-align: {"right" if side == "r" else "left"}">'
                f"{html.escape(cell)}</{tag}>"
                for cell, side in zip(row, self.align, strict=True)
            ]
            return (
                ('<tr style="border-top: 1px solid">' if ruled else "<tr>")
                + "".join(cells)
                + "</tr>"
            )

        head = [f"<thead>{line(self.header, 'th')}</thead>"] if self.header else []
        body = [line(row, "td", not at or at in self.rules) for at, row in enumerate(self.rows)]
        # The page's own colour serves light and dark themes alike.
        opening = '<table style="border-collapse: collapse; color: inherit; margin-bottom: 1em">'
        return "\n".join([opening, *head, "<tbody>", *body, "</tbody>", "</table>"])

    _repr_html_ = as_html

    def as_csv(self) -> str:
        return _csv(self._cells)


def _wrap_list(lead: str, text: str, width: int) -> list[str]:
    """Break only after a comma or a semicolon, so that long term names stay whole."""
    lines = [lead]
    for piece in text.replace("; ", "; \0").replace(", ", ", \0").split("\0"):
        is_whole = lines[-1].count("(") == lines[-1].count(")")
        if len(lines[-1]) > len(lead) and len(lines[-1] + piece) > width and is_whole:
            lines.append(" " * len(lead))
        lines[-1] += piece
    return [line.rstrip() for line in lines]


def _wrapped(text: str, width: int) -> list[str]:
    return textwrap.wrap(
        escaping.one_line(text),
        max(width, _WIDTH),
        subsequent_indent="  ",
        break_long_words=False,
        break_on_hyphens=False,
    )


def _csv(rows: Sequence[Sequence[str]]) -> str:
    output = io.StringIO()
    csv.writer(output, lineterminator="\n").writerows(
        [cell if isinstance(cell, Number) else escaping.spreadsheet(cell) for cell in row]
        for row in rows
    )
    return output.getvalue()


class Document:
    """Tables with a title and notes. Printing gives text, and notebooks show HTML.

    Names from the data stay text in every format.

    Attributes
    ----------
    title : str
    tables : tuple
        Each table has the same four ``as_`` methods.
    notes : tuple of str
    verdict : str
        What to read first, which stands under the title.
    """

    __module__ = "eivreg"
    verdict = ""

    def __getstate__(self) -> dict[str, Any]:
        def cells(rows: Any) -> Any:
            return [[(str(cell), isinstance(cell, Number)) for cell in row] for row in rows]

        plain = [(list(t.header), cells(t.rows), t.align, list(t.rules)) for t in self.tables]
        return {**vars(self), "tables": plain}

    def __setstate__(self, state: dict[str, Any]) -> None:
        def table(header: Any, rows: Any, *rest: Any) -> TextTable:
            cells = [[Number(text) if ours else text for text, ours in row] for row in rows]
            return TextTable(header, cells, *rest)

        # Format 1 holds the tables themselves.
        tables = tuple(
            each if isinstance(each, TextTable) else table(*each) for each in state["tables"]
        )
        vars(self).update(state, tables=tables)

    def __init__(
        self, title: str, tables: tuple[TextTable, ...], notes: tuple[str, ...], verdict: str = ""
    ) -> None:
        self.title, self.tables, self.notes, self.verdict = title, tables, notes, verdict

    def as_text(self) -> str:
        """Plain text in aligned columns."""
        wraps = not self.tables or any(table.align.endswith("p") for table in self.tables)
        width = max([_WIDTH if wraps else 0, *(table.width for table in self.tables)])
        lines = [escaping.one_line(self.title).center(width).rstrip()] if self.title else []
        lines += _wrapped(self.verdict, width)
        for table in self.tables:
            lines += ["=" * width, *table._text_lines(width)]
        lines.append("=" * width)
        for note in self.notes:
            lines += _wrapped(note, width)
        return "\n".join(lines)

    def as_latex(self) -> str:
        """LaTeX that needs no packages."""
        title = [rf"\textbf{{{escaping.latex(self.title)}}}"] if self.title else []
        if self.verdict:
            title.append(escaping.latex(self.verdict))
        tables = "\n\n\\smallskip\n".join([*title, *(table.as_latex() for table in self.tables)])
        notes = "".join(f"\n{{\\footnotesize {escaping.latex(note)}\\par}}" for note in self.notes)
        return f"\\begin{{center}}\n{tables}\n\\end{{center}}{notes}\n"

    def as_html(self) -> str:
        """An HTML fragment."""
        title = [f"<p><strong>{html.escape(self.title)}</strong></p>"] if self.title else []
        if self.verdict:
            title.append(f"<p>{html.escape(self.verdict)}</p>")
        notes = [f"<p><small>{html.escape(note)}</small></p>" for note in self.notes]
        return "\n".join(["<div>", *title, *(t.as_html() for t in self.tables), *notes, "</div>"])

    def as_csv(self) -> str:
        """CSV. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
        rows: list[Sequence[str]] = [[text] for text in (self.title, self.verdict) if text]
        for table in self.tables:
            rows += [*table._cells, []]
        return _csv(rows + [[note] for note in self.notes])

    def __str__(self) -> str:
        return self.as_text()

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return self.as_html()
