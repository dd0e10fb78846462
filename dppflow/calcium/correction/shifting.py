"""Move an image by a fraction of a pixel.

Lanczos interpolation keeps at least 0.79 of white noise's variance along an axis. Linear
interpolation keeps 0.5, and so would blur each frame by an amount that follows its shift.
"""

from collections.abc import Iterable
from math import floor

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dppflow.core.compiled import kernel

Image = NDArray[np.float32]

LOBES = 3


def shifted(image: Image, origin: ArrayLike, shape: tuple[int, ...] | None = None) -> Image:
    """The ``shape`` pixels that start at ``origin`` (y, x); NaN where they are off the image."""
    result = np.full(shape or image.shape, np.nan, np.float32)
    inside, taps = [], []
    for start, length, count in zip(np.asarray(origin), image.shape, result.shape, strict=True):
        nearest = floor(start + 0.5)
        first, last = max(-nearest, 0), min(length - nearest, count)
        if first >= last:
            return result
        inside.append(slice(first, last))
        taps.append(_taps(start + first))
    (top, down), (left, across) = taps
    part = result[inside[0], inside[1]]
    part[:] = _filtered(np.ascontiguousarray(image), top, left, down, across, *part.shape)
    return result


def _taps(position: float) -> tuple[int, Image]:
    """The first pixel that goes into the value at a position, and the weights from there on."""
    if abs(position - round(position)) < 1e-6:
        return round(position), np.ones(1, np.float32)
    first = floor(position) - LOBES + 1
    distances = first + np.arange(2 * LOBES) - position
    weights = np.sinc(distances) * np.sinc(distances / LOBES)
    return first, (weights / weights.sum()).astype(np.float32)


@kernel
def _filtered(
    image: Image, top: int, left: int, down: Image, across: Image, height: int, width: int
) -> Image:
    """Filter down, then across. Beyond its edges the image is taken to go on unchanged."""
    result = np.zeros((height, width), np.float32)
    line = np.empty(image.shape[1], np.float32)
    padded = np.empty(width + len(across), np.float32)
    for y in range(height):
        line[:] = 0
        for tap in range(len(down)):
            row, weight = image[min(max(top + y + tap, 0), len(image) - 1)], down[tap]
            for x in range(len(line)):
                line[x] += weight * row[x]
        for x in range(len(padded)):
            padded[x] = line[min(max(left + x, 0), len(line) - 1)]
        for tap in range(len(across)):
            out, source, weight = result[y], padded[tap:], across[tap]
            for x in range(width):
                out[x] += weight * source[x]
    return result


def mean_of_seen(images: Iterable[Image]) -> Image:
    """Each pixel's mean over the images in which it is not NaN; NaN if there is none."""
    total, count = np.zeros(()), np.zeros((), int)
    for image in images:
        seen = ~np.isnan(image)
        total, count = total + np.where(seen, image, 0), count + seen
    return np.where(count > 0, total / np.maximum(count, 1), np.nan).astype(np.float32)
