"""A temporary copy of a matrix, laid out so that whole columns (or rows) are cheap to read.

Each tile of the source becomes one file, written by one task, so the folder can be on a network
disk. A file holds the tile's share of each strip in turn, uncompressed.
"""

from __future__ import annotations

import errno
import math
import os
import shutil
import tempfile
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask
import numpy as np
from numpy.typing import NDArray

from dppflow.core.arrays import Mask
from dppflow.runners.dask.chunks import Reading, Region, shape_of, within
from dppflow.runners.dask.internals import locked_folder
from dppflow.runners.dask.sweeps import split
from dppflow.runners.dask.tasks import Key
from dppflow.runners.resources import size_text

ELSEWHERE = "set DASK_TEMPORARY_DIRECTORY to a folder with room that all workers share"


@dataclass(frozen=True)
class Layout:
    """Where tiles are written. Each is cut along ``axis`` into strips of at most ``length``."""

    folder: str
    dtype: np.dtype
    axis: int
    length: int

    def path(self, tile: Region) -> Path:
        return Path(self.folder, f"{tile[0].start}-{tile[1].start}")

    def strips(self, tile: Region) -> list[slice]:
        start, size = tile[self.axis].start, shape_of(tile)[self.axis]
        runs = split(size, math.ceil(size / self.length))
        return [slice(start + run.start, start + run.stop) for run in runs]

    def share(self, tile: Region, strip: slice) -> Region:
        return (tile[0], strip) if self.axis else (strip, tile[1])

    def write(self, values: NDArray[Any], tile: Region) -> None:
        """Write a tile under another name first, as a task that was given up may still run."""
        try:
            with tempfile.NamedTemporaryFile(dir=self.folder, delete=False) as file:
                for strip in self.strips(tile):
                    file.write(values[within(self.share(tile, strip), tile)].tobytes())
            Path(file.name).replace(self.path(tile))
        except OSError as error:
            raise OSError(
                error.errno,
                f"Cannot write a temporary copy of the data in {self.folder}: "
                f"{error.strerror}. Free some space, or {ELSEWHERE}.",
            ) from error


@dataclass(frozen=True, repr=False)
class _Strip:
    region: Region
    layout: Layout
    tiles: Sequence[Region]
    inputs: Sequence[Key] = ()

    def read(self, values: Mapping[Key, Any]) -> NDArray[Any]:
        axis, dtype = self.layout.axis, self.layout.dtype
        strip = self.region[axis]
        whole = np.empty(shape_of(self.region), dtype)
        for tile in self.tiles:
            target = whole[within(self.layout.share(tile, strip), self.region)]
            before = (strip.start - tile[axis].start) * shape_of(tile)[1 - axis]
            with self.layout.path(tile).open("rb") as file:
                file.seek(before * dtype.itemsize)
                target[:] = np.frombuffer(file.read(target.nbytes), dtype).reshape(target.shape)
        return whole


class Scratch:
    """A folder that goes when this object does. One left by a killed process goes next time."""

    def __init__(self) -> None:
        parent = dask.config.get("temporary-directory", None) or tempfile.gettempdir()
        user = f"-{os.getuid()}" if hasattr(os, "getuid") else ""
        self._directory = locked_folder(str(Path(parent, f"dppflow-scratch{user}")), "tiles-")
        self.folder: str = self._directory.dir_path

    def require(self, size: int) -> None:
        free = shutil.disk_usage(self.folder).free
        if size > free:
            raise OSError(
                errno.ENOSPC,
                f"A temporary copy of the data needs {size_text(size)}, and {self.folder} has "
                f"{size_text(free)} free. Rechunk the store with `dppflow convert`, or "
                f"{ELSEWHERE}.",
            )

    def close(self) -> None:
        self._directory.release()


class Retiled:
    """A matrix whose tiles have been written to scratch."""

    def __init__(self, scratch: Scratch, layout: Layout, tiles: Sequence[Region]) -> None:
        self.scratch = scratch
        bands = defaultdict(list)
        for tile in tiles:
            bands[tile[layout.axis].start].append(tile)
        everything = (
            slice(0, max(tile[0].stop for tile in tiles)),
            slice(0, max(tile[1].stop for tile in tiles)),
        )
        self._strips = [
            _Strip(layout.share(everything, strip), layout, band)
            for _, band in sorted(bands.items())
            for strip in layout.strips(band[0])
        ]

    def strips(self, axis: int, length: int, only: Mask | None = None) -> Reading:
        """The strips as they were written, which need not have this length."""
        return Reading([s for s in self._strips if only is None or only[s.region[axis]].any()])
