"""Zarr 2 and 3: bare arrays, xarray's groups and sgkit's genotypes.

Stores are not opened through xarray, which turns every 0 into NaN where Zarr 2's fill value is
the default, and makes floats of integers that have a code for gaps.
"""

from __future__ import annotations

import base64
import math
import re
import struct
import uuid
from contextlib import nullcontext, suppress
from typing import Any

import numpy as np
import pandas as pd
import zarr
from zarr.abc.store import Store

from dppflow.errors import DataError
from dppflow.io.formats.variables import choose_variable
from dppflow.io.genotypes.sgkit import as_dosages
from dppflow.io.labels import stored_labels
from dppflow.io.lazy import Stored, check_shape, lazy_array
from dppflow.io.memory import check_type
from dppflow.io.options import Options, filesystem, is_remote, locate, version_of
from dppflow.io.packing import unpack
from dppflow.io.table import Cube

MATRIX_KEY = "dppflow_matrix"  # an attribute of the arrays that we write: their format's version
MATRIX_VERSION = 1
_CHUNK_KEY = re.compile(r"(c[./])?\d+([./]\d+)*")


def open_zarr(location: str) -> Any:
    """The array or group at a location."""
    if location.lower().endswith(".zip"):
        return zarr.open(zarr.storage.ZipStore(location, mode="r"), mode="r")
    return zarr.open(location, mode="r")


def _reopen(location: str) -> nullcontext[Any]:
    return nullcontext(open_zarr(location))


def read_zarr(location: str, name: str, options: Options) -> Cube:
    node = open_zarr(location)
    if node.attrs.get("encoding-type") == "anndata":
        from dppflow.io.formats.annotated import from_anndata_store

        return from_anndata_store(node, _reopen, location, name, options)
    if isinstance(node, zarr.Array):
        parent = None
        if any(dimensions(node)):
            with suppress(FileNotFoundError, ValueError):
                parent = zarr.open_group(location.rpartition("/")[0], mode="r")
        return _read_array(node, parent, location, name)
    path = choose_variable(_shapes(node), options.variable, name)
    folder = path.rpartition("/")[0]
    return _read_array(node[path], node[folder] if folder else node, f"{location}/{path}", name)


def from_zarr(node: Any, name: str, options: Options) -> Cube:
    """Read an array or group that the user has opened."""
    if isinstance(node, Store):
        node = zarr.open(node, mode="r")
    if isinstance(node.store, zarr.storage.LocalStore):
        location = locate(node.store.root / node.path)
        return read_zarr(location, f"{name} ({node.store.root.name})", options)
    if isinstance(node, zarr.Group):
        node = node[choose_variable(_shapes(node), options.variable, name)]
    parent = None
    if node.path:
        with suppress(FileNotFoundError, ValueError):
            parent = zarr.open_group(node.store, path=node.path.rpartition("/")[0], mode="r")
    return _read_array(node, parent, None, name)


def _shapes(group: Any) -> dict[str, tuple[int, ...]]:
    return {
        path: node.shape
        for path, node in sorted(group.members(max_depth=None))
        if isinstance(node, zarr.Array)
        and node.dtype.kind in "biuf"
        and node.ndim
        and dimensions(node) != (node.basename,)
    }


def dimensions(array: Any) -> tuple[str | None, ...]:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    return tuple(names) if names and len(names) == array.ndim else (None,) * array.ndim


def _read_array(array: Any, parent: Any, location: str | None, name: str) -> Cube:
    check_type(array.dtype, name)
    where = location or f"{name} ({array.store_path})"
    check_shape(array.shape, array.dtype, where)
    if array.attrs.get(MATRIX_KEY, 0) not in range(MATRIX_VERSION + 1):
        raise DataError(f"{name} was written by a newer dppflow. Upgrade dppflow to read it.")
    on_disk = location is not None and ".zip" not in location.lower()
    notes = _absent_chunks(array, where, name) if on_disk else ()
    version = _version(where) if on_disk else uuid.uuid4().hex
    stored = Stored(array.__getitem__, array.shape, array.dtype, where)
    values = lazy_array(stored, array.chunks, version)
    dims = dimensions(array)
    labels = tuple(_labels(parent, dim, size) for dim, size in zip(dims, array.shape, strict=True))
    values, missing = unpack(values, _attributes(array))
    variable = array.basename or where.rpartition("/")[2]
    beside = {}.get if parent is None else parent.get
    return as_dosages(Cube(values, labels, dims, missing, notes=notes), variable, beside)


def _attributes(array: Any) -> dict[str, Any]:
    attributes = dict(array.attrs)
    if isinstance(attributes.get("_FillValue"), str):  # how xarray stores a float in Zarr 3
        attributes["_FillValue"] = struct.unpack("<d", base64.b64decode(attributes["_FillValue"]))
    if array.metadata.zarr_format == 2 and any(dimensions(array)) and array.fill_value:
        attributes.setdefault("_FillValue", array.fill_value)
    return attributes


def _labels(group: Any, dim: str | None, length: int) -> pd.Index | None:
    """The coordinate of a dimension, or the ids that sgkit keeps beside it."""
    if group is None or dim is None:
        return None
    for key in (dim, f"{dim.removesuffix('s')}_id"):
        node = group.get(key)
        if isinstance(node, zarr.Array) and node.shape == (length,):
            labels = stored_labels(np.asarray(node[:]), node.attrs, dim)
            return labels if key == dim or labels.nunique() > 1 or length == 1 else None
    return None


def _version(location: str) -> str:
    with suppress(OSError):
        return version_of(f"{location}/zarr.json" if is_remote(location) else location)
    return ""


def _absent_chunks(array: Any, location: str, name: str) -> tuple[str, ...]:
    """Zarr reads an absent chunk as the fill value. We store them all; other writers may not."""
    if location.startswith("http"):
        return ()
    system, path = filesystem(location)
    system.invalidate_cache(path)
    stored = sum(bool(_CHUNK_KEY.fullmatch(key[len(path) + 1 :])) for key in system.find(path))
    steps = array.shards or array.chunks
    expected = math.prod(-(-size // step) for size, step in zip(array.shape, steps, strict=True))
    if stored >= expected:
        return ()
    found = f"{name} lacks {expected - stored:,} of its {expected:,} chunks"
    if MATRIX_KEY in array.attrs:
        raise DataError(f"{found}: it is damaged, or was copied in part. Copy or write it again.")
    return (
        f"{found}, which read as {array.fill_value or 0}. Zarr leaves out a chunk that holds only "
        "that value, but so does an interrupted write: check that the store is complete.",
    )
