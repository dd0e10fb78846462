"""Small Datasets as versioned Zarr stores whose every file is checksummed.

Zarr reads a lost chunk as fill values, so a store's attributes list the SHA-256 of each of its
files, and nothing is decoded until all have been checked. The stores are Zarr format 2, in which
text and consolidated metadata are standard: xarray opens them without a warning.
"""

import hashlib
import json
import os
from collections.abc import Mapping
from math import ceil, prod
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numcodecs import Zstd
from zarr.core.buffer import cpu
from zarr.storage import MemoryStore

from dppflow.errors import DataError
from dppflow.io.atomic import atomic_output
from dppflow.io.options import filesystem, locate
from dppflow.io.stores.access import fetch, open_store
from dppflow.io.stores.archives import holds_zarr

Files = dict[str, bytes]

_CHUNK_CELLS = 2**20
_ATTRIBUTES, _CONSOLIDATED = ".zattrs", ".zmetadata"
_OPENERS = {
    "dppflow-model": "a model. Open it with dppflow.load",
    "dppflow-cells": "the cells of a movie. Open it with dppflow.calcium.load_cells",
}


def write_store(dataset: xr.Dataset, path: str | os.PathLike[str], *, overwrite: bool) -> None:
    """Write a Dataset whose attributes give its ``format`` and ``format_version``."""
    with atomic_output(path, overwrite=overwrite) as place:
        for key, content in _sealed(_encoded(dataset), dataset.attrs).items():
            Path(place, key).parent.mkdir(parents=True, exist_ok=True)
            Path(place, key).write_bytes(content)


def read_store(
    path: str | os.PathLike[str], *, kind: str, newest: int, lazy: bool = False
) -> xr.Dataset:
    """Read a store into memory, refusing one that is damaged, foreign or newer than ``newest``.

    With ``lazy``, variables stay compressed until they are indexed.
    """
    name = os.fspath(path)
    try:
        location = locate(path)
        system, root = filesystem(location)
        if not (system.exists(root) or holds_zarr(location)):
            raise DataError(f"{name} does not exist. Check the path.")
        if system.isfile(root) and not holds_zarr(location):
            raise _foreign(name, kind)
        store = open_store(location)
        attrs = _attributes(store, name, kind)
        check_format(attrs, name, kind=kind, newest=newest)
        dataset = _decoded(_verified(store, attrs))
        return dataset if lazy else dataset.load()
    except DataError:
        raise
    except (OSError, ImportError) as error:
        raise DataError(f"{name} cannot be read: {error}") from error
    except Exception as error:  # Zarr and its codecs have no one type for bad content.
        raise DataError(
            f"{name} is damaged: {str(error).rstrip('.')}. Copy it again from its source, or "
            "make it again."
        ) from error


def check_format(attrs: Mapping[Any, Any], name: str, *, kind: str, newest: int) -> None:
    """Refuse attributes that are not those of ``kind``, in a version that we can read."""
    found = attrs.get("format")
    if not isinstance(found, str) or found not in (kind, *_OPENERS):
        raise _foreign(name, kind)
    if found != kind:
        raise DataError(f"{name} holds {_OPENERS[found]}.")
    version = attrs.get("format_version")
    if not isinstance(version, int | float | np.integer) or not version >= 1:
        raise DataError(f"{name} is damaged: it has no valid format_version. Make it again.")
    if version > newest:
        raise DataError(
            f"{name} has format version {version}, which is newer than this dppflow reads "
            f"(up to {newest}). Upgrade dppflow."
        )


def _foreign(name: str, kind: str) -> DataError:
    return DataError(
        f"{name} is not a {kind.replace('-', ' ')}, or has lost the attributes that say so. "
        "Give the store that dppflow wrote."
    )


def _encoded(dataset: xr.Dataset) -> Files:
    """The Dataset's files, all but the root's attributes."""
    encoding: dict[Any, dict[str, Any]] = {
        name: {"chunks": _chunks(variable.shape), "compressors": [Zstd(level=1)]}
        for name, variable in dataset.variables.items()
        if variable.ndim
    }
    encoding |= {name: {"compressors": None} for name in dataset.variables if name not in encoding}
    memory: dict[str, Any] = {}
    dataset = dataset.drop_encoding()
    for name, array in list(dataset.data_vars.items()):
        if array.chunks is not None:
            dataset[name] = array.copy(data=array.data.rechunk(_chunks(array.shape)))
    dataset.to_zarr(
        MemoryStore(memory),
        zarr_format=2,
        consolidated=False,
        encoding=encoding,
        write_empty_chunks=True,
        chunkmanager_store_kwargs={"scheduler": "synchronous"},  # workers lack our memory
    )
    return {key: memory[key].to_bytes() for key in sorted(memory) if key != _ATTRIBUTES}


