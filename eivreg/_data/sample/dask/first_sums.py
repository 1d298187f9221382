"""The sums that most fits start from, taken while the partitions are first read.

The origin is not known until then. So each partition uses its own, and the binomial theorem moves
its sums to the common one.
"""

from dataclasses import dataclass, replace
from math import comb

import numpy as np

from eivreg._data.algebra.moments import Features
from eivreg._data.rows.blocks import Extent, MemoryRows, Origin, PrecomputedSums, add
from eivreg._data.rows.distinct import Seen, seen_in
from eivreg._data.rows.layout import ONES, Layout
from eivreg._types import Array, Indices

# With more features, the wait belongs in `fit` and not in building the model.
_MOST_FEATURES = 200


@dataclass(frozen=True)
class FirstSums:
    layout: Layout
    extent: Extent
    # About the extent's origin, and with the weights as they were given.
    sums: Array | None
    seen: tuple[Seen, ...]

    @classmethod
    def of(cls, layout: Layout, rows: MemoryRows, is_final: bool) -> "FirstSums":
        """Of rows in the user's units. If they will change, only the extent is taken."""
        extent, features = rows.extent(), _powers(layout)[0]
        if not is_final or features.size > _MOST_FEATURES:
            return cls(layout, extent, None, ())
        centred = replace(rows, origin=extent.origin(), mean_weight=1.0)
        # Only a fit that needs these powers should complain if they overflow.
        with np.errstate(all="ignore"):
            sums = centred.sum(features.cross_products)
        return cls(layout, extent, sums, seen_in(list(layout.mismeasured), rows))

    def __add__(self, other: "FirstSums") -> "FirstSums":
        extent = self.extent + other.extent
        with np.errstate(all="ignore"):
            sums = add(*(each._sums_about(extent.origin()) for each in (self, other)))
        return FirstSums(self.layout, extent, sums, add(self.seen, other.seen))

    def _sums_about(self, new: Origin) -> Array | None:
        if self.sums is None:
            return None
        old, (features, rows) = self.extent.origin(), _powers(self.layout)
        # Each variable becomes `stretch` times itself, plus `shift`.
        scale = np.where(new.scale > 0, new.scale, np.inf)
        stretch, shift = old.scale / scale, (old.center - new.center) / scale
        change: Array = np.zeros((features.size, features.size))
        change[: len(shift), ONES] = shift
        np.fill_diagonal(change[: len(shift)], stretch)
        chosen = list(self.layout.mismeasured)
        for power in range(2, len(rows)):
            for lower in range(power + 1):
                change[rows[power], rows[lower]] = (
                    comb(power, lower) * stretch[chosen] ** lower * shift[chosen] ** (power - lower)
                )
        return change @ self.sums @ change.T

    def known(self, mean_weight: float) -> PrecomputedSums | None:
        if self.sums is None or not np.isfinite(self.sums).all():
            return None
        return PrecomputedSums(
            _powers(self.layout)[0].products,
            self.sums / mean_weight,
            {v: each.count for v, each in zip(self.layout.mismeasured, self.seen, strict=True)},
        )


def _powers(layout: Layout) -> tuple[Features, list[Indices]]:
    """The variables, then the squares and cubes of the mismeasured ones if a fit may need them.

    Also returns the positions among those features of each power, from 0, of each such variable.
    """
    width, chosen = len(layout.names), list(layout.mismeasured)
    rows = [np.full(len(chosen), ONES), np.array(chosen)]
    products: list[tuple[int, int]] = []
    if chosen and not (layout.instruments or layout.categorical):
        for _ in "square", "cube":
            start = width + len(products)
            products += zip(rows[-1].tolist(), chosen, strict=True)
            rows.append(np.arange(start, start + len(chosen)))
    return Features(width, products=tuple(products)), rows
