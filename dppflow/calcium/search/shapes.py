"""Small images: smooth them, cut one cell out of them, and measure what was cut."""

from functools import lru_cache

import numpy as np
from scipy import ndimage

from dppflow.core.arrays import Floats, Indices, Mask

_BLUR = 1 / 12  # the deviation of the smoothing, in cell diameters
_CORE = 0.35  # a footprint's core is where, smoothed, it exceeds this share of its peak
_SIGNIFICANT = 2.0  # deviations of the smoothed noise by which a footprint's pixels exceed zero
_CROWDED = 1.2  # a core with this many times a cell's area may be several cells ...
_NECK = 0.8  # ... and is, if it narrows to this share of its width between them
_MOSTLY = 0.75  # of a core is its body, if the rest is to count as tails


@lru_cache(maxsize=512)
def blur(length: int, diameter: float) -> Floats:
    """The matrix that smooths one axis."""
    return ndimage.gaussian_filter1d(np.eye(length), _BLUR * diameter, mode="constant", truncate=3)


def smooth(images: Floats, diameter: float) -> Floats:
    """A Gaussian blur of the last two axes. At this size, two products are the fastest way."""
    return blur(images.shape[-2], diameter) @ images @ blur(images.shape[-1], diameter)


@lru_cache(maxsize=64)
def smoothed_noise(diameter: float) -> float:
    """The deviation that ``smooth`` leaves of unit noise."""
    reach = int(diameter) + 1
    return float(np.sum(blur(2 * reach + 1, diameter)[reach] ** 2))


def cut_out(loading: Floats, old_core: Mask, diameter: float) -> tuple[Floats, Mask]:
    """The footprint and core of the one cell at ``old_core``, in a map with unit noise.

    Cells that fire together share a map, and are parted here.
    """
    smoothed = smooth(loading, diameter)
    significant = smoothed > _SIGNIFICANT * smoothed_noise(diameter)
    bright = significant & (smoothed > _CORE * smoothed[old_core].max())
    core = _claimed(ndimage.label(bright)[0], old_core, smoothed)
    if core.sum() > _CROWDED * np.pi / 4 * diameter**2:
        core = _claimed(_lobes(core, diameter), old_core, smoothed)
    if not core.any():
        return np.zeros_like(loading), old_core
    near = smooth(smooth(core.astype(float), diameter), diameter) > 0.02
    support = core | (near & significant & ~bright)
    # Detail finer than the smoothing is kept in so far as it exceeds the noise (James-Stein).
    detail = loading - smoothed
    kept = 1 - 1 / max(np.mean(detail[support] ** 2), 1)
    return np.maximum(smoothed + kept * detail, 0) * support, core


def _claimed(labels: Indices, old_core: Mask, smoothed: Floats) -> Mask:
    """The labelled region that holds most of the old core's light."""
    claims = np.bincount(labels[old_core], smoothed[old_core], minlength=2)[1:]
    return (labels == np.argmax(claims) + 1) & claims.any()


def _lobes(core: Mask, diameter: float) -> Indices:
    """Label the parts of a region that are as thick as a cell and are joined by necks."""
    depth = ndimage.distance_transform_edt(np.pad(ndimage.binary_fill_holes(core), 1))[1:-1, 1:-1]
    centres, count = ndimage.label(depth > max(_NECK * depth.max(), diameter / 4), np.ones((3, 3)))
    if count < 2:
        return core.astype(np.intp)
    _, nearest = ndimage.distance_transform_edt(centres == 0, return_indices=True)
    return centres[tuple(nearest)] * core


def middle(core: Mask) -> tuple[int, int]:
    """The pixel at a region's centre of mass."""
    y, x = np.nonzero(core)
    return round(y.sum() / len(y)), round(x.sum() / len(x))


def body(core: Mask) -> Mask:
    """The core with a dark nucleus filled in, and without thin tails such as a cell's dendrites.

    A tail is less than a third as thick as the thickest part. A source that is mostly tail stays
    whole, so that a swelling on a dendrite does not pass for a cell.
    """
    filled = ndimage.binary_fill_holes(core)
    depth = ndimage.distance_transform_edt(np.pad(filled, 1))[1:-1, 1:-1]
    thin = depth.max() / 3
    inner, _ = ndimage.label(depth > thin + 0.5)
    heart = inner == inner.flat[np.argmax(depth)]
    trimmed = filled & (ndimage.distance_transform_edt(~heart) <= thin + 1)
    return trimmed if trimmed.sum() >= _MOSTLY * filled.sum() else filled


def measure(core: Mask) -> tuple[float, float, float]:
    """The diameter of a disc with the core's area, its roundness, and its fullness.

    Roundness is the area over that of the circle on the long axis: 1 for a disc. Fullness is the
    area over that of the ellipse on both axes: 1 for any ellipse, and less if ragged or branched.
    """
    points = np.array(np.nonzero(core), dtype=float)
    width, length = 4 * np.sqrt(np.linalg.eigvalsh(np.cov(points, ddof=0)) + 1 / 12)
    diameter = 2 * np.sqrt(points.shape[1] / np.pi)
    return float(diameter), float((diameter / length) ** 2), float(diameter**2 / (width * length))
