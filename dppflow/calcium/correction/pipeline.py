"""The passes that settle a movie's correction: its mean, its motion, and its bad frames."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dppflow.calcium.correction import checks
from dppflow.calcium.correction.bad_frames import Gauge, find_bad_frames
from dppflow.calcium.correction.corrected import Correction
from dppflow.calcium.correction.registration import Motion, measure_motion
from dppflow.calcium.correction.shifting import Image, mean_of_seen
from dppflow.calcium.movies.frame_lists import in_words
from dppflow.calcium.movies.movie import Movie
from dppflow.core.arrays import Floats, Indices, Mask
from dppflow.errors import DataError
from dppflow.io.options import option
from dppflow.runners.serial import Runner
from dppflow.runners.totals import Parts, Rows

_SAMPLE_VALUES, _FEWEST_SAMPLED, _MOST_SAMPLED = 2**25, 32, 200
_CONSECUTIVE = 64  # frames in which interleaving is sought
_SEEN = 0.2  # share of the frames that must show a pixel; a corner is in a quarter of them


def correct(
    movie: Movie,
    runner: Runner,
    *,
    decay_frames: float,
    register: bool,
    listed: Mask,
    detect: bool,
) -> tuple[Correction, list[str]]:
    """The correction, and what to warn of. ``listed`` are the frames that the user calls bad."""
    count = int(np.clip(_SAMPLE_VALUES // np.prod(movie.shape), _FEWEST_SAMPLED, _MOST_SAMPLED))
    times = _spread_out(np.flatnonzero(~listed), count)
    opening = np.flatnonzero(~listed)[: min(_CONSECUTIVE, count)]
    stored, (sample, first_frames) = _first_pass(movie, listed, (times, opening), runner)
    notes = []
    if missing := np.isnan(stored).sum():
        notes.append(f"{missing:,} pixel(s) are NaN or infinite in some frame, and were left out.")
    blank = np.isnan(stored) | _constant_lines(sample)
    motion = Motion.unknown(len(movie))
    if register:
        motion = measure_motion(movie, sample, times, blank, listed, runner)

    # Until the mean is known, frames are taken from one number.
    offset = np.where(np.isnan(stored), np.nan, np.nanmean(stored))
    correction = Correction(offset, blank, motion.shifts, listed, np.zeros(len(movie)))
    usual = mean_of_seen(_registered(correction, sample, times))
    measures = runner.sweep_rows(
        "Bad frames",
        [movie.table().values],
        _measured,
        runner.share(correction),
        runner.share(Gauge.of(usual)),
    )["measures"].joined()
    found = np.zeros(len(movie), bool)
    if detect:
        found[~listed] = find_bad_frames(measures[~listed], decay_frames)
    correction = replace(correction, bad=listed | found)
    notes += _notes(correction, motion, found, (sample, times), (first_frames, opening))
    levels = measures[:, 0] - measures[~correction.bad, 0].mean()
    mean = _mean(movie, correction, runner) if correction.moves or found.any() else stored
    return replace(correction, mean=mean, levels=levels, registered=motion.measured), notes


def _spread_out(frames: Indices, count: int) -> Indices:
    """Pairs of neighbours, evenly spaced: the even and the odd ones then cover the same times."""
    if len(frames) <= count:
        return frames
    starts = np.linspace(0, len(frames) - 2, count // 2).astype(int)
    return frames[np.union1d(starts, starts + 1)]


def _first_pass(
    movie: Movie, listed: Mask, wanted: tuple[Indices, ...], runner: Runner
) -> tuple[Floats, list[NDArray[Any]]]:
    """The mean as stored, NaN where any frame lacks a value, and some sets of frames."""
    totals = runner.sweep_rows("Mean image", [movie.table().values], _gathered, listed, wanted)
    mean = totals["sum"].reshape(movie.shape) / np.sum(~listed)
    known = np.isfinite(mean)
    if known.mean() < 0.1:
        worst = np.flatnonzero(~listed)[np.argmax(totals["missing"].joined())]
        raise DataError(
            f"{movie.name} has NaN or infinite values in {1 - known.mean():.0%} of its pixels, "
            f"most of all in frame {worst} (from 0). List such frames in {option('bad_frames')}."
        )
    frames = [totals[key].joined().reshape(-1, *movie.shape) for key in range(len(wanted))]
    return np.where(known, mean, np.nan), frames


def _gathered(
    blocks: list[NDArray[Any]], rows: slice, listed: Mask, wanted: tuple[Indices, ...]
) -> Parts:
    (block,) = blocks
    for key, times in enumerate(wanted):
        yield key, Rows([block[times[(rows.start <= times) & (times < rows.stop)] - rows.start]])
    block = block[~listed[rows]] if listed[rows].any() else block
    with np.errstate(invalid="ignore"):
        total = block.sum(axis=0, dtype=float)
    yield "sum", total
    yield "missing", Rows([np.sum(~np.isfinite(block[:, ~np.isfinite(total)]), axis=1)])


def _constant_lines(sample: NDArray[Any]) -> Mask:
    """Rows and columns that never change, as the borders that other programs blank."""
    constant = sample.min(axis=0) == sample.max(axis=0)
    return constant.all(axis=0) | constant.all(axis=1, keepdims=True)


def _registered(correction: Correction, frames: NDArray[Any], times: Indices) -> Iterator[Image]:
    for frame, time in zip(frames, times, strict=True):
        yield correction.changes(frame[None], time)[0]


def _measured(
    blocks: list[NDArray[Any]], rows: slice, correction: Correction, gauge: Gauge
) -> Parts:
    frames = correction.changes(blocks[0].reshape(-1, *correction.mean.shape), rows.start)
    frames[correction.bad[rows]] = np.nan
    yield "measures", Rows([np.array([gauge.measure(frame) for frame in frames])])


def _mean(movie: Movie, correction: Correction, runner: Runner) -> Floats:
    totals = runner.sweep_rows(
        "Corrected mean", [movie.table().values], _summed, runner.share(correction)
    )
    seen = totals["count"] >= _SEEN * np.sum(~correction.bad)
    return np.where(seen, correction.mean + totals["sum"] / np.maximum(totals["count"], 1), np.nan)


def _summed(blocks: list[NDArray[Any]], rows: slice, correction: Correction) -> Parts:
    frames = correction.changes(blocks[0].reshape(-1, *correction.mean.shape), rows.start)
    frames[correction.bad[rows]] = np.nan
    seen = ~np.isnan(frames)
    yield "sum", frames.sum(axis=0, dtype=float, where=seen)
    yield "count", seen.sum(axis=0)


def _notes(
    correction: Correction,
    motion: Motion,
    found: Mask,
    sample: tuple[NDArray[Any], Indices],
    opening: tuple[NDArray[Any], Indices],
) -> list[str]:
    notes = checks.interleaving_notes(list(_registered(correction, *opening)))
    notes += checks.motion_notes(replace(motion, lost=motion.lost & ~found))
    frames, times = sample
    good = np.flatnonzero(~correction.bad[times])
    if (quarter := len(good) // 4) >= 2:
        start, end = (
            [
                mean_of_seen(_registered(correction, frames[half], times[half]))
                for half in np.array_split(part, 2)
            ]
            for part in (good[:quarter], good[-quarter:])
        )
        notes += checks.focus_notes(start, end)
    if found.any():
        notes.append(
            f"{found.sum():,} frame(s) have stripes or a flash, or do not show the tissue "
            f"({in_words(found)}, from 0). They were left out, and traces are interpolated there. "
            f"To keep them, pass {option('find_bad_frames', False)}."
        )
    return notes
