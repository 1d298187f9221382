"""Type aliases shared across the package."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

# Always float64, but numpy's linear algebra is not typed so precisely.
Array: TypeAlias = NDArray[np.floating[Any]]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]
# The cluster or level of each row: codes from 0 in memory, and 64-bit hashes on Dask.
Labels: TypeAlias = NDArray[np.integer[Any]]

# A column name, a Series (aligned on the index) or an array (by position).
PerRow: TypeAlias = Any
