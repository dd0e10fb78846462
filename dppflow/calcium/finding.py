"""From a movie to its cells."""

import math
import numbers
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from dppflow.calcium.cells import Cells
from dppflow.calcium.correction.corrected import Correction
from dppflow.calcium.correction.pipeline import correct
from dppflow.calcium.movies.frame_lists import listed_frames
from dppflow.calcium.movies.layout import FEWEST_FRAMES
from dppflow.calcium.movies.movie import Movie, read_movie
from dppflow.calcium.search.selection import SMALLEST_DIAMETER, decays_like_calcium, look_like_cells
from dppflow.calcium.search.survey import Search, Survey
from dppflow.calcium.sources import footprint_matrix
from dppflow.calcium.traces.activity import infer_activity
from dppflow.calcium.traces.extraction import extract
from dppflow.calcium.traces.fluorescence import cell_weights, neuropil_weights, relative_change
from dppflow.core.arrays import Mask
from dppflow.errors import DataError, DPPWarning
from dppflow.io.options import option
from dppflow.runners.serial import Runner
from dppflow.runners.session import open_runner

_DECAY_TIME = 1.0  # seconds, which gives the paper's γ = 1 − 1 / frame rate
_FEWEST_DECAYS = 3
_OUTNUMBERED = 4
_SAME_RATE = 0.1  # relative; rates are often given rounded
_WORK_PER_VALUE = 500


def find_cells(
    movie: Any,
    frame_rate: float | None = None,
    *,
    decay_time: float | None = None,
    decay_frames: float | None = None,
    diameter: float | None = None,
    variable: str | None = None,
    plane: int | None = None,
    channel: int | None = None,
    register: bool = True,
    bad_frames: Any = None,
    find_bad_frames: bool = True,
) -> Cells:
    """Find the active neurons of a movie, with their traces, ΔF/F and spikes.

    Calcium follows c(t) = γ c(t − 1) + spike(t), so the movie is G⁻¹ S Ω plus noise. DPP with
    X = G⁻¹ estimates S Ω, which is then factorised into non-negative spikes S and footprints Ω.
    The current Dask client is used if there is one.

    Parameters
    ----------
    movie
        Frames × y × x: a TIFF stack, a folder of frames, a Zarr store, an HDF5 or ``.npy`` file,
        or a NumPy, Dask, xarray or Zarr array. Files are streamed.
    frame_rate
        Frames a second, of one plane. By default as ScanImage, Bruker or NWB recorded it.
    decay_time
        The seconds in which a transient falls to 1/e; 1 by default. It needs ``frame_rate``.
    decay_frames
        The same in frames, in place of ``decay_time``. γ = 1 − 1 / ``decay_frames``.
    diameter
        Of a typical cell, in pixels. By default it is measured.
    variable
        The array to take from a file that holds several.
    plane, channel
        Which to read of a recording that has several. They count from 1.
    register
        Whether to correct rigid motion, to a fraction of a pixel.
    bad_frames
        Frames to leave out: their numbers from 0 within the plane, or a truth value for each.
    find_bad_frames
        Whether to leave out also those with stripes or a flash, or that do not show the tissue.
    """
    frame_rate, diameter = _positive("frame_rate", frame_rate), _positive("diameter", diameter)
    decay_time = _positive("decay_time", decay_time)
    decay_frames = _positive("decay_frames", decay_frames)
    for name, value in (("register", register), ("find_bad_frames", find_bad_frames)):
        if not isinstance(value, bool | np.bool_):
            raise DataError(f"{name} is {value!r}. Give True or False.")
    film = read_movie(movie, variable, plane, channel)
    notes = [*film.notes, *_rate_notes(film, frame_rate)]
    frame_rate = frame_rate or film.frame_rate
    decay = _decay(frame_rate, decay_time, decay_frames)
    listed = listed_frames(bad_frames, len(film))
    _check_scales(film, listed, decay, diameter)
    if diameter is not None:
        diameter = max(diameter, SMALLEST_DIAMETER)

    with open_runner([film.table()], work=_WORK_PER_VALUE * film.frames.size) as runner:
        correction, remarks = correct(
            film,
            runner,
            decay_frames=decay,
            register=register,
            listed=listed,
            detect=find_bad_frames,
        )
        _check_scales(film, correction.bad, decay, diameter)
        survey = Search(film, correction, decay, runner).run(diameter)
        cells = _with_traces(film, correction, survey, decay, runner)

    notes += [*remarks, *_notes(survey, cells)]
    for note in notes:
        warnings.warn(note, DPPWarning, stacklevel=2)
    return replace(cells, frame_rate=frame_rate, warnings=tuple(notes))


