"""The pages of TIFF and PNG files: where they lie, and their pixels."""

import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from dppflow.calcium.movies.layout import Header
from dppflow.errors import DataError
from dppflow.io.files import failing_clearly
from dppflow.io.lazy import check_shape
from dppflow.io.options import is_remote, open_binary, require, version_of

SUFFIXES = (".tif", ".tiff", ".btf", ".tf8")
PNG = ".png"
_BLOCK_CELLS = 2**23


@dataclass(frozen=True)
class Run:
    """Frames of one file."""

    location: str
    shape: tuple[int, ...]  # of a frame
    dtype: np.dtype  # in the file's byte order
    offsets: NDArray[np.int64]  # of each frame's bare pixels if ``bare``, and else of its page
    bare: bool = False

    @property
    def kind(self) -> str:
        return f"{' × '.join(map(str, self.shape))} {self.dtype.name}"


def describe(location: str, name: str) -> tuple[Run, Header]:
    texts: tuple[str, ...] = ()
    with failing_clearly(name, "an image"):
        if _is_png(location):
            frame = _read_png(location)
            run = Run(location, frame.shape, frame.dtype, np.zeros(1, np.int64))
        else:
            run, texts = _describe_tiff(location, name)
    if len(run.shape) != 2:
        raise DataError(f"{name} is in colour ({run.kind}). Save the calcium channel alone.")
    return run, Header(location.rpartition("/")[2], len(run.offsets), *texts)


def _is_png(location: str) -> bool:
    return location.lower().endswith(PNG)


def _read_png(location: str) -> NDArray[Any]:
    from PIL import Image

    with open_binary(location) as file, Image.open(file, formats=["PNG"]) as image:
        return np.asarray(image.convert("RGB") if image.mode == "P" else image)


def _describe_tiff(location: str, name: str) -> tuple[Run, tuple[str, str]]:
    with _strictly(), open_binary(location) as file, _open(file, name) as tiff:
        first = tiff.pages.first
        texts = first.description, first.software
        run = partial(Run, location, first.shape, first.dtype.newbyteorder(tiff.byteorder))
        if (tiff.is_imagej or tiff.is_stk or tiff.is_shaped) and len(tiff.pages) == 1:
            # These may describe all their frames on one page: ImageJ does beyond 4 GB.
            start, size = tiff.series[0].dataoffset, tiff.series[0].nbytes
            if start is not None:
                declared = (tiff.imagej_metadata or {}).get("images", 1) * first.nbytes
                if start + max(size, declared) > tiff.filehandle.size:
                    raise ValueError("it is cut short")
                return run(np.arange(start, start + size, first.nbytes), bare=True), texts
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
    bare = min(pixels) >= 0
    return run(np.array(pixels if bare else pages), bare=bare), texts


def _open(file: IO[bytes], name: str) -> Any:
    """As plain pages: tifffile would join other files to OME's, and guess at ScanImage's."""
    return require("tifffile", "calcium", name).TiffFile(file, is_ome=False, is_scanimage=False)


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


def lazy(runs: Sequence[Run], name: str) -> Any:
    """The runs' frames in turn, as a Dask array."""
    import dask.array as da
    from dask.base import tokenize

    shape, dtype = runs[0].shape, runs[0].dtype.newbyteorder("=")
    check_shape((sum(len(run.offsets) for run in runs), *shape), dtype, name)
    step = max(_BLOCK_CELLS // math.prod(shape), 1)
    blocks: list[list[Run]] = []
    lengths: list[int] = []
    for run in runs:
        for start in range(0, len(run.offsets), step):
            piece = replace(run, offsets=run.offsets[start : start + step])
            if not blocks or lengths[-1] + len(piece.offsets) > step:
                blocks.append([])
                lengths.append(0)
            blocks[-1].append(piece)
            lengths[-1] += len(piece.offsets)
    identity = [(run.location, version_of(run.location), run.offsets.tobytes()) for run in runs]
    key = f"frames-{tokenize(identity)}"
    graph = {(key, i, 0, 0): (partial(_read_block, block),) for i, block in enumerate(blocks)}
    return da.Array(graph, key, (tuple(lengths), *((side,) for side in shape)), dtype=dtype)


def _read_block(runs: list[Run]) -> NDArray[Any]:
    pieces = []
    for run in runs:
        with failing_clearly(run.location, "an image"):
            pieces.append(_read_run(run).astype(run.dtype.newbyteorder("="), copy=False))
    return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)


def _read_run(run: Run) -> NDArray[Any]:
    shape = (len(run.offsets), *run.shape)
    if _is_png(run.location):
        return _read_png(run.location).reshape(shape)
    size, steps = math.prod(run.shape) * run.dtype.itemsize, np.unique(np.diff(run.offsets))
    if run.bare and len(steps) == 1 and steps[0] > 0 and not is_remote(run.location):
        # Mapped, so that a pass over part of the field reads that part alone.
        first, last = map(int, run.offsets[[0, -1]])
        mapped = np.memmap(run.location, np.uint8, "r", first, last - first + size)
        strides = int(steps[0]), size // run.shape[0], run.dtype.itemsize
        return np.ndarray(shape, run.dtype, mapped, strides=strides)
    frames = np.empty(shape, run.dtype.newbyteorder("="))
    with open_binary(run.location) as file:
        if run.bare:
            for index, offset in enumerate(run.offsets.tolist()):
                file.seek(offset)
                frames[index] = np.frombuffer(file.read(size), run.dtype).reshape(run.shape)
            return frames
        tifffile = require("tifffile", "calcium", run.location)
        with _open(file, run.location) as tiff:
            for index, offset in enumerate(run.offsets.tolist()):
                tiff.filehandle.seek(offset)
                frames[index] = tifffile.TiffPage(tiff, index).asarray(maxworkers=1)
    return frames
