"""The Zarr layout of the matrices that we write, which ``xarray.open_zarr`` opens with labels."""

import uuid
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec, ZstdCodec

from dppflow.io.labels import storable
from dppflow.io.lazy import block_shape
from dppflow.io.stores.access import writable_store
from dppflow.io.stores.layout import CODES_KEY, MATRIX_KEY, MATRIX_VERSION, side_coordinates
from dppflow.io.table import Table


def full_shape(table: Table) -> tuple[int, ...]:
    """A table's shape with its columns unflattened."""
    if table.one_dimensional:
        return table.shape[:1]
    return table.shape if table.grid is None else (table.shape[0], *table.grid.shape)


def create_store(table: Table, place: str, variable: str, chunks: Sequence[int]) -> Any:
    """Write a table's labels and metadata, and return the array that is to hold its values."""
    dims, labels = _dimensions(table)
    of_samples, of_columns = side_coordinates(table)
    described = [*of_samples, *of_columns]
    dims = [f"{dim}_label" if dim in described else dim for dim in dims]
    coordinates: dict[str, Any] = {
        dim: (dim, storable(index))
        for dim, index in zip(dims, labels, strict=True)
        if index is not None
    }
    for dim, arrays in ((dims[0], of_samples), (dims[-1], of_columns)):
        coordinates |= {key: (dim, *array) for key, array in arrays.items()}
    if variable in (*dims, *coordinates):
        variable = f"{variable}_values"
    # The stamp tells a task that the store was replaced while it ran.
    attributes: dict[str, Any] = {MATRIX_KEY: MATRIX_VERSION, "dppflow_stamp": uuid.uuid4().hex}
    if table.missing is not None:
        attributes["missing_value"] = table.missing
    if table.codes_known:
        attributes[CODES_KEY] = 1
    if described:
        attributes["coordinates"] = " ".join(described)
    store = writable_store(place)
    xr.Dataset(coords=coordinates).to_zarr(
        store,
        mode="w-",
        zarr_format=3,
        consolidated=False,
        encoding={key: {"compressors": (ZstdCodec(), Crc32cCodec())} for key in coordinates},
        write_empty_chunks=True,
    )
    dtype = table.values.dtype.newbyteorder("=")
    array = zarr.open_group(store, mode="r+").create_array(
        variable,
        shape=full_shape(table),
        chunks=tuple(chunks),
        dtype=dtype,
        fill_value=np.nan if dtype.kind == "f" else 0,
        compressors=(BloscCodec(cname="zstd", clevel=1, shuffle="shuffle"), Crc32cCodec()),
        dimension_names=dims,
        attributes=attributes,
        config={"write_empty_chunks": True},  # so that an absent chunk always means damage
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")  # xarray looks for it first
        zarr.consolidate_metadata(store)
    return array


def store_table(table: Table, place: str, variable: str) -> None:
    """Write a table in about the blocks that it has, on the current scheduler if it is lazy."""
    values = table.values.reshape(full_shape(table))
    if not table.lazy:
        create_store(table, place, variable, block_shape(values.shape))[...] = values
        return
    values = values.rechunk(values.chunksize)
    values.store(create_store(table, place, variable, values.chunksize), lock=False)


def _dimensions(table: Table) -> tuple[list[str], list[pd.Index | None]]:
    if table.grid is not None:
        dims, labels = ["sample", *table.grid.dims], [table.samples, *table.grid.coords]
    elif table.one_dimensional:
        dims, labels = ["sample"], [table.samples]
    else:
        dims, labels = ["sample", "column"], [table.samples, table.columns]
    cube = table.origin
    if cube is not None and cube.likely_axis == 0 and cube.dims and all(cube.dims):
        dims = [str(dim) for dim in cube.dims]
    return dims, labels
