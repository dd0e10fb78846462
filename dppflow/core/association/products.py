"""Products of a block of markers, as it is stored, with traits: all of them, or the large ones."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dppflow.core.arrays import BLOCK_CELLS, Floats, Indices

Singles = NDArray[np.float32]


class Traits:
    """Samples × traits, ready for many blocks of markers."""

    def __init__(self, values: NDArray[Any]) -> None:
        self.rows: Singles = np.ascontiguousarray(values.T, dtype=np.float32)

    @property
    def values(self) -> Singles:
        return self.rows.T


def products(block: NDArray[Any], missing: int | None, mean: Floats, traits: Traits) -> Singles:
    """Markers × traits: (block − mean)ᵀ traits, where a missing call counts as the mean."""
    found = np.zeros((block.shape[1], len(traits.rows)), np.float32)
    step = max(BLOCK_CELLS // max(block.shape[1], 1), 256)
    centre = mean.astype(np.result_type(block.dtype, np.float32))
    for start in range(0, len(block), step):
        part = block[start : start + step]
        centred = (part - centre).astype(np.float32, copy=False)
        centred[np.isnan(centred) if missing is None else part == missing] = 0
        found += centred.T @ traits.values[start : start + step]
    return found


def exceeding(
    block: NDArray[Any],
    missing: int | None,
    mean: Floats,
    traits: Traits,
    limits: Floats,
    levels: Indices | None = None,
) -> tuple[Indices, Indices, Singles]:
    """Marker, trait and product of each pair with |product| ≥ its limit, by marker, then trait.

    The limit is ``limits[marker]``, or ``limits[marker, levels[trait]]``.
    """
    found = products(block, missing, mean, traits)
    bars = limits[:, None] if levels is None else limits[:, levels]
    marker, trait = np.nonzero(np.abs(found) >= bars)
    return marker, trait, found[marker, trait]
