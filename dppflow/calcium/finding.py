"""From a movie to its cells."""

import math
import numbers
import warnings
from typing import Any

import numpy as np

from dppflow.calcium.cells import Cells
from dppflow.calcium.movies.movie import Movie, read_movie
from dppflow.calcium.passes import mean_image, signals
from dppflow.calcium.search.selection import SMALLEST_DIAMETER, are_cells
from dppflow.calcium.search.survey import Search, Survey
from dppflow.calcium.sources import footprint_matrix
from dppflow.calcium.traces.activity import infer_activity
from dppflow.core.arrays import Floats
from dppflow.errors import DataError, DPPWarning
from dppflow.io.options import option
from dppflow.runners.session import open_runner

_DECAY_TIME = 1.0  # seconds, which gives the paper's γ = 1 − 1 / frame rate
_FEWEST_DECAYS = 3
_OUTNUMBERED = 4
_WORK_PER_VALUE = 500


def find_cells(
    movie: Any,
    frame_rate: float | None = None,
    *,
    decay_time: float | None = None,
    decay_frames: float | None = None,
    diameter: float | None = None,
    variable: str | None = None,
) -> Cells:
    """Find the active neurons of a motion-corrected movie, with their traces and spikes.

    Calcium follows c(t) = γ c(t − 1) + spike(t), so the movie is G⁻¹ S Ω plus noise. DPP with
    X = G⁻¹ estimates S Ω, which is then factorised into non-negative spikes S and footprints Ω.
    The current Dask client is used if there is one.

    Parameters
    ----------
    movie
        Frames × y × x: a TIFF stack, a folder of frames, a Zarr store, an HDF5 or ``.npy`` file,
        or a NumPy, Dask, xarray or Zarr array. Files are streamed.
    frame_rate
        Frames a second.
    decay_time
        The seconds in which a transient falls to 1/e; 1 by default. It needs ``frame_rate``.
    decay_frames
        The same in frames, in place of ``decay_time``. γ = 1 − 1 / ``decay_frames``.
    diameter
        Of a typical cell, in pixels. By default it is measured.
    variable
        The array to take from a file that holds several.
    """
    frame_rate, diameter = _positive("frame_rate", frame_rate), _positive("diameter", diameter)
    decay = _decay(
        frame_rate, _positive("decay_time", decay_time), _positive("decay_frames", decay_frames)
    )
    film = read_movie(movie, variable)
    _check_scales(film, decay, diameter)
    if diameter is not None:
        diameter = max(diameter, SMALLEST_DIAMETER)

    with open_runner([film.table()], work=_WORK_PER_VALUE * film.frames.size) as runner:
        mean = mean_image(film, runner)
        survey = Search(film, mean, decay, runner).run(diameter)
        sources = sorted(survey.sources, key=lambda source: -source.evidence.energy)
        brightness = signals(film, mean, sources, runner)

    is_cell = are_cells([source.evidence for source in sources], brightness, survey.diameter, decay)
    notes = (*film.notes, *_notes(mean, survey, int(is_cell.sum())))
    for note in notes:
        warnings.warn(note, DPPWarning, stacklevel=2)
    activity = infer_activity(brightness[is_cell], decay)
    footprints = footprint_matrix(sources, film.shape).astype(np.float32)
    return Cells(
        sparse_footprints=footprints[np.flatnonzero(is_cell)],
        traces=activity.traces,
        spikes=activity.spikes,
        fluorescence=activity.fluorescence,
        noise=activity.noise,
        contrast=np.array([source.evidence.contrast for source in sources])[is_cell],
        sparse_background=footprints[np.flatnonzero(~is_cell)],
        background_traces=brightness[~is_cell].astype(np.float32),
        mean_image=mean,
        correlation_image=survey.correlation,
        frame_rate=frame_rate,
        decay_frames=decay,
        diameter=survey.diameter,
        warnings=notes,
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


def _check_scales(movie: Movie, decay_frames: float, diameter: float | None) -> None:
    if len(movie) < _FEWEST_DECAYS * decay_frames:
        raise DataError(
            f"{movie.name} has {len(movie):,} frames and a transient takes {decay_frames:,.0f} to "
            "decay, so that it cannot be told from drift. Check that the frame rate is in Hz and "
            "the decay time in seconds, or give a longer movie."
        )
    if diameter is not None and diameter > min(movie.shape):
        raise DataError(
            f"diameter is {diameter:g} pixels, and a frame is only {movie.shape[0]} × "
            f"{movie.shape[1]}. Give a cell's diameter in pixels, or leave it to be measured."
        )


def _notes(mean: Floats, survey: Survey, n_cells: int) -> list[str]:
    notes = []
    if gaps := np.isnan(mean).sum():
        notes.append(f"{gaps:,} pixel(s) are NaN or infinite in some frame, and were left out.")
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
