"""A proxy beside its true values, which only some rows have."""

from dataclasses import dataclass

import numpy as np

from eivreg import _limits
from eivreg._arguments import quoted
from eivreg._data.table.dtypes import Levels, as_levels
from eivreg._exceptions import EIVError, warn
from eivreg._types import Array, Mask


@dataclass(frozen=True)
class Validated:
    proxy: Array | Levels
    truth: Array | Levels
    # The rows that have a true value.
    known: Mask

    def check_order(self, name: str) -> None:
        has_proxy = has_value(self.proxy)
        if self.known[has_proxy].all() and 2 * has_proxy.sum() < self.known.sum():
            warn(
                f"In {name} the first column is mostly missing and the second is not, so they seem "
                "swapped. Write validated(proxy, truth)."
            )

    def check_classes(self, name: str, keep: Mask | None, validated: Mask) -> None:
        """Both must have the same classes, if either has any."""
        pair = self.proxy, self.truth
        if not validated.any() or not any(isinstance(each, Levels) for each in pair):
            return
        proxy, truth = (
            each if isinstance(each, Levels) else as_levels(each, name) for each in pair
        )
        recorded, true = proxy.present(keep).tolist(), truth.present(validated).tolist()
        if isinstance(self.proxy, Levels) and len(recorded) > _limits.VALIDATED_CLASSES:
            raise EIVError(
                f"{name} has {len(recorded):,} classes, and the limit is "
                f"{_limits.VALIDATED_CLASSES}. Merge the rare ones; if it is a number, drop C()."
            )
        if not isinstance(self.proxy, Levels) or not set(true) <= set(recorded):
            raise EIVError(
                f"In {name} the proxy and the truth have different classes: {quoted(recorded)} "
                f"against {quoted(true)}. Give both the same labels, and the same dtype."
            )
        if absent := [each for each in recorded if each not in set(true)]:
            raise EIVError(
                f"In {name} no validated row truly has the class {absent[0]!r}, so its coefficient "
                "is unknown. Validate more rows, or merge that class with another."
            )


def has_value(value: Array | Levels) -> Mask:
    if isinstance(value, Levels):
        return value.codes >= 0
    return ~np.isnan(value if value.ndim == 1 else value.sum(axis=1))
