"""Zarr 2 and 3: bare arrays, xarray's groups and sgkit's genotypes.

Stores are not opened through xarray, which turns every 0 into NaN where Zarr 2's fill value is
the default, and makes floats of integers that have a code for missing values.
"""

import base64
import struct
import uuid
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import zarr
from zarr.abc.store import Store
from zarr.storage import LocalStore

from dppflow.errors import DataError
from dppflow.io.formats.annotated import SPARSE, from_anndata_store, stored_matrix
from dppflow.io.labels import stored_labels
from dppflow.io.lazy import Stored, check_type, lazy_array
from dppflow.io.memory.coordinates import with_coordinates
from dppflow.io.memory.sgkit import as_dosages
from dppflow.io.memory.variables import choose_variable
from dppflow.io.options import Options, is_remote, locate, option, version_of
from dppflow.io.packing import unpack, zero_fill
from dppflow.io.stores.access import children, consolidated, inside, node_at, open_store, portable
from dppflow.io.stores.guard import Guarded, guarded
from dppflow.io.stores.layout import (
    CODES_KEY,
    MATRIX_KEY,
    check_against_copy,
    dimensions,
    matrix_version,
    with_sites,
)
from dppflow.io.table import Cube


def read_zarr(location: str, name: str, options: Options) -> Cube:
    node = node_at(open_store(location))
    if node is None:
        raise DataError(f"{name} holds no Zarr store: it has no zarr.json, .zarray or .zgroup.")
    if isinstance(node, zarr.Array) and any(dimensions(node)):
        return _read_array(node, _group_around(location), location, name, asked=True)
    return _read_node(node, location, name, options)


def from_zarr(node: Any, name: str, options: Options) -> Cube:
    """Read a store, group or array that the user has opened, as it is now."""
    store, path = (node, "") if isinstance(node, Store) else (node.store, node.path)
    store = portable(store)
    if isinstance(store, LocalStore):
        return read_zarr(locate(store.root / path), f"{name} ({store.root.name})", options)
    current = node_at(store, path)
    if current is None:
        raise DataError(f"{name} is a Zarr store with no array or group at {path or 'its root'}.")
    return _read_node(current, None, name, options)


def _group_around(location: str) -> Any:
    """The group that holds an array, or that holds what it is a link to."""
    places = [location] if is_remote(location) else [location, str(Path(location).resolve())]
    for place in places:
        with suppress(OSError, ValueError):
            if isinstance(group := node_at(open_store(place.rpartition("/")[0])), zarr.Group):
                return group
    return None


def _read_node(node: Any, location: str | None, name: str, options: Options) -> Cube:
    if node.attrs.get("encoding-type") == "anndata":
        return from_anndata_store(_Elements(node, location, name), name, options)
    if node.attrs.get("encoding-type") in SPARSE:
        elements = _Elements(node, location, name)
        return Cube(stored_matrix(elements, "", name), (None, None), notes=tuple(elements.notes))
    if isinstance(node, zarr.Group):
        node = _choose(node, options.variable, name)
        location = location and f"{location}/{node.path}"
    parent = node_at(node.store, node.path.rpartition("/")[0]) if node.path else None
    return _read_array(node, parent, location, name, asked=options.variable is not None)


def _choose(group: Any, variable: str | None, name: str) -> Any:
    arrays = {
        array.path.removeprefix(inside(group.path, "")): array
        for array in _arrays(group)
        if array.dtype.kind in "biuf" and array.ndim and dimensions(array) != (array.basename,)
    }
    if variable is not None and variable.strip("/") not in arrays:  # a listing may not have it
        asked = node_at(group.store, inside(group.path, variable.strip("/")))
        if isinstance(asked, zarr.Array) and asked.ndim > 1:
            return asked
    if not arrays and not group.store.supports_listing:
        raise DataError(
            f"{name} lists no arrays, and has no consolidated metadata. Name the array with "
            f"{option('variable')}."
        )
    shapes = {path: array.shape for path, array in arrays.items()}
    return arrays[choose_variable(shapes, variable, name)]


def _arrays(group: Any) -> Iterator[Any]:
    for node in children(group):
        yield from [node] if isinstance(node, zarr.Array) else _arrays(node)


