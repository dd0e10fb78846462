"""A TIFF stack, or a folder of frames, as a lazy frames × y × x array."""

import logging
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dppflow.errors import DataError
from dppflow.io.files import failing_clearly
from dppflow.io.lazy import check_shape
from dppflow.io.options import filesystem, is_remote, open_binary, require, version_of

SUFFIXES = (".tif", ".tiff", ".btf", ".tf8")
_PNG = ".png"
_BLOCK_CELLS = 2**23


@dataclass(frozen=True)
class _Run:
    """Consecutive frames of one file."""

    location: str
    shape: tuple[int, ...]  # of a frame
    dtype: np.dtype  # in the file's byte order
    offsets: Sequence[int]  # of each frame's bare pixels if ``bare``, and else of its TIFF page
    bare: bool = False


def read_stack(location: str, name: str) -> Any:
    return _lazy([_describe(location, name)], name, version_of(location))


def read_folder(location: str, name: str) -> Any:
    """Join the folder's images in natural order. Each may hold one frame or many."""
    system, folder = filesystem(location)
    files = [path.rpartition("/")[2] for path in system.ls(folder, detail=False)]
    files = sorted((file for file in files if not file.startswith(".")), key=natural_key)
    images = [file for file in files if file.lower().endswith(SUFFIXES)]
    images = images or [file for file in files if file.lower().endswith(_PNG)]
    if not images:
        raise DataError(
            f"{name} is a folder with no TIFF or PNG frames, and is not a Zarr store. Name the "
            "folder that holds the frames themselves."
        )
    runs = [_describe(f"{location}/{file}", f"{file} in {name}") for file in images]
    for file, run in zip(images, runs, strict=True):
        if _kind(run) != _kind(runs[0]):
            raise DataError(
                f"{name} mixes images: {images[0]} is {_kind(runs[0])} and {file} is {_kind(run)}. "
                "Leave only the movie's frames in the folder."
            )
    return _lazy(runs, name, [version_of(run.location) for run in runs])


def natural_key(file: str) -> list[Any]:
    """Sorts frame2 before frame10."""
    parts = re.split(r"(\d+)", file.lower().rpartition(".")[0])
    return [int(part) if place % 2 else part for place, part in enumerate(parts)]


def _kind(run: _Run) -> str:
    return f"{' × '.join(map(str, run.shape))} {run.dtype.name}"


def _describe(location: str, name: str) -> _Run:
    with failing_clearly(name, "an image"):
        run = _describe_png(location) if _is_png(location) else _describe_tiff(location, name)
    if len(run.shape) != 2:
        raise DataError(f"{name} is in colour ({_kind(run)}). Save the calcium channel alone.")
    return run


def _is_png(location: str) -> bool:
    return location.lower().endswith(_PNG)


def _describe_png(location: str) -> _Run:
    frame = _read_png(location)
    return _Run(location, frame.shape, frame.dtype, [0])


def _read_png(location: str) -> NDArray[Any]:
    from PIL import Image

    with open_binary(location) as file, Image.open(file, formats=["PNG"]) as image:
        return np.asarray(image.convert("RGB") if image.mode == "P" else image)


def _describe_tiff(location: str, name: str) -> _Run:
    tifffile = require("tifffile", "calcium", name)
    # Without OME's metadata, which may join other files to this one.
    with _strictly(), open_binary(location) as file, tifffile.TiffFile(file, is_ome=False) as tiff:
        first = tiff.pages.first
        _check_one_plane(tiff, name)
        dtype = first.dtype.newbyteorder(tiff.byteorder)
        if (tiff.is_imagej or tiff.is_stk or tiff.is_shaped) and len(tiff.pages) == 1:
            # These may describe all their frames on one page: ImageJ does beyond 4 GB.
            start, size = tiff.series[0].dataoffset, tiff.series[0].nbytes
            if start is not None:
                if start + size > tiff.filehandle.size:
                    raise ValueError("it is cut short")
                offsets = range(start, start + size, first.nbytes)
                return _Run(location, first.shape, dtype, offsets, bare=True)
        pages, pixels = [], []
        for page in tiff.pages:
            if page.is_reduced:
                continue
            if (page.shape, page.dtype) != (first.shape, first.dtype):
                raise DataError(f"{name} has pages of different sizes. Save the movie alone.")
            if page.dataoffsets[-1] + page.databytecounts[-1] > tiff.filehandle.size:
                raise ValueError("it is cut short")
            pages.append(page.offset)
            pixels.append(page.dataoffsets[0] if page.is_final else -1)
    if pixels == list(range(pixels[0], pixels[-1] + 1, first.nbytes)) and pixels[0] >= 0:
        return _Run(location, first.shape, dtype, pixels, bare=True)
    return _Run(location, first.shape, dtype, pages)


