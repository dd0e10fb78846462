"""A movie as the search sees it: registered, less its mean, and with its bad frames known."""

from dataclasses import dataclass, replace
from math import ceil
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dppflow.calcium.correction.shifting import LOBES, Image, shifted
from dppflow.calcium.sources import Window
from dppflow.core.arrays import Floats, Mask


@dataclass(frozen=True)
class Correction:
    """What turns frames as they are stored into corrected ones. No corrected copy is kept."""

    mean: Floats  # y × x, of the good frames once registered; NaN where a pixel is left out
    blank: Mask  # pixels of the stored frames that show no tissue
    shifts: Floats  # frames × (y, x)
    bad: Mask  # frames
    levels: Floats  # frames: the field's brightness above its mean, which fills what is off frame
    origin: tuple[int, int] = (0, 0)  # of ``mean`` within ``blank``
    registered: bool = False  # whether the shifts were measured, if only as zero

    @property
    def moves(self) -> bool:
        return bool(self.shifts.any())

    def within(self, window: Window) -> tuple[Window, "Correction"]:
        """The part of the stored frames that a window needs, and the correction of that part."""
        margin = ceil(np.abs(self.shifts).max()) + LOBES if self.moves else 0
        rows, columns = (slice(max(side.start - margin, 0), side.stop + margin) for side in window)
        origin = window[0].start - rows.start, window[1].start - columns.start
        part = replace(self, mean=self.mean[window], blank=self.blank[rows, columns], origin=origin)
        return (rows, columns), part

    def changes(self, frames: NDArray[Any], first: int) -> Image:
        """Frames from number ``first`` on, registered and less the mean. NaN is what is unseen."""
        result = np.empty((len(frames), *self.mean.shape), np.float32)
        with np.errstate(invalid="ignore"):
            if not self.moves:
                return np.subtract(frames, self.mean, out=result, casting="same_kind")
            # Single precision could not hold small changes on a large offset.
            offset = np.nanmin(self.mean, initial=np.inf)
            mean, stored = (self.mean - offset).astype("f4"), np.empty(self.blank.shape, "f4")
            for index, frame in enumerate(frames):
                np.subtract(frame, offset, out=stored, casting="same_kind")
                stored[self.blank] = np.nan
                result[index] = shifted(
                    stored, self.shifts[first + index] + self.origin, mean.shape
                )
                result[index] -= mean
        return result

    def centred(self, frames: NDArray[Any], first: int) -> Image:
        """The same with nothing missing: zero in bad frames and at pixels that are left out."""
        result, times = self.changes(frames, first), slice(first, first + len(frames))
        if self.moves:
            np.copyto(result, self.levels[times, None, None], "same_kind", np.isnan(result))
        result[:, np.isnan(self.mean)] = 0
        result[self.bad[times]] = 0
        return result
