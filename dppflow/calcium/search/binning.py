"""The frames that are searched: a window of the corrected movie, averaged in time."""

from functools import partial
from math import ceil
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dppflow.calcium.correction.corrected import Correction
from dppflow.calcium.movies.movie import Movie
from dppflow.calcium.sources import Window
from dppflow.runners.serial import cuts

_BINS_PER_DECAY = 3.5  # finer bins cost time and show no more cells
_FEWEST_BINS, _MOST_BINS = 150, 2500
_BLOCK_VALUES = 2**23


def bin_size(n_frames: int, decay_frames: float) -> int:
    """How many frames are averaged for the search. Traces use every frame."""
    harmless = min(round(decay_frames / _BINS_PER_DECAY), n_frames // _FEWEST_BINS)
    return max(harmless, ceil(n_frames / _MOST_BINS))


def binned(movie: Movie, correction: Correction, window: Window, size: int) -> Any:
    """Bins × pixels, in float32: the means of ``size`` frames at a time, less the mean image.

    Bad frames count in no mean, and a bin with no other frame is dropped.
    """
    needed, part = correction.within(window)
    count, pixels = len(movie) // size, part.mean.size
    frames = movie.frames[: count * size, needed[0], needed[1]]
    kept = good_counts(correction, size) > 0
    before = np.append(0, np.cumsum(kept))
    if isinstance(frames, np.ndarray):
        result = np.empty((before[-1], pixels), np.float32)
        for bins in cuts(count, pixels * size):
            block = frames[bins.start * size : bins.stop * size]
            result[before[bins.start] : before[bins.stop]] = _bin(
                block, bins.start * size, part, size
            )
        return result
    step = max(min(frames.chunksize[0], _BLOCK_VALUES // pixels) // size, 1)
    frames = frames.rechunk((step * size, -1, -1))
    lengths = np.diff(before[np.append(np.arange(0, count, step), count)])
    bins = frames.map_blocks(
        partial(_bin_block, correction=part, size=size),
        drop_axis=2,
        chunks=(tuple(lengths.tolist()), (pixels,)),
        meta=np.empty((0, 0), "f4"),
    )
    return bins if lengths.all() else bins.blocks[np.flatnonzero(lengths).tolist()]


def good_counts(correction: Correction, size: int) -> NDArray[np.intp]:
    """How many good frames each bin has."""
    count = len(correction.bad) // size
    return np.sum(~correction.bad[: count * size].reshape(count, size), axis=1)


def _bin_block(
    frames: NDArray[Any], correction: Correction, size: int, block_info: Any = None
) -> NDArray[np.float32]:
    return _bin(frames, block_info[0]["array-location"][0][0], correction, size)


def _bin(
    frames: NDArray[Any], first: int, correction: Correction, size: int
) -> NDArray[np.float32]:
    counts = np.sum(~correction.bad[first : first + len(frames)].reshape(-1, size), axis=1)
    sums = correction.centred(frames, first).reshape(len(counts), size, -1).sum(axis=1)
    return sums[counts > 0] / counts[counts > 0, None].astype(np.float32)
