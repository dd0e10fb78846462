"""Open a Zarr store wherever it is: a folder, a zip, an object store or a web server.

Nodes are opened from their own metadata. The consolidated copy goes stale when an array grows.
"""

import asyncio
import json
from collections.abc import AsyncIterator, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

import zarr
from zarr.abc.store import OffsetByteRequest, RangeByteRequest, Store
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync
from zarr.storage import FsspecStore, LocalStore, StorePath

from dppflow.io.options import is_remote
from dppflow.io.stores.archives import Archive, is_zip


class ReadOnlyStore(Store):
    """A store in which every read goes through ``get``."""

    supports_writes = supports_deletes = supports_listing = False

    def __init__(self) -> None:
        super().__init__(read_only=True)

    def __eq__(self, other: object) -> bool:
        return self is other

    async def get_partial_values(self, prototype: Any, key_ranges: Iterable[Any]) -> list[Any]:
        return [await self.get(key, prototype, part) for key, part in key_ranges]

    async def exists(self, key: str) -> bool:
        return await self.get(key, default_buffer_prototype()) is not None

    async def set(self, key: str, value: Any) -> None:
        self._check_writable()

    async def delete(self, key: str) -> None:
        self._check_writable()

    def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        raise NotImplementedError

    def list_dir(self, prefix: str) -> AsyncIterator[str]:
        raise NotImplementedError

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")


class _Zipped(ReadOnlyStore):
    supports_listing = True

    def __init__(self, location: str) -> None:
        super().__init__()
        self.archive = Archive(location)

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        content = await asyncio.to_thread(self.archive.read, key, _as_slice(byte_range))
        return None if content is None else prototype.buffer.from_bytes(content)

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        for key in await asyncio.to_thread(self.archive.keys):
            if key.startswith(prefix):
                yield key

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        folder = inside(prefix, "")
        keys = [key async for key in self.list_prefix(folder)]
        for name in {key.removeprefix(folder).partition("/")[0] for key in keys}:
            yield name


class _Served(ReadOnlyStore):
    """A web server, which may list nothing and may answer a range with the whole file."""

    def __init__(self, store: FsspecStore) -> None:
        super().__init__()
        self.store = store

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        part = _as_slice(byte_range)
        if isinstance(byte_range, OffsetByteRequest):
            byte_range = None
        content = await self.store.get(key, prototype, byte_range)
        if content is None:
            return None
        whole = byte_range is None or len(content) > (part.stop or 0) - part.start
        return content[part] if whole else content

    async def exists(self, key: str) -> bool:
        try:
            await self.store.getsize(key)
        except (FileNotFoundError, ValueError):  # fsspec says so of a failing server, too
            return await super().exists(key)
        return True

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        folder = f"{self.store.path}/{inside(prefix, '')}"
        with suppress(Exception):  # the links on an index page, if there is one
            for link in await self.store.fs._ls(folder, detail=False):
                if link.endswith("/"):
                    yield link.rstrip("/").rpartition("/")[2]


def _as_slice(request: Any) -> slice:
    if request is None:
        return slice(None)
    if isinstance(request, RangeByteRequest):
        return slice(request.start, request.end)
    offset = request.offset if isinstance(request, OffsetByteRequest) else -request.suffix
    return slice(offset, None)


def inside(folder: str, name: str) -> str:
    """The key of something in a folder of a store."""
    return f"{folder.rstrip('/')}/{name}" if folder else name


def open_store(location: str) -> Store:
    """A store for reading. Zarr is never given a path as text, where # and ? would end it."""
    if is_zip(location):
        return _Zipped(location)
    if not is_remote(location):
        return LocalStore(Path(location), read_only=True)
    return portable(FsspecStore.from_url(location, read_only=True))


def writable_store(location: str) -> Store:
    return FsspecStore.from_url(location) if is_remote(location) else LocalStore(Path(location))


def portable(store: Any) -> Store:
    """The same store in the form that we read: from any folder, and from any web server."""
    if isinstance(store, LocalStore):
        return LocalStore(store.root.absolute(), read_only=True)
    if isinstance(store, FsspecStore):
        protocols = getattr(store.fs, "sync_fs", store.fs).protocol
        protocols = {protocols} if isinstance(protocols, str) else set(protocols)
        if "file" in protocols:
            return LocalStore(Path(store.path).absolute(), read_only=True)
        if protocols & {"http", "https"}:
            return _Served(store)
    sync(store._ensure_open())
    return store


def fetch(store: Store, key: str) -> bytes | None:
    """A file of a store, or None if it has none."""
    content = sync(store.get(key, default_buffer_prototype()))
    return None if content is None else content.to_bytes()


def node_at(store: Store, path: str = "") -> Any:
    """The array or group at a path, or None."""
    place = StorePath(store, path)
    version: Literal[2, 3]
    if (document := fetch(store, inside(path, "zarr.json"))) is not None:
        version, is_array = 3, json.loads(document).get("node_type") == "array"
    else:
        version, is_array = 2, fetch(store, inside(path, ".zarray")) is not None
    if is_array:
        return zarr.Array(sync(zarr.AsyncArray.open(place, zarr_format=version)))
    if version == 2 and fetch(store, inside(path, ".zgroup")) is None:
        return None
    return zarr.Group(sync(zarr.AsyncGroup.open(place, version, use_consolidated=False)))


def consolidated(store: Store, path: str = "") -> dict[str, Any]:
    """A group's own copy of the metadata of all that it holds, by path. It may be stale."""
    with suppress(FileNotFoundError):
        group = sync(zarr.AsyncGroup.open(StorePath(store, path), None, use_consolidated=None))
        if (copy := group.metadata.consolidated_metadata) is not None:
            return copy.flattened_metadata
    return {}


def children(group: Any) -> Iterator[Any]:
    """The arrays and groups in a group: those that it declares, if it cannot be listed."""

    async def listed() -> set[str]:
        return {name async for name in group.store.list_dir(group.path)}

    names: set[str] = set()
    with suppress(NotImplementedError, PermissionError):
        names = sync(listed())
    if not names:
        declared = (path.rpartition("/") for path in consolidated(group.store))
        names = {name for folder, _, name in declared if folder == group.path}
    for name in sorted(names):
        if name != "zarr.json" and not name.startswith("."):
            node = node_at(group.store, inside(group.path, name))
            if node is not None:
                yield node
