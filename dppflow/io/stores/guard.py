"""Zarr arrays that give the values that they had when they were opened, or an error.

Zarr cannot tell a chunk that was left out from one that is lost, or that a worker cannot see. So
an inventory is taken at opening, and travels with the array to every task.
"""

import socket
import zlib
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import zarr
from zarr.storage import StorePath

from dppflow.errors import DataError
from dppflow.io.lazy import changed, check_shape
from dppflow.io.stores.access import ReadOnlyStore, fetch, inside, portable
from dppflow.io.stores.inventory import FileGrid, Inventory, take_inventory


class _GuardedStore(ReadOnlyStore):
    def __init__(self, store: Any, grid: FileGrid, inventory: Inventory, name: str) -> None:
        super().__init__()
        self.store, self.grid, self.name = store, grid, name
        complete = inventory.stored.all()
        self.stored = None if complete else zlib.compress(np.packbits(inventory.stored).tobytes())
        self.newest, self.host = inventory.newest, socket.gethostname()

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        number = self.grid.number(key)
        try:
            content = await self.store.get(key, prototype, byte_range)
        except FileNotFoundError:  # of the whole store
            content = None
        if number is None:
            return content
        if content is None:
            if self._was_stored(number):
                raise unreachable(self.name, f"the chunk {key}")
        elif not len(content):  # which Zarr takes for an absent shard
            raise ValueError(f"the file {key} is empty")
        elif not self._was_stored(number) or self._is_newer(key):
            raise changed(self.name)
        return content

    def _was_stored(self, number: int) -> bool:
        return self.stored is None or bool(_inflated(self.stored)[number // 8] & 128 >> number % 8)

    def _is_newer(self, key: str) -> bool:
        """Another machine may hold a true copy, with times of its own."""
        if self.newest is None or self.host != socket.gethostname():
            return False
        return bool((self.store.root / key).stat().st_mtime_ns > self.newest)


_inflated = lru_cache(maxsize=8)(zlib.decompress)


def unreachable(name: str, what: str) -> DataError:
    return DataError(
        f"{name} lacks {what}, as seen from {socket.gethostname()}. The store is damaged, was "
        "moved after it was opened, or is on a disk that not every worker shares. Put it, whole, "
        "where all workers can read it."
    )


@dataclass(frozen=True)
class Guarded:
    """Indexed like the Zarr array that it guards. It pickles."""

    array: Any
    notes: tuple[str, ...]
    metadata: int | None  # the checksum of the array's metadata file

    def __getitem__(self, key: Any) -> Any:
        block, guard = self.array[key], self.array.store
        if (found := _metadata_checksum(self.array)) != self.metadata:
            if found is None:
                raise unreachable(guard.name, "its metadata")
            raise changed(guard.name)
        return block


def guarded(array: Any, name: str, *, complete: bool = False) -> Guarded:
    """Guard an array. Absent chunks are an error if it must be ``complete``, and else a note."""
    check_shape(array.shape, array.dtype, name)
    _refuse_pickles(array, name)
    store = portable(array.store)
    inventory = take_inventory(array, store, name, complete=complete)
    notes: tuple[str, ...] = ()
    if inventory.n_absent:
        found = f"{name} lacks {inventory.n_absent:,} of its {inventory.n_chunks:,} chunks"
        if complete:
            raise DataError(
                f"{found}: it is damaged, or was copied in part. Copy or write it again."
            )
        notes = (
            f"{found}, which read as {array.fill_value or 0}. Zarr leaves out a chunk that holds "
            "only that value, but so does an interrupted write: check that the store is complete.",
        )
    place = StorePath(_GuardedStore(store, FileGrid.of(array), inventory, name), array.path)
    array = zarr.Array(zarr.AsyncArray(array.metadata, place))
    return Guarded(array, notes, _metadata_checksum(array))


def _metadata_checksum(array: Any) -> int | None:
    file = ".zarray" if array.metadata.zarr_format == 2 else "zarr.json"
    content = fetch(array.store, inside(array.path, file))
    return None if content is None else zlib.crc32(content)


def _refuse_pickles(array: Any, name: str) -> None:
    codecs = (*array.filters, *array.compressors)
    if any(getattr(codec, "codec_id", None) == "pickle" for codec in codecs):
        raise DataError(
            f"{name} holds pickles, which could run code and are not loaded. Write it with "
            "another codec."
        )
