"""What labs analyse: a cell's raw trace, that of its neuropil, its baseline F₀, and ΔF/F₀."""

import numpy as np
from scipy import ndimage, sparse

from dppflow.calcium.scoring import outlined
from dppflow.calcium.splines import drift_fitter
from dppflow.core.arrays import Floats, Mask

_CLEARANCE = 0.2  # diameters around every cell, into which its own light spills
_NEUROPIL_AREAS = 4  # a cell's neuropil has as many pixels as this many cells


def cell_weights(footprints: sparse.csr_array) -> sparse.csr_array:
    """Cells × pixels: the footprint within its outline, summing to 1."""
    inside = footprints * outlined(footprints)
    return sparse.csr_array(inside / inside.sum(axis=1)[:, None])


def neuropil_weights(footprints: sparse.csr_array, live: Mask, diameter: float) -> sparse.csr_array:
    """Cells × pixels: equal weights on the pixels nearest to each cell that are clear of all."""
    taken = (outlined(footprints).sum(axis=0) > 0).reshape(live.shape)
    clear = live & (ndimage.distance_transform_edt(~taken) > max(_CLEARANCE * diameter, 1))
    # In a field that is all cells, whatever lies around a cell must do.
    pixels = np.flatnonzero(clear if clear.any() else live)
    y, x = np.unravel_index(pixels, live.shape)
    count = min(round(_NEUROPIL_AREAS * np.pi / 4 * diameter**2), len(pixels))
    centres = cell_weights(footprints) @ np.indices(live.shape).reshape(2, -1).T
    nearest = np.empty((len(centres), count), np.intp)
    for row, (down, across) in enumerate(centres):
        distances = (y - down) ** 2 + (x - across) ** 2
        nearest[row] = pixels[np.argpartition(distances, count - 1)[:count]]
    starts = count * np.arange(len(centres) + 1)
    weights = np.full(nearest.size, 1 / count)
    return sparse.csr_array((weights, nearest.ravel(), starts), footprints.shape)


def relative_change(
    footprints: sparse.csr_array, raw: Floats, fluorescence: Floats, decay_frames: float
) -> tuple[Floats, Floats]:
    """F₀ and ΔF/F₀, which is NaN for a cell whose F₀ is not above zero throughout.

    ΔF is the cell's own ``fluorescence``, brought from its footprint's peak to the scale of
    ``raw``. F₀ is the slow part of what it leaves of ``raw``. So neuropil is out of ΔF, and F₀
    has none subtracted, which could bring it near zero.
    """
    slow = drift_fitter(raw.shape[1], decay_frames)
    scales = (cell_weights(footprints) * footprints).sum(axis=1)
    baseline, dff = np.empty_like(raw), np.full_like(raw, np.nan)
    for cell, scale in enumerate(scales):
        change = scale * fluorescence[cell]
        baseline[cell] = slow(raw[cell] - change)
        if baseline[cell].min() > 0:
            dff[cell] = change / baseline[cell]
    return baseline, dff
