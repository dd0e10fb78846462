"""Array types, and the one conversion from stored values to the numbers that we compute with."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]

BLOCK_CELLS = 2**21  # of a block that is read or computed at once: 16 MB as float64


def as_floats(block: NDArray[Any], missing: int | None = None) -> Floats:
    """Copy a block to float64, with NaN where it holds the integer code ``missing``."""
    values = np.array(block, dtype=np.float64)
    if missing is not None:
        values[block == missing] = np.nan
    return values


def observed_mean(values: Floats) -> Floats:
    """Column means over what is there; zero for a column with nothing."""
    return np.nansum(values, axis=0) / np.maximum((~np.isnan(values)).sum(axis=0), 1)