def _check_one_plane(tiff: Any, name: str) -> None:
    """Channels and planes are stored as further pages, and would pass for frames."""
    description = tiff.pages.first.description
    sizes = re.findall(r'\bSize[CZT]="(\d+)"', description)[:3]  # OME
    sizes += re.findall(r"^(?:channels|slices|frames)=(\d+)", description, re.MULTILINE)  # ImageJ
    for shape in re.findall(r'^\{.*"shape": \[([\d, ]+)\]', description):  # tifffile
        sizes += shape.split(",")[: -len(tiff.pages.first.shape)]
    if tiff.is_scanimage:
        frame_data = (tiff.scanimage_metadata or {}).get("FrameData", {})
        sizes += [np.size(frame_data.get("SI.hChannels.channelSave", 1)), len(tiff.pages)]
    sizes = [str(int(size)) for size in sizes if int(size) > 1]
    if len(sizes) > 1:
        raise DataError(
            f"{name} has several channels or planes (its pages are {' × '.join(sizes)}). Save "
            "the calcium channel of one plane as a stack of its own."
        )


@contextmanager
def _strictly() -> Iterator[None]:
    """tifffile logs a broken chain of pages, and carries on with fewer frames."""

    def refuse(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            raise ValueError(record.getMessage().rpartition("> ")[2])
        return True

    logger = logging.getLogger("tifffile")
    logger.addFilter(refuse)
    try:
        yield
    finally:
        logger.removeFilter(refuse)


def _lazy(runs: list[_Run], name: str, version: object) -> Any:
    import dask.array as da
    from dask.base import tokenize

    shape, dtype = runs[0].shape, runs[0].dtype.newbyteorder("=")
    check_shape((sum(len(run.offsets) for run in runs), *shape), dtype, name)
    step = max(_BLOCK_CELLS // math.prod(shape), 1)
    blocks: list[list[_Run]] = []
    lengths: list[int] = []
    for run in runs:
        for start in range(0, len(run.offsets), step):
            piece = replace(run, offsets=run.offsets[start : start + step])
            if not blocks or lengths[-1] + len(piece.offsets) > step:
                blocks.append([])
                lengths.append(0)
            blocks[-1].append(piece)
            lengths[-1] += len(piece.offsets)
    key = f"frames-{tokenize([run.location for run in runs], version)}"
    graph = {(key, i, 0, 0): (partial(_read_block, block),) for i, block in enumerate(blocks)}
    return da.Array(graph, key, (tuple(lengths), *((side,) for side in shape)), dtype=dtype)


def _read_block(runs: list[_Run]) -> NDArray[Any]:
    pieces = []
    for run in runs:
        with failing_clearly(run.location, "an image"):
            pieces.append(_read_run(run).astype(run.dtype.newbyteorder("="), copy=False))
    return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)


def _read_run(run: _Run) -> NDArray[Any]:
    shape = (len(run.offsets), *run.shape)
    if _is_png(run.location):
        return _read_png(run.location).reshape(shape)
    if run.bare and len(run.offsets) > 1 and not is_remote(run.location):
        # Mapped, so that a pass over part of the field reads that part alone.
        return np.asarray(np.memmap(run.location, run.dtype, "r", run.offsets[0], shape))
    with open_binary(run.location) as file:
        if run.bare:
            file.seek(run.offsets[0])
            pixels = file.read(math.prod(shape) * run.dtype.itemsize)
            return np.frombuffer(pixels, run.dtype).reshape(shape)
        tifffile = require("tifffile", "calcium", run.location)
        frames = np.empty(shape, run.dtype.newbyteorder("="))
        with tifffile.TiffFile(file, is_ome=False, is_scanimage=False) as tiff:
            for index, offset in enumerate(run.offsets):
                tiff.filehandle.seek(offset)
                frames[index] = tifffile.TiffPage(tiff, index).asarray(maxworkers=1)
        return frames
