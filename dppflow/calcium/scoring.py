"""Compare footprints with regions that are known."""

import numpy as np
from scipy import sparse

from dppflow.calcium.sources import OUTLINE
from dppflow.core.arrays import Floats

MATCH = 0.3  # the intersection over union from which a footprint matches a region


def outlined(footprints: sparse.csr_array) -> sparse.csr_array:
    """Footprints with peak 1 as masks."""
    return sparse.csr_array(footprints >= OUTLINE)


def overlaps(regions: sparse.csr_array, masks: sparse.csr_array) -> Floats:
    """Intersection over union, regions × masks. Both have pixels in columns."""
    regions, masks = regions.astype(float), masks.astype(float)
    common = (regions @ masks.T).toarray()
    return common / np.maximum(regions.sum(axis=1)[:, None] + masks.sum(axis=1) - common, 1)
