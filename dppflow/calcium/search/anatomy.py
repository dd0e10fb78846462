"""Cell bodies that the mean image shows: a ring of cytoplasm around a dark nucleus.

This is evidence of a cell that is independent of its activity. It is never enough by itself.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal

from dppflow.calcium.search.regression import robust_sd
from dppflow.calcium.sources import Window
from dppflow.core.arrays import Floats, Mask

# A source on a ring needs this share of the energy, so half the amplitude, by which others must
# exceed the neuropil's clutter. It must exceed the noise as far as any other.
CREDIT = 0.25

_NUCLEUS, _RING, _OUTSIDE = (0, 0.5), (0.65, 1.05), (1.15, 1.55)  # in radii of a cell
_SECTORS = 8
_DISTINCT = 3.0  # standard deviations over the field, of the two contrasts added
_SMALLEST = 6.0  # pixels across, under which no nucleus is resolved


@dataclass(frozen=True)
class Anatomy:
    mean: Floats  # y × x; NaN where a pixel is left out
    ringed: Mask  # within a quarter of a diameter of a ring's centre

    @classmethod
    def of(cls, mean: Floats, diameter: float) -> "Anatomy":
        centres = ring_centres(mean, diameter)
        if not centres.any():
            return cls(mean, centres)
        return cls(mean, ndimage.distance_transform_edt(~centres) <= diameter / 4)

    def __getitem__(self, window: Window) -> "Anatomy":
        return Anatomy(self.mean[window], self.ringed[window])


def ring_centres(mean: Floats, diameter: float) -> Mask:
    """A ring is brighter than its middle on nearly all sides, and than its outside on most.

    Some blood vessels and chance patterns pass too, which only lowers the bar for activity there.
    """
    image = np.where(np.isnan(mean), np.nanmedian(mean), mean)
    image = np.sqrt(image - image.min())  # so that bright regions do not outweigh dim ones
    image -= ndimage.gaussian_filter(image, diameter)
    image -= np.median(image)
    spread = float(robust_sd(image.ravel()))
    if diameter < _SMALLEST or not spread:
        return np.zeros(mean.shape, bool)
    reach = int(_OUTSIDE[1] * diameter / 2)
    # Clipped, so that a bright neighbour makes no ring.
    padded = np.pad(np.clip(image / spread, -3, 3), reach, "symmetric")
    y, x = np.mgrid[-reach : reach + 1, -reach : reach + 1]
    radius, angle = np.hypot(y, x) / (diameter / 2), np.arctan2(y, x)

    def mean_over(band: tuple[float, float], sector: int | None = None) -> Floats:
        inside = (band[0] <= radius) & (radius < band[1])
        if sector is not None:
            inside &= np.cos(angle - 2 * np.pi * sector / _SECTORS) > 0.7  # a quarter of the circle
        return signal.correlate(padded, inside / inside.sum(), "valid", "fft")

    ring, outside = (
        np.array([mean_over(band, sector) for sector in range(_SECTORS)])
        for band in (_RING, _OUTSIDE)
    )
    hollow = np.quantile(ring, 0.25, axis=0) - mean_over(_NUCLEUS)
    rim = np.median(ring - outside, axis=0)
    score = (hollow / hollow.std() + rim / rim.std()) * (np.minimum(hollow, rim) > 0)
    return (score >= _DISTINCT) & (score == ndimage.maximum_filter(score, reach + 1))
