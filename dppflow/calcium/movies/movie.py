"""Any movie as frames × y × x, left on disk where it is a file."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from dppflow.calcium.movies import tiff
from dppflow.errors import DataError
from dppflow.io.files import kind_of, read_file
from dppflow.io.memory import from_object
from dppflow.io.options import ZARR_MARKERS, Options, filesystem, locate
from dppflow.io.packing import unpack
from dppflow.io.reading import file_name
from dppflow.io.table import Cube, Table

FEWEST_FRAMES, _SMALLEST_SIDE = 30, 8
_TIME = ("time", "t", "frame", "frames")
_ARRAY_FILES = ("zarr", "hdf5", "netcdf3", "npy", "npz")


@dataclass(frozen=True)
class Movie:
    """``frames`` is a NumPy or Dask array in its stored type; a gap is NaN."""

    frames: Any
    name: str
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return self.frames.shape[0]

    @property
    def shape(self) -> tuple[int, int]:
        """Of one frame."""
        return self.frames.shape[1:]

    def table(self) -> Table:
        """Y: frames × pixels, the pixels in C order."""
        return Table(self.frames.reshape(len(self), self.shape[0] * self.shape[1]), self.name)


def read_movie(source: Any, variable: str | None = None) -> Movie:
    if isinstance(source, Movie):
        return source
    if isinstance(source, str | os.PathLike):
        name = file_name("The movie", source)
        cube = _read_path(locate(source), name, variable)
    else:
        name = "The movie"
        cube = from_object(source, name, Options(variable))
    frames = _time_first(cube, name)
    if cube.missing is not None:
        frames = _with_gaps(frames, cube.missing)
    if len(frames) < FEWEST_FRAMES or min(frames.shape[1:]) < _SMALLEST_SIDE:
        raise DataError(
            f"{name} has {len(frames):,} frame(s) of {frames.shape[1]} × {frames.shape[2]}. At "
            f"least {FEWEST_FRAMES} of {_SMALLEST_SIDE} × {_SMALLEST_SIDE} are needed. Give the "
            "whole stack or folder, with time as the first axis."
        )
    return Movie(frames, name, cube.notes)


def _read_path(location: str, name: str, variable: str | None) -> Cube:
    system, path = filesystem(location)
    if system.isdir(path) and not any(system.isfile(f"{path}/{key}") for key in ZARR_MARKERS):
        return Cube(tiff.read_folder(location, name), (None,) * 3)
    kind = kind_of(location, name)
    if kind in _ARRAY_FILES:
        return read_file(location, name, Options(variable))
    if location.lower().endswith(tiff.SUFFIXES):
        return Cube(tiff.read_stack(location, name), (None,) * 3)
    raise DataError(
        f"{name} is not in a format that movies are read from. Give a TIFF stack, a folder of "
        "frames, a Zarr store, or an HDF5 or .npy file."
    )


def _with_gaps(frames: Any, code: int) -> Any:
    return unpack(frames.astype(np.result_type(frames.dtype, "f4")), {"missing_value": code})[0]


def _time_first(cube: Cube, name: str) -> Any:
    """Drop spare axes of length 1, and order the rest by their names where they have any."""
    values = cube.values
    dims = [str(dim).lower() for dim in cube.dims or (None,) * values.ndim]
    if values.ndim > 3:
        dims = [dim for dim, length in zip(dims, values.shape, strict=True) if length != 1]
        values = values.squeeze()
    if values.ndim != 3:
        raise DataError(
            f"{name} has the shape {' × '.join(map(str, cube.values.shape)) or '()'}, and a movie "
            "is frames × y × x. Give one channel of one plane, with its pixels not flattened."
        )
    place = dict.fromkeys(_TIME, 0) | {"y": 2, "x": 4}
    order = sorted(range(3), key=lambda axis: place.get(dims[axis], 1))
    return values if order == [0, 1, 2] else values.transpose(order)
