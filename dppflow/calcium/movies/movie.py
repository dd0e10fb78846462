"""Any movie as frames × y × x, left on disk where it is a file."""

import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dppflow.calcium.movies import folders, nwb, tiff
from dppflow.calcium.movies.layout import FEWEST_FRAMES, Choice
from dppflow.errors import DataError
from dppflow.io.files import kind_of, read_file, read_object
from dppflow.io.options import ZARR_MARKERS, Options, filesystem, locate
from dppflow.io.packing import unpack
from dppflow.io.reading import file_name
from dppflow.io.table import Cube, Table

_SMALLEST_SIDE = 8
_TIME = ("time", "t", "frame", "frames")
_KINDS = dict.fromkeys(("z", "plane", "planes", "slice", "depth"), "plane")
_KINDS |= dict.fromkeys(("c", "channel", "channels"), "channel")
_ARRAY_FILES = ("zarr", "hdf5", "netcdf3", "npy", "npz", "matlab")


@dataclass(frozen=True)
class Movie:
    """``frames`` is a NumPy or Dask array in its stored type; a missing value is NaN."""

    frames: Any
    name: str
    notes: tuple[str, ...] = ()
    plane: int = 1
    channel: int = 1
    frame_rate: float | None = None  # by the file's own account

    def __len__(self) -> int:
        return self.frames.shape[0]

    @property
    def shape(self) -> tuple[int, int]:
        """Of one frame."""
        return self.frames.shape[1:]

    def table(self) -> Table:
        """Y: frames × pixels, the pixels in C order."""
        return Table(self.frames.reshape(len(self), self.shape[0] * self.shape[1]), self.name)


def read_movie(
    source: Any, variable: str | None = None, plane: int | None = None, channel: int | None = None
) -> Movie:
    if isinstance(source, Movie):
        return source
    choice, name = Choice.checked(plane, channel), "The movie"
    if isinstance(source, str | os.PathLike):
        movie = _read_path(locate(source), file_name(name, source), variable, choice)
    else:
        movie = _from_cube(read_object(source, name, Options(variable)), name, choice)
    if len(movie) < FEWEST_FRAMES or min(movie.shape) < _SMALLEST_SIDE:
        raise DataError(
            f"{movie.name} has {len(movie):,} frame(s) of {movie.shape[0]} × {movie.shape[1]}. At "
            f"least {FEWEST_FRAMES} of {_SMALLEST_SIDE} × {_SMALLEST_SIDE} are needed. Give the "
            "whole stack or folder, with time as the first axis."
        )
    return movie


def _read_path(location: str, name: str, variable: str | None, choice: Choice) -> Movie:
    system, path = filesystem(location)
    if system.isdir(path) and not any(system.isfile(f"{path}/{key}") for key in ZARR_MARKERS):
        stack = folders.read_folder(location, name, choice)
    elif (kind := kind_of(location, name)) in _ARRAY_FILES:
        if kind == "hdf5" and (series := nwb.read_series(location, name, variable)):
            return replace(_from_cube(series[0], name, choice), frame_rate=series[1])
        cube = read_file(location, name, Options(variable))
        return _from_cube(_as_matlab(cube, name) if path.endswith(".mat") else cube, name, choice)
    elif location.lower().endswith(tiff.SUFFIXES):
        stack = folders.read_stack(location, name, choice)
    else:
        raise DataError(
            f"{name} is not in a format that movies are read from. Give a TIFF stack, a folder of "
            "frames, a Zarr store, or an HDF5, NWB, MATLAB or .npy file."
        )
    return Movie(stack.frames, name, (), stack.plane, stack.channel, stack.frame_rate)


def _as_matlab(cube: Cube, name: str) -> Cube:
    """MATLAB's movies are y × x × time, unless the shape speaks for time first."""
    shape = cube.values.shape
    if len(shape) != 3 or shape[1] == shape[2] or shape[0] > max(shape[1:]):
        return cube
    note = (
        f"{name} is {' × '.join(map(str, shape))}, and was read as y × x × time, as is MATLAB's "
        "custom. If time is first, pass the array itself."
    )
    return replace(cube, dims=("y", "x", "time"), notes=(*cube.notes, note))


def _from_cube(cube: Cube, name: str, choice: Choice) -> Movie:
    """Take one plane and channel, and order the other axes by their names where they have any."""
    values, dims = cube.values, _axes(cube, name, choice)
    lengths = dict(zip(dims, values.shape, strict=True))
    planes, channels = (range(1, lengths.get(kind, 1) + 1) for kind in ("plane", "channel"))
    plane, channel = choice.among(planes, channels, name)
    picks = {"plane": plane - 1, "channel": channel - 1, "spare": 0}
    kept = [dim for dim in dims if dim not in picks]
    if len(kept) != 3 or dims.count("plane") > 1 or dims.count("channel") > 1:
        raise DataError(
            f"{name} has the shape {' × '.join(map(str, values.shape)) or '()'}, and a movie "
            "is frames × y × x. Give one channel of one plane, with its pixels not flattened."
        )
    if len(dims) > 3:
        values = values[tuple(picks.get(dim, slice(None)) for dim in dims)]
    place = dict.fromkeys(_TIME, 0) | {"y": 2, "x": 4}
    order = sorted(range(3), key=lambda axis: place.get(kept[axis], 1))
    values = values if order == [0, 1, 2] else values.transpose(order)
    if cube.missing is not None:
        values = values.astype(np.result_type(values.dtype, "f4"))
        values = unpack(values, {"missing_value": cube.missing})[0]
    return Movie(values, name, cube.notes, plane, channel)


def _axes(cube: Cube, name: str, choice: Choice) -> list[str]:
    """The axes' names. Of more than three, some are a "plane", a "channel" or "spare"."""
    shape = cube.values.shape
    dims = [str(dim).lower() for dim in cube.dims or (None,) * len(shape)]
    if len(dims) <= 3:
        return [dim if dim in (*_TIME, "y", "x") else "" for dim in dims]
    dims = [
        "spare" if length == 1 else _KINDS.get(dim, dim)
        for dim, length in zip(dims, shape, strict=True)
    ]
    others = [axis for axis, dim in enumerate(dims) if dim not in ("spare", "plane", "channel")]
    unnamed = [axis for axis in others if dims[axis] not in (*_TIME, "y", "x")]
    if len(others) == 4 and unnamed:
        shortest = min(unnamed, key=shape.__getitem__)
        dims[shortest] = choice.for_unnamed_axis(shape[shortest], name, shape)
    elif len(others) == 2 and sum(length > 1 for length in shape) == 3:  # frames saved as slices
        dims = ["time" if dim in ("plane", "channel") else dim for dim in dims]
    return dims
