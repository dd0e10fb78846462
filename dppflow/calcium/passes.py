"""The passes over the movie: its mean, binned tiles for the search, and the sources' signals."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dppflow.calcium.movies.movie import Movie
from dppflow.calcium.sources import Source, Window
from dppflow.core.arrays import Floats
from dppflow.errors import DataError
from dppflow.runners.serial import Runner, cuts
from dppflow.runners.totals import Parts, Rows


def mean_image(movie: Movie, runner: Runner) -> Floats:
    """Each pixel's mean. It is NaN where any frame has a gap: such pixels are left out."""
    totals = runner.sweep_rows("Mean image", [movie.table().values], _sums)
    mean = totals["sum"].reshape(movie.shape) / len(movie)
    known = np.isfinite(mean)
    if known.mean() < 0.1:
        gaps = totals["gaps"].joined()
        raise DataError(
            f"{movie.name} has NaN or infinite values in {1 - known.mean():.0%} of its pixels, "
            f"most of all in frame {np.argmax(gaps)} (from 0). Drop or fill such frames."
        )
    return np.where(known, mean, np.nan)


def _sums(blocks: list[NDArray[Any]], _: slice) -> Parts:
    (block,) = blocks
    with np.errstate(invalid="ignore"):
        total = block.sum(axis=0, dtype=float)
    yield "sum", total
    yield "gaps", Rows([np.sum(~np.isfinite(block[:, ~np.isfinite(total)]), axis=1)])


def binned(movie: Movie, mean: Floats, window: Window, size: int) -> Any:
    """Bins × pixels: the means of ``size`` frames at a time, less the mean image, in float32."""
    count = len(movie) // size
    frames = movie.frames[: count * size, window[0], window[1]]
    pixels = mean[window].size
    bin_block = partial(_bin, mean=mean[window], size=size)
    if isinstance(frames, np.ndarray):
        result = np.empty((count, pixels), np.float32)
        for bins in cuts(count, pixels * size):
            result[bins] = bin_block(frames[bins.start * size : bins.stop * size])
        return result
    step = max(min(frames.chunksize[0], 2**24 // pixels) // size, 1)
    frames = frames.rechunk((step * size, -1, -1))
    chunks = (tuple(length // size for length in frames.chunks[0]), (pixels,))
    return frames.map_blocks(bin_block, drop_axis=2, chunks=chunks, meta=np.empty((0, 0), "f4"))


def _bin(frames: NDArray[Any], mean: Floats, size: int) -> NDArray[np.float32]:
    with np.errstate(invalid="ignore"):
        bins = frames.reshape(-1, size, *mean.shape).mean(axis=1, dtype=float)
        bins -= mean
    bins[:, np.isnan(mean)] = 0
    return bins.astype(np.float32).reshape(len(bins), -1)


@dataclass(frozen=True)
class _Bank:
    """The filters of the sources that were found in one patch."""

    window: Window
    members: list[int]
    filters: NDArray[np.float32]  # members × pixels of the window


def signals(movie: Movie, mean: Floats, sources: Sequence[Source], runner: Runner) -> Floats:
    """Sources × frames: each source's brightness, free of its neighbours' and the neuropil's."""
    if not sources:
        return np.zeros((0, len(movie)))
    patches: dict[str, list[int]] = {}
    for index, source in enumerate(sources):
        patches.setdefault(str(source.window), []).append(index)
    banks = [
        _Bank(sources[members[0]].window, members, np.array([sources[i].filter for i in members]))
        for members in patches.values()
    ]
    totals = runner.sweep_rows(
        "Traces", [movie.table().values], _filtered, runner.share(mean), runner.share(tuple(banks))
    )
    return totals["signals"].joined().T


def _filtered(blocks: list[NDArray[Any]], _: slice, mean: Floats, banks: Sequence[_Bank]) -> Parts:
    frames = blocks[0].reshape(-1, *mean.shape)
    centred = np.empty(frames.shape, np.float32)
    with np.errstate(invalid="ignore"):
        np.subtract(frames, mean, out=centred, casting="same_kind")
    centred[:, np.isnan(mean)] = 0
    result = np.empty((len(frames), sum(len(bank.members) for bank in banks)), np.float32)
    for bank in banks:
        pixels = centred[:, bank.window[0], bank.window[1]].reshape(len(frames), -1)
        result[:, bank.members] = pixels @ bank.filters.T
    yield "signals", Rows([result])
