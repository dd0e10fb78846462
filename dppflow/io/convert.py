"""Turn anything that can be read into a Zarr store with the chunks that suit a fit."""

import math
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from dask.utils import format_bytes, parse_bytes

from dppflow.errors import DataError
from dppflow.io.atomic import Location, atomic_output, check_output
from dppflow.io.labels import names_features
from dppflow.io.lazy import BLOCK_CELLS, block_shape
from dppflow.io.options import Options, is_remote, locate, option
from dppflow.io.reading import read, read_cube, sample_axis
from dppflow.io.stores.matrix import create_store, full_shape
from dppflow.io.stores.rechunking import THREADS, Region, copy_in_regions
from dppflow.io.table import Table

DEFAULT_MEMORY = 10**9
_COPIES = 8  # of a region: itself, blocks being decoded, and chunks being compressed


@dataclass(frozen=True)
class Converted:
    """What ``convert`` wrote."""

    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: str
    notes: tuple[str, ...] = ()


def convert(
    source: Any,
    path: Location,
    *,
    overwrite: bool = False,
    memory_limit: str | float | None = None,
    chunks: Sequence[int] | None = None,
    samples_in: str | None = None,
    name: str = "The input",
    **settings: Any,
) -> Converted:
    """Write ``source`` as Zarr with samples first, with its labels, sites, type and missing values.

    ``memory_limit`` (``"500MB"``, or bytes) bounds the values held at a time; labels and Python
    itself come on top. In ``chunks``, −1 is a whole axis. ``settings`` are those of ``read``.
    """
    limit = _bytes(memory_limit)
    location = locate(path)
    if not location.lower().endswith(".zarr"):
        raise DataError(f"The output {path} will be a Zarr store. End its name in .zarr.")
    check_output(path, overwrite=overwrite)
    with (
        atomic_output(path, overwrite=overwrite, shared=True) as place,
        tempfile.TemporaryDirectory(dir=None if is_remote(place) else Path(place).parent) as folder,
    ):
        options = Options(**settings, scratch=Path(folder))
        table, values = _read(source, name, samples_in, options)
        cells = limit // (_COPIES * values.dtype.itemsize)
        shape = _chunks(values.shape, chunks, cells)
        _check_room(table, values, shape, limit)
        target = create_store(table, place, "values", shape)
        copy_in_regions(values, target, cells, Path(folder), partial(_check_finite, table))
    notes = table.notes
    heading = getattr(table.samples, "name", None)
    if samples_in is None and names_features(heading):
        notes += (
            f"The rows of {table.name} are headed {heading!r}. If its samples are in columns, "
            f"convert it with {option('samples_in', 'columns')}, which makes a fit faster.",
        )
    return Converted(values.shape, shape, str(target.dtype), notes)


def _bytes(limit: str | float | None) -> int:
    try:
        size = DEFAULT_MEMORY if limit is None else parse_bytes(limit)
    except (ValueError, OverflowError):
        size = 0
    if size <= 0:
        raise DataError(f"The memory limit {limit!r} is not a size. Write it as 500MB or 2GB.")
    return size


def _read(source: Any, name: str, samples_in: str | None, options: Options) -> tuple[Table, Any]:
    """The table, and its values in the shape and the blocks in which they are stored."""
    if isinstance(source, Table):
        table = read(source, samples_in=samples_in).upright()
        return table, table.values.reshape(full_shape(table))
    cube, name = read_cube(source, name, options)
    axis = sample_axis(cube, name, samples_in)
    table, cube = cube.table(axis, name), cube.with_first(axis)
    table = replace(table, origin=cube)  # for the names of its dimensions
    if options.ids is False:
        table = replace(table, samples=None, people=None, origin=None)
    return table, cube.values


def _chunks(shape: tuple[int, ...], asked: Sequence[int] | None, cells: int) -> tuple[int, ...]:
    if asked is None:
        return block_shape(shape, max(min(BLOCK_CELLS, cells), 1))
    if len(asked) != len(shape) or any(size < 1 and size != -1 for size in asked):
        raise DataError(
            f"chunks is {tuple(asked)}, but the data has the shape {shape}. Give a length for "
            "each axis, or -1 for all of it."
        )
    return tuple(
        length if size == -1 else min(size, length)
        for size, length in zip(asked, shape, strict=True)
    )


def _check_room(table: Table, values: Any, chunks: tuple[int, ...], limit: int) -> None:
    """Neither a block of the input nor a chunk of the output can be handled in parts."""
    parts = {"A chunk of the output": chunks}
    if table.lazy:
        parts[f"A block of {table.name}"] = values.chunksize
    for what, shape in parts.items():
        needed = math.prod(shape) * values.dtype.itemsize * (1 + THREADS)
        if needed > limit:
            raise DataError(
                f"{what} ({' × '.join(f'{size:,}' for size in shape)}) needs "
                f"{format_bytes(needed)} to convert, and the limit is {format_bytes(limit)}. "
                f"Raise {option('memory_limit')}."
            )


def _check_finite(table: Table, block: np.ndarray, region: Region) -> None:
    if block.dtype.kind != "f" or not np.isinf(block).any():
        return
    row, *rest = np.argwhere(np.isinf(block))[0] + [part.start for part in region]
    column = np.ravel_multi_index(rest, full_shape(table)[1:]) if rest else 0
    raise table.infinite_at(int(row), int(column))
