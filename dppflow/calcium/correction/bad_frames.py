"""Frames that show something other than the tissue: stripes, flashes, and blank or lost frames.

Each is told from activity by what calcium cannot do: draw a sharp edge along the scan lines, or
light the whole field, and then end at once; or take the tissue's own image away.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from dppflow.calcium.correction.shifting import LOBES, Image
from dppflow.calcium.dynamics import retention
from dppflow.calcium.movies.frame_lists import stretches
from dppflow.core.arrays import Floats, Mask

_SEGMENT, _MOST_SEGMENTS = 64, 4  # pixels of a row over which an edge must run, and parts of a row
_OUTLYING = 8.0  # robust standard deviations over the frames
_MAD = 1.4826  # a normal variable's standard deviation over its median absolute deviation
_SLOW = 20  # decay times over which the field's usual brightness is taken
_FASTEST_DECAY = 2.0  # frames; under this a flash looks like a burst of activity


@dataclass(frozen=True)
class Gauge:
    """Measures registered frames against the usual image."""

    usual: Image
    pattern: Image  # the sign of the usual image's fine structure, in which no cell weighs much

    @classmethod
    def of(cls, usual: Image) -> "Gauge":
        filled = np.nan_to_num(usual)
        fine = ndimage.gaussian_filter(filled, 1) - ndimage.gaussian_filter(filled, 4)
        return cls(usual, np.sign(fine - np.median(fine)) * ~np.isnan(usual))

    def measure(self, frame: Image) -> tuple[float, float, float, float]:
        """A frame's extra brightness, sharpest edge, share of the usual structure, and noise."""
        change = frame - self.usual
        seen = ~np.isnan(change)
        if not seen.any():
            return 0.0, 0.0, 0.0, 0.0
        level = change[seen].mean()
        change -= level
        pattern = self.pattern[seen] - self.pattern[seen].mean()
        structure = 1 + float(pattern @ change[seen]) / (
            float(pattern @ self.usual[seen]) or np.inf
        )
        # Two rows apart, as registration spreads an edge. The outermost rows may have been filled.
        steps = (change[2:] - change[:-2])[LOBES - 1 : 1 - LOBES]
        steps[np.isnan(steps)] = 0
        return float(level), _edge(steps), structure, float(steps.std(dtype=float) / np.sqrt(2))


def _edge(steps: Image) -> float:
    """The largest interquartile mean of the steps along a part of a row."""
    height, width = steps.shape
    parts = min(max(width // _SEGMENT, 1), _MOST_SEGMENTS)
    length = width // parts
    ordered = np.sort(steps[:, : parts * length].reshape(height, parts, length))
    return float(np.abs(ordered[..., length // 4 : length - length // 4].mean(axis=2)).max())


def find_bad_frames(measures: Floats, decay_frames: float) -> Mask:
    """From frames × the four measures of a ``Gauge``."""
    level, edge, structure, noises = measures.T
    # An artefact must also reach a pixel's noise, under which it does the search no harm.
    noise = float(np.median(noises))
    # A quarter of what is left of a transient that decays twice as fast as was given.
    fall = retention(decay_frames) ** 2 / 4
    bad = _cut_short(np.append(edge - np.median(edge), 0), noise, fall)[:-1]
    span = min(2 * round(_SLOW * decay_frames / 2) + 1, 2 * (len(level) // 2) - 1)
    extra = level - ndimage.median_filter(level, max(span, 31), mode="mirror")
    if decay_frames >= _FASTEST_DECAY:
        bad |= _cut_short(extra, noise, fall) | _cut_short(-extra[::-1], noise, fall)[::-1]
    typical = np.median(structure)
    bad |= structure < min(typical / 2, typical - _OUTLYING * _spread(structure))
    return bad | _dark(level, structure, noise)


def _dark(level: Floats, structure: Floats, noise: float) -> Mask:
    """A group of frames without the tissue, further below the others than those lie apart.

    Activity can vary the structure too much for its loss in one frame to stand out.
    """
    lit = level >= (level.min() + np.quantile(level, 0.95)) / 2
    low, high = np.quantile(level[lit], [0.05, 0.95])
    dark = level < low - max(high - low, noise)
    apart = 2 * dark.sum() > (~lit).sum()  # and not the low end of what activity spans
    return dark & (apart and structure[dark].mean() < structure[lit].mean() / 2)


def _spread(values: Floats) -> float:
    return _MAD * float(np.median(np.abs(values - np.median(values))))


def _cut_short(excess: Floats, least: float, fall: float) -> Mask:
    """Stretches of outlying values, each as far as its last drop that is too steep for calcium."""
    spread = _spread(excess)
    drops = np.append(excess[1:] < fall * excess[:-1] + 2 * spread, False)
    found = np.zeros(len(excess), bool)
    for stretch in stretches(excess > max(_OUTLYING * spread, least)):
        ends = np.flatnonzero(drops[stretch] & (excess[stretch] >= excess[stretch].max() / 4))
        if len(ends):
            found[stretch.start : stretch.start + ends[-1] + 1] = True
    return found