def _chunks(shape: tuple[int, ...]) -> tuple[int, ...]:
    chunks: list[int] = []
    for size in reversed(shape):
        chunks.insert(0, max(min(size, _CHUNK_CELLS // prod(chunks)), 1))
    return tuple(chunks)


def _sealed(files: Files, attrs: Mapping[Any, Any]) -> Files:
    """Add the root's attributes, with the checksums, and the consolidated metadata."""
    checksums = {key: _digest(content) for key, content in files.items()}
    checksums[_ATTRIBUTES] = _digest(_dumped(attrs))
    files = files | {_ATTRIBUTES: _dumped({**attrs, "checksums": json.dumps(checksums)})}
    return files | {_CONSOLIDATED: _dumped(_consolidated(files))}


def _consolidated(files: Files) -> dict[str, Any]:
    metadata = {
        key: json.loads(content)
        for key, content in files.items()
        if key.endswith((".zarray", ".zattrs", ".zgroup"))
    }
    return {"metadata": metadata, "zarr_consolidated_format": 1}


def _dumped(value: Mapping[Any, Any]) -> bytes:
    return json.dumps(dict(value), sort_keys=True, indent=1).encode()


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _attributes(store: Any, name: str, kind: str) -> dict[str, Any]:
    """The root's attributes. A later format may be Zarr 3, and must still be told apart."""
    if (content := fetch(store, _ATTRIBUTES)) is not None:
        return _parsed(content, _ATTRIBUTES)
    if (content := fetch(store, "zarr.json")) is not None:
        return dict(_parsed(content, "zarr.json").get("attributes", {}))
    raise _foreign(name, kind)


def _parsed(content: bytes | str, key: str) -> dict[str, Any]:
    try:
        return dict(json.loads(content))
    except (ValueError, TypeError):
        raise ValueError(f"{key} is cut short or garbled") from None


def _verified(store: Any, attrs: dict[str, Any]) -> Files:
    def fetched(key: str) -> bytes:
        if {"", ".."} & set(key.replace("\\", "/").split("/")):
            raise ValueError(f"it lists the file {key!r}, which is outside it")
        if (content := fetch(store, key)) is None:
            raise ValueError(f"its file {key} is missing")
        return content

    if "checksums" not in attrs:
        raise ValueError("it has no checksums, so dppflow did not write it as it is")
    checksums = _parsed(attrs["checksums"], "the list of checksums")
    files = {_ATTRIBUTES: _dumped({k: v for k, v in attrs.items() if k != "checksums"})}
    files |= {key: fetched(key) for key in checksums if key != _ATTRIBUTES}
    for key, content in files.items():
        if _digest(content) != checksums.get(key):
            raise ValueError(f"its file {key} is cut short or changed (the checksum differs)")
    expected = _consolidated(files | {_ATTRIBUTES: _dumped(attrs)})
    if _parsed(fetched(_CONSOLIDATED), _CONSOLIDATED) != expected:
        raise ValueError(f"its file {_CONSOLIDATED} disagrees with its other files")
    return files


def _decoded(files: Files) -> xr.Dataset:
    for key, content in files.items():
        if key.endswith(".zarray"):
            _check_array(key.removesuffix(".zarray"), json.loads(content), files)
    store = MemoryStore({key: cpu.Buffer.from_bytes(content) for key, content in files.items()})
    opened = xr.open_zarr(store, zarr_format=2, consolidated=False, chunks=None)
    return opened.drop_encoding()


def _check_array(prefix: str, metadata: dict[str, Any], files: Files) -> None:
    """Accept only arrays as we write them. Anyone can recompute checksums, and among Zarr's
    codecs is one that unpickles."""
    codecs = [metadata["compressor"], *(metadata["filters"] or ())]
    if any(codec is not None and codec["id"] not in ("zstd", "vlen-utf8") for codec in codecs):
        raise ValueError(f"{prefix[:-1]} uses a codec that dppflow does not write")
    shape, chunks = metadata["shape"], metadata["chunks"]
    if prod(chunks) > _CHUNK_CELLS or np.dtype(metadata["dtype"]).itemsize > 8:
        raise ValueError(f"{prefix[:-1]} has chunks that dppflow does not write")
    needed = prod(ceil(size / chunk) for size, chunk in zip(shape, chunks, strict=True))
    present = sum(key.startswith(prefix) and key[len(prefix)].isdigit() for key in files)
    if present != needed:
        raise ValueError(f"{prefix[:-1]} has {present} chunks, and its shape needs {needed}")
