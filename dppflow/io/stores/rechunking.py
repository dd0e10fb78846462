"""Copy an array into other chunks within a limit on memory, reading each of its blocks once."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise, product
from pathlib import Path
from typing import IO, Any

import numpy as np

Edges = list[np.ndarray]  # for each axis, where its parts begin, and its length
Region = tuple[slice, ...]

THREADS = 2


def copy_in_regions(
    values: Any, target: Any, cells: int, scratch: Path, check: Callable[[Any, Region], None]
) -> None:
    """Fill the Zarr array ``target``, holding about ``cells`` values at a time.

    Where no such region covers whole blocks of both arrays, as from rows to columns, the values
    go through a scratch file. ``check`` sees each region as it is read.
    """
    chunks = _regular(values.shape, target.chunks)
    blocks = chunks if isinstance(values, np.ndarray) else _edges(values.chunks)
    shared = [_around(*pair) for pair in zip(blocks, chunks, strict=True)]
    if _largest(shared) <= cells:
        for region in _regions(_grown(shared, cells)):
            target[region] = _read(values, region, check)
        return
    reads, writes = _grown(blocks, cells), _grown(chunks, cells)
    pieces = [np.union1d(*pair) for pair in zip(reads, writes, strict=True)]
    with (scratch / "pieces").open("w+b") as file:
        for region in _regions(reads):
            _put(file, _read(values, region, check), region, pieces)
        for region in _regions(writes):
            target[region] = _get(file, values.dtype, region, pieces)


def _edges(chunks: Sequence[Sequence[int]]) -> Edges:
    return [np.cumsum((0, *sizes)) for sizes in chunks]


def _regular(shape: Sequence[int], chunk: Sequence[int]) -> Edges:
    return [np.r_[0:length:step, length] for length, step in zip(shape, chunk, strict=True)]


def _around(blocks: np.ndarray, chunks: np.ndarray) -> np.ndarray:
    """Edges of chunks, far enough apart that a block is read for two parts at most."""
    step = math.ceil(np.diff(blocks).max() / np.diff(chunks).max())
    return np.r_[chunks[:-1:step], chunks[-1]]


def _largest(edges: Edges) -> int:
    return math.prod(int(np.diff(axis).max()) for axis in edges)


def _grown(edges: Edges, cells: int) -> Edges:
    """Join neighbouring parts for as long as a region stays within ``cells``."""
    edges = list(edges)
    for axis in reversed(range(len(edges))):
        step = max(cells // _largest(edges), 1)
        edges[axis] = np.r_[edges[axis][:-1:step], edges[axis][-1]]
    return edges


def _regions(edges: Edges) -> Iterator[Region]:
    return product(*([slice(*pair) for pair in pairwise(axis.tolist())] for axis in edges))


def _shape(region: Region) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in region)


def _read(values: Any, region: Region, check: Callable[[Any, Region], None]) -> np.ndarray:
    if isinstance(values, np.ndarray):
        block = values[region]
    else:
        block = np.empty(_shape(region), values.dtype)
        values[region].store(_Into(block), lock=False, scheduler="threads", num_workers=THREADS)
    check(block, region)
    return block


class _Into:
    """Hides an array from Dask, which would hash or copy it."""

    def __init__(self, array: np.ndarray) -> None:
        self.array = array

    def __setitem__(self, key: Region, block: np.ndarray) -> None:
        self.array[key] = block

    def __dask_tokenize__(self) -> int:
        return id(self)


def _pieces(region: Region, pieces: Edges) -> Iterator[tuple[int, Region]]:
    """For each piece of a region: the cell at which the file has it, and its place in the region.

    Pieces lie one after another in C order, so no index of them is needed.
    """
    shape = [int(axis[-1]) for axis in pieces]
    inside = [
        axis[(axis >= part.start) & (axis <= part.stop)] - part.start
        for axis, part in zip(pieces, region, strict=True)
    ]
    for piece in _regions(inside):
        extent = _shape(piece)
        offset = sum(
            math.prod(extent[:axis]) * (part.start + within.start) * math.prod(shape[axis + 1 :])
            for axis, (part, within) in enumerate(zip(region, piece, strict=True))
        )
        yield offset, piece


def _put(file: IO[bytes], block: np.ndarray, region: Region, pieces: Edges) -> None:
    for offset, piece in _pieces(region, pieces):
        file.seek(offset * block.itemsize)
        file.write(np.ascontiguousarray(block[piece]).data)


def _get(file: IO[bytes], dtype: np.dtype, region: Region, pieces: Edges) -> np.ndarray:
    block = np.empty(_shape(region), dtype)
    for offset, piece in _pieces(region, pieces):
        file.seek(offset * block.itemsize)
        stored = file.read(block[piece].nbytes)
        block[piece] = np.frombuffer(stored, dtype).reshape(_shape(piece))
    return block
