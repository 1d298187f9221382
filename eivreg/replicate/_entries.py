"""Published numbers beside computed ones."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from eivreg._results.report.document import Document, Number, TextTable


@dataclass(frozen=True)
class Entry:
    """One printed number. Each computed value has the range in which it must lie, or None."""

    label: str
    published: str
    computed: tuple[tuple[float, tuple[float, float] | None], ...]

    @property
    def checks(self) -> list[bool]:
        return [limits[0] <= value <= limits[1] for value, limits in self.computed if limits]

    @property
    def cells(self) -> list[str]:
        decimals = len(self.published.partition(".")[2])
        values = [Number(f"{value:.{decimals}f}") for value, _ in self.computed]
        verdict = ("ok" if all(self.checks) else "MISMATCH") if self.checks else ""
        return [self.label, Number(self.published), *values, verdict]


def within(published: str, tolerance: float) -> tuple[float, float]:
    return float(published) - tolerance, float(published) + tolerance


def to_last_digit(published: str) -> tuple[float, float]:
    """The values that round to within one unit of the last printed digit."""
    return within(published, 1.5 * 10.0 ** -len(published.partition(".")[2]))


@dataclass(frozen=True)
class Section:
    title: str
    columns: Sequence[str]
    entries: Sequence[Entry]
    notes: Sequence[str] = ()

    def __str__(self) -> str:
        header, rows = ["", "published", *self.columns, ""], [entry.cells for entry in self.entries]
        table = TextTable(header, rows, "l" + "r" * (len(header) - 1))
        return str(Document(self.title, (table,), tuple(self.notes)))


@dataclass(frozen=True)
class Settings:
    """How to run a simulation. With `reps` None, each uses its own number of draws."""

    reps: int | None = None
    seed: int = 1
    workers: int = 1

    def or_reps(self, reps: int) -> "Settings":
        return replace(self, reps=reps) if self.reps is None else self
