"""Compare footprints with regions that are known."""

import numpy as np
from scipy import sparse

from dppflow.calcium.sources import OUTLINE
from dppflow.core.arrays import Floats

MATCH = 0.3  # the intersection over union from which a footprint matches a region


def outlined(footprints: sparse.csr_array) -> sparse.csr_array:
    """Footprints with peak 1 as masks."""
    return sparse.csr_array(footprints >= OUTLINE)


def centres(masks: sparse.csr_array, shape: tuple[int, ...]) -> Floats:
    """Masks × (y, x)."""
    return masks @ np.indices(shape, float).reshape(2, -1).T / masks.sum(axis=1)[:, None]


def f1_score(labels: Floats, found: Floats, within: float = 5.0) -> float:
    """Neurofinder's: each label's centre takes the nearest unused centre ``within`` pixels."""
    used = np.zeros(len(found), bool)
    for label in labels:
        distances = np.where(used, np.inf, np.hypot(*(found - label).T))
        if distances.min(initial=np.inf) < within:
            used[distances.argmin()] = True
    return 2 * int(used.sum()) / (len(labels) + len(found))


def overlaps(regions: sparse.csr_array, masks: sparse.csr_array) -> Floats:
    """Intersection over union, regions × masks. Both have pixels in columns."""
    regions, masks = regions.astype(float), masks.astype(float)
    common = (regions @ masks.T).toarray()
    return common / np.maximum(regions.sum(axis=1)[:, None] + masks.sum(axis=1) - common, 1)