class _Neighbours:
    """An array and those beside it in its group, with the doubts about all that were read."""

    def __init__(self, array: Any, variable: str, group: Any, name: str) -> None:
        self.group, self.name, self.notes = group, name, list[str]()
        version = matrix_version(array, name)
        copies = {} if group is None else consolidated(group.store, group.path)
        written = getattr(copies.get(variable), "attributes", {}).get(MATRIX_KEY, 0)
        self.copies = copies if max(version, written) >= 2 and _has_checksums(array) else {}
        self._compare(array, variable)
        self.values = guarded(array, name, complete=version > 0)
        self.notes += self.values.notes

    def _compare(self, array: Any, key: str) -> None:
        if key in self.copies:
            self.notes += check_against_copy(array, self.copies[key], self.name)

    def find(self, key: str) -> Guarded | None:
        if self.group is None:
            return None
        array = node_at(self.group.store, inside(self.group.path, key))
        if not isinstance(array, zarr.Array):
            if key in self.copies:
                raise DataError(f"{self.name} has lost its array {key!r}. Copy or write it again.")
            return None
        self._compare(array, key)
        complete = key in self.copies and _has_checksums(array)
        return guarded(array, f"{key!r} of {self.name}", complete=complete)

    def get(self, key: str) -> Any:
        """An array that may well leave chunks out, such as the contigs of one chromosome."""
        return (found := self.find(key)) and found.array

    def labels(self, dim: str | None, length: int) -> pd.Index | None:
        """The coordinate of a dimension, or the ids that sgkit keeps beside it."""
        for key in () if dim is None else (dim, f"{dim.removesuffix('s')}_id"):
            if (found := self.find(key)) is None or found.array.ndim != 1:
                continue
            if found.array.shape != (length,):
                self.notes.append(
                    f"{self.name} has {length:,} entries along {dim!r} but {found.array.size:,} "
                    f"labels in {key!r}, so those are not used."
                )
                continue
            labels = stored_labels(np.asarray(found[:]), found.array.attrs, dim)
            if key != dim and labels.nunique() == 1 and length > 1:
                return None
            self.notes += found.notes if labels.has_duplicates else ()
            return labels
        return None


def _has_checksums(array: Any) -> bool:
    """A copy that another program made has our attributes, but may lack our guarantees."""
    return any(type(codec).__name__ == "Crc32cCodec" for codec in array.compressors)


def _read_array(array: Any, group: Any, location: str | None, name: str, *, asked: bool) -> Cube:
    check_type(array.dtype, name)
    where = location or f"{name} ({array.store_path})"
    variable = array.basename or where.rpartition("/")[2]
    store = _Neighbours(array, variable, group, name)
    version = _version(array, location)

    def lazy(found: Guarded) -> Any:
        stored = Stored(found.__getitem__, found.array.shape, found.array.dtype, where)
        return lazy_array(stored, found.array.chunks, (version, found.array.path, found.metadata))

    def large(key: str) -> Any:
        return None if (found := store.find(key)) is None else lazy(found)

    dims = dimensions(array)
    labels = tuple(store.labels(dim, size) for dim, size in zip(dims, array.shape, strict=True))
    values, missing = unpack(lazy(store.values), _attributes(array, name, store.notes))
    cube = Cube(values, labels, dims, missing, codes_known=CODES_KEY in array.attrs)
    cube = with_sites(as_dosages(cube, variable, store.get, large, asked), store.get)
    cube = with_coordinates(cube, store.get)
    return replace(cube, notes=(*dict.fromkeys(store.notes), *cube.notes))


def _attributes(array: Any, name: str, notes: list[str]) -> dict[str, Any]:
    attributes = dict(array.attrs)
    if isinstance(attributes.get("_FillValue"), str):  # how xarray stores a float in Zarr 3
        attributes["_FillValue"] = struct.unpack("<d", base64.b64decode(attributes["_FillValue"]))
    by_xarray = array.metadata.zarr_format == 2 and any(dimensions(array))
    if by_xarray and array.fill_value is not None and "_FillValue" not in attributes:
        is_missing, doubts = (True, ()) if array.fill_value else zero_fill(attributes, name)
        notes += doubts
        if is_missing:
            attributes["_FillValue"] = array.fill_value
    return attributes


def _version(array: Any, location: str | None) -> str:
    """Text that changes when the store is written anew, and with it Dask's name for the array."""
    if location is None:
        return uuid.uuid4().hex
    if hasattr(array.store, "archive"):
        return str(array.store.archive.version)
    with suppress(OSError):
        return version_of(f"{location}/zarr.json" if is_remote(location) else location)
    return ""


class _Elements:
    """An AnnData in a Zarr store: see ``annotated.Elements``."""

    def __init__(self, root: Any, location: str | None, name: str) -> None:
        self.root, self.name, self.notes = root, name, list[str]()
        self.where, self.version = location or name, _version(root, location)

    def node(self, path: str) -> Any:
        return node_at(self.root.store, inside(self.root.path, path).strip("/"))

    def names_in(self, path: str) -> list[str]:
        group = self.node(path)
        return [] if group is None else [each.basename for each in children(group)]

    def array(self, path: str, *, may_be_blank: bool = False) -> Guarded:
        found = guarded(self.node(path), f"{path!r} of {self.name}")
        self.notes += () if may_be_blank else found.notes
        return found
