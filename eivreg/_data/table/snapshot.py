"""Keeping later edits of the caller's data from changing an answer silently.

Small data are copied. Large numeric columns are shared, and their fingerprint is compared each
time they are read.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from eivreg._exceptions import EIVError

# Data with fewer values than this are copied, since the copy costs little.
SHARE_FROM = 200_000
# The width of the checksum grid. It is odd, so that flipping every sign bit does not cancel.
_GRID_WIDTH = 1023
_VERIFIED: ContextVar[tuple["Guard", ...]] = ContextVar("verified", default=())


def copies_on_write() -> bool:
    return int(pd.__version__.partition(".")[0]) >= 3 or pd.options.mode.copy_on_write is True


def can_share(column: Any) -> bool:
    dtype = column.dtype
    return isinstance(dtype, np.dtype) and dtype.kind in "fiubmM" and dtype.itemsize <= 8


def fingerprint(values: Any) -> bytes:
    """Checksum the bit patterns along both axes of a grid, so that their order matters too."""
    bits = np.asarray(values)
    bits = bits.view(f"u{bits.itemsize}")
    whole = len(bits) - len(bits) % _GRID_WIDTH
    grid = bits[:whole].reshape(-1, _GRID_WIDTH)
    sums = [grid.sum(axis=axis, dtype=np.uint64) for axis in (0, 1)]
    return b"".join(part.tobytes() for part in (*sums, bits[whole:]))


def changed(name: str) -> EIVError:
    return EIVError(
        f"The column {name!r} was overwritten after the model was built. Build the model again, "
        "from a copy of the data if you go on editing them."
    )


@dataclass(frozen=True, eq=False)
class Guard:
    """Columns that are shared with the caller, each with its fingerprint."""

    shared: Mapping[str, tuple[Any, bytes]] = field(default_factory=dict)

    @classmethod
    def of(cls, columns: Mapping[str, Any]) -> "Guard":
        return cls({name: (values, fingerprint(values)) for name, values in columns.items()})

    def only(self, names: Any) -> "Guard":
        return Guard({name: self.shared[name] for name in names if name in self.shared})

    def verify(self) -> None:
        if self in _VERIFIED.get():
            return
        for name, (values, expected) in self.shared.items():
            if fingerprint(values) != expected:
                raise changed(name)

    @contextmanager
    def verified_once(self, just_made: bool = False) -> Iterator[None]:
        """Verify once, for a call that reads the columns repeatedly while nobody edits them."""
        if not just_made:
            self.verify()
        token = _VERIFIED.set((*_VERIFIED.get(), self))
        try:
            yield
        finally:
            _VERIFIED.reset(token)
