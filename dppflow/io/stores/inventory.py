"""Which of a Zarr array's chunks are stored. Zarr reads the others as the fill value."""

from __future__ import annotations

import asyncio
import math
import os
import re
from collections.abc import Awaitable, Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
from zarr.abc.store import RangeByteRequest, SuffixByteRequest
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync
from zarr.storage import LocalStore

from dppflow.core.arrays import Mask
from dppflow.errors import DataError
from dppflow.io.stores.access import inside

# Zarr takes about 0.3 ms for a chunk of any size, so two million are ten minutes of every pass.
# That is absurd where it exceeds the work on the values: below about a thousand in a chunk.
MAX_SMALL_CHUNKS, SMALL_CHUNK_CELLS = 2_000_000, 1000
MAX_CHUNKS = 100_000_000
_AT_ONCE = 32  # requests
_NOT_STORED = 2**64 - 1  # in a shard's index
_CHUNK_KEY = re.compile(r"(?:c[./])?(\d+(?:[./]\d+)*)")


@dataclass(frozen=True)
class FileGrid:
    """The files of an array, each a chunk or a shard of chunks, numbered in C order."""

    folder: str
    shape: tuple[int, ...]
    key_of: Callable[[tuple[int, ...]], str]

    @classmethod
    def of(cls, array: Any) -> FileGrid:
        shape = _counts(array.shape, array.shards or array.chunks)
        return cls(inside(array.path, ""), shape, array.metadata.encode_chunk_key)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def key(self, number: int) -> str:
        return self.folder + self.key_of(tuple(map(int, np.unravel_index(number, self.shape))))

    def number(self, key: str) -> int | None:
        """The number of the file with this key, or None if the array has no such file."""
        name = key.removeprefix(self.folder)
        if not key.startswith(self.folder) or not (found := _CHUNK_KEY.fullmatch(name)):
            return None
        place = tuple(map(int, found[1].replace(".", "/").split("/")))
        if len(place) != len(self.shape) or self.key_of(place) != name:
            return None
        number = 0
        for index, count in zip(place, self.shape, strict=True):
            if index >= count:
                return None
            number = number * count + index
        return number


@dataclass(frozen=True)
class Inventory:
    stored: Mask  # for each file of the grid
    n_chunks: int
    n_absent: int  # chunks, counting those that a shard leaves out
    newest: int | None  # on a disk: when the last file was written, in nanoseconds


def _counts(shape: Iterable[int], steps: Iterable[int]) -> tuple[int, ...]:
    return tuple(-(-length // step) for length, step in zip(shape, steps, strict=True))


def take_inventory(array: Any, store: Any, name: str, *, complete: bool = False) -> Inventory:
    """List an array's files. One that must be ``complete`` is not probed file by file."""
    grid, n_chunks = FileGrid.of(array), _count_chunks(array, name)
    stored, newest = np.zeros(grid.size, bool), None
    if isinstance(store, LocalStore):
        newest = 0
        for key, written in _walk(str(store.root), grid.folder, array.ndim + 1, name):
            if (number := grid.number(key)) is not None:
                stored[number], newest = True, max(newest, written)
    elif (keys := _listed(store, grid.folder)) is not None:
        stored[[number for number in map(grid.number, keys) if number is not None]] = True
    else:
        stored[:] = complete or _for_each(store.exists, map(grid.key, range(grid.size)))
    n_stored = _in_shards(array, store, grid, stored) if array.shards else int(stored.sum())
    return Inventory(stored, n_chunks, n_chunks - n_stored, newest)


def _count_chunks(array: Any, name: str) -> int:
    count = math.prod(_counts(array.shape, array.chunks))
    small = math.prod(array.chunks) < SMALL_CHUNK_CELLS
    if count > (MAX_SMALL_CHUNKS if small else MAX_CHUNKS):
        raise DataError(
            f"{name} has {count:,} chunks of {' × '.join(map(str, array.chunks))}, which are too "
            "many to read in each pass. Check its metadata, or write it with chunks of about a "
            "million values."
        )
    return count


def _walk(root: str, folder: str, depth: int, name: str) -> Iterator[tuple[str, int]]:
    """Keys on a disk with the times of their writing, through any links."""
    with os.scandir(f"{root}/{folder}") as entries:
        for entry in entries:
            if entry.is_file():
                yield folder + entry.name, entry.stat().st_mtime_ns
            elif entry.is_dir():
                if depth > 1:
                    yield from _walk(root, f"{folder}{entry.name}/", depth - 1, name)
            elif entry.is_symlink():
                raise DataError(
                    f"{name} has a link that leads nowhere: {entry.path}. Mount or fetch what it "
                    "points to."
                )


def _listed(store: Any, folder: str) -> list[str] | None:
    async def keys() -> list[str]:
        return [key async for key in store.list_prefix(folder)]

    if hasattr(store, "fs"):
        store.fs.invalidate_cache()
    with suppress(NotImplementedError, PermissionError):
        return sync(keys()) or None  # a true listing has the array's metadata, at least
    return None


def _for_each(request: Callable[[Any], Awaitable[Any]], items: Iterator[Any]) -> list[Any]:
    async def answers() -> list[Any]:
        found: list[Any] = []
        while batch := list(islice(items, _AT_ONCE)):
            found += await asyncio.gather(*map(request, batch))
        return found

    return sync(answers())


def _in_shards(array: Any, store: Any, grid: FileGrid, stored: Mask) -> int:
    """Count the chunks in the index of each shard: an offset and a length for each."""
    codec = array.metadata.codecs[0].to_dict()["configuration"]
    layout, *checksums = codec["index_codecs"]
    order = ">" if layout.get("configuration", {}).get("endian") == "big" else "<"
    each = _counts(array.shards, array.chunks)
    size = 16 * math.prod(each) + 4 * len(checksums)
    at_start = codec.get("index_location") == "start"
    request = RangeByteRequest(0, size) if at_start else SuffixByteRequest(size)
    everything = _counts(array.shape, array.chunks)

    async def count(number: int) -> int:
        index = await store.get(grid.key(number), default_buffer_prototype(), request)
        if index is None or len(index) != size:
            raise ValueError(f"its shard {grid.key(number)} is cut short")
        offsets = np.frombuffer(index.to_bytes(), f"{order}u8", 2 * math.prod(each))[::2]
        ends = np.subtract(everything, np.multiply(np.unravel_index(number, grid.shape), each))
        return int((offsets.reshape(each)[tuple(map(slice, ends))] != _NOT_STORED).sum())

    return sum(_for_each(count, iter(np.flatnonzero(stored).tolist())))