def _with_traces(
    movie: Movie, correction: Correction, survey: Survey, decay_frames: float, runner: Runner
) -> Cells:
    """Read every source's trace, and keep as cells those that look and decay like one."""
    sources = sorted(survey.sources, key=lambda source: -source.evidence.energy)
    footprints = footprint_matrix(sources, movie.shape).astype(np.float32)
    shaped = np.flatnonzero(look_like_cells([each.evidence for each in sources], survey.diameter))
    live = ~np.isnan(correction.mean)
    regions = sparse.vstack(
        [
            cell_weights(footprints[shaped]),
            neuropil_weights(footprints[shaped], live, survey.diameter),
        ],
        "csr",
    )
    signals, sums = extract(movie, correction, sources, regions, runner)
    kept = np.flatnonzero(
        [decays_like_calcium(signals[each, ~correction.bad], decay_frames) for each in shaped]
    )
    chosen = shaped[kept]
    others = np.setdiff1d(np.arange(len(sources)), chosen)
    means = regions @ np.nan_to_num(correction.mean).ravel()
    raw, neuropil = (sums[rows] + means[rows, None] for rows in (kept, len(shaped) + kept))
    activity = infer_activity(signals[chosen], decay_frames, correction.bad)
    baseline, dff = relative_change(footprints[chosen], raw, activity.fluorescence, decay_frames)
    return Cells(
        sparse_footprints=footprints[chosen],
        traces=activity.traces,
        spikes=activity.spikes,
        fluorescence=activity.fluorescence,
        raw=raw,
        neuropil=neuropil,
        baseline=baseline,
        dff=dff,
        noise=activity.noise,
        contrast=np.array([source.evidence.contrast for source in sources])[chosen],
        sparse_background=footprints[others],
        background_traces=signals[others],
        mean_image=correction.mean,
        correlation_image=survey.correlation,
        shifts=correction.shifts,
        registered=correction.registered,
        bad_frames=correction.bad,
        plane=movie.plane,
        channel=movie.channel,
        frame_rate=None,
        decay_frames=decay_frames,
        diameter=survey.diameter,
        warnings=(),
    )


def _positive(name: str, value: Any) -> float | None:
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < value < math.inf:  # type: ignore[operator]
        raise DataError(f"{name} is {value!r}. Give a number above 0.")
    return float(value)


def _decay(frame_rate: float | None, seconds: float | None, frames: float | None) -> float:
    if frames is not None:
        if seconds is not None:
            raise DataError(f"Give {option('decay_time')} or {option('decay_frames')}, not both.")
        return frames
    if frame_rate is None:
        raise DataError(
            f"The calcium's decay in frames is unknown. Give {option('frame_rate')}, with "
            f"{option('decay_time')} if it is not 1 second, or give {option('decay_frames')}."
        )
    return frame_rate * (seconds or _DECAY_TIME)


def _check_scales(movie: Movie, bad: Mask, decay_frames: float, diameter: float | None) -> None:
    if len(movie) < _FEWEST_DECAYS * decay_frames:
        raise DataError(
            f"{movie.name} has {len(movie):,} frames and a transient takes {decay_frames:,.0f} to "
            "decay, so that it cannot be told from drift. Check that the frame rate is in Hz and "
            "the decay time in seconds, or give a longer movie."
        )
    if (good := np.sum(~bad)) < max(FEWEST_FRAMES, _FEWEST_DECAYS * decay_frames):
        raise DataError(
            f"{movie.name} has only {good:,} frame(s) that are not bad, too few to find cells in. "
            f"Check {option('bad_frames')}, or pass {option('find_bad_frames', False)}."
        )
    if diameter is not None and diameter > min(movie.shape):
        raise DataError(
            f"diameter is {diameter:g} pixels, and a frame is only {movie.shape[0]} × "
            f"{movie.shape[1]}. Give a cell's diameter in pixels, or leave it to be measured."
        )


def _rate_notes(movie: Movie, given: float | None) -> list[str]:
    if not given or not movie.frame_rate or abs(given / movie.frame_rate - 1) <= _SAME_RATE:
        return []
    return [
        f"The frame rate was given as {given:g} Hz, which was used, but the metadata give "
        f"{movie.frame_rate:.4g} Hz for this plane. Leave out {option('frame_rate')} to use theirs."
    ]


def _notes(survey: Survey, cells: Cells) -> list[str]:
    notes, n_cells = [], len(cells)
    if cells.dff is not None and (undefined := np.isnan(cells.dff[:, 0]).sum()):
        notes.append(
            f"{undefined} cell(s) have a baseline at or below zero, so their dff is NaN. If an "
            "offset or a background was taken off the movie, add it back, or use fluorescence."
        )
    if not survey.converged:
        notes.append(
            "The regression on spikes did not converge in part of the field, where cells may be "
            "missed. Check the frame rate and the decay time."
        )
    specks = sum(source.diameter < survey.diameter for source in survey.distinct) - n_cells
    if n_cells and specks > _OUTNUMBERED * max(n_cells, 3):
        notes.append(
            f"Most round sources are smaller than the {n_cells} cell(s), which are taken to be "
            f"{survey.diameter:g} pixels across, and were put in the background. If they are the "
            f"cells, give their {option('diameter')}."
        )
    if not n_cells:
        notes.append(
            "No active cell was found. If the movie shows some, check that time is its first "
            f"axis and that the frame rate is right, or give {option('diameter')}."
        )
    return notes
