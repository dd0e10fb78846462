"""HDF5, and with it NetCDF 4 and MATLAB 7.3."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dppflow.errors import DataError
from dppflow.io.formats.annotated import Hdf5Elements, from_anndata_store
from dppflow.io.formats.foreign import refusal
from dppflow.io.labels import label_text, names_features, names_samples, stored_labels
from dppflow.io.lazy import Stored, check_shape, lazy_array
from dppflow.io.memory.coordinates import with_coordinates
from dppflow.io.memory.variables import choose_variable
from dppflow.io.options import Options, is_remote, open_binary, require, version_of
from dppflow.io.packing import NETCDF_FILL, unpack
from dppflow.io.table import Cube


@contextmanager
def open_hdf5(location: str) -> Iterator[Any]:
    h5py = require("h5py", "hdf5", location)
    if is_remote(location):
        with open_binary(location) as stream, h5py.File(stream, "r") as file:
            yield file
    else:
        with h5py.File(location, "r") as file:
            yield file


def read_hdf5(location: str, name: str, options: Options) -> Cube:
    annotated = location.lower().endswith(".h5ad")
    require("h5py", "anndata" if annotated else "hdf5", name)
    with open_hdf5(location) as file:
        elements = Hdf5Elements(file, open_hdf5, location)
        if annotated or file.attrs.get("encoding-type") == "anndata":
            return from_anndata_store(elements, name, options)
        if options.variable is None and any(_is_10x(each) for each in file.values()):
            raise refusal("10x", location, name)
        dataset = file[choose_variable(_shapes(file, name), options.variable, name)]
        check_shape(dataset.shape, dataset.dtype, name)
        fetch = elements.array(dataset.name).__getitem__
        stored = Stored(fetch, dataset.shape, dataset.dtype, location)
        values = lazy_array(stored, dataset.chunks, (dataset.name, version_of(location)))
        if "MATLAB_class" in dataset.attrs:  # which stores its arrays transposed
            return Cube(values.T, (None,) * dataset.ndim)
        values, missing = unpack(values, _attributes(dataset))
        dims, labels = zip(*(_axis(dataset, axis) for axis in range(dataset.ndim)), strict=True)
        cube = Cube(values, labels, dims, missing, notes=_unwritten(dataset, name))
        return with_coordinates(cube, partial(_coordinate, dataset.parent))


def _coordinate(group: Any, key: str) -> xr.Variable | None:
    node = group.get(key)
    if getattr(node, "ndim", 0) != 1 or not len(node.dims[0]):
        return None
    return xr.Variable(_axis(node, 0)[:1], stored_labels(node[()], {}, key).to_numpy())


def _is_10x(node: Any) -> bool:
    return hasattr(node, "keys") and {"barcodes", "indptr", "data"} <= set(node)


def _shapes(file: Any, name: str) -> dict[str, tuple[int, ...]]:
    shapes = {}

    def visit(path: str, node: Any) -> None:
        if "pandas_type" in node.attrs:
            raise DataError(
                f"{name} is a pandas HDFStore, which holds pickles. Save it with to_parquet."
            )
        numeric = getattr(node, "shape", None) and node.dtype.kind in "biuf"
        if numeric and not node.is_scale and not path.startswith("#"):
            shapes[path] = node.shape

    file.visititems(visit)
    return shapes


def _attributes(dataset: Any) -> dict[str, Any]:
    keys = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
    attributes = {key: dataset.attrs[key] for key in keys if key in dataset.attrs}
    if dataset.dtype.kind == "f" and dataset.fillvalue == np.float64(NETCDF_FILL):
        attributes.setdefault("_FillValue", NETCDF_FILL)
    return attributes


def _axis(dataset: Any, axis: int) -> tuple[str | None, pd.Index | None]:
    """An axis's name and labels, from its dimension scale or from ids stored beside the array."""
    length, dimension = dataset.shape[axis], dataset.dims[axis]
    if len(dimension):
        scale = dimension[0]
        dim = dimension.label or scale.name.rpartition("/")[2]
        placeholder = "not a netCDF variable" in label_text(scale.attrs.get("NAME", ""))
        if placeholder or scale.shape[0] != length:
            return dim, None
        return dim, stored_labels(scale[()], scale.attrs, dim)
    beside = {
        key: node
        for key, node in dataset.parent.items()
        if getattr(node, "shape", None) == (length,) and node.dtype.kind in "OS"
        if names_samples(key) or names_features(key)
    }
    if len(beside) != 1 or dataset.shape.count(length) > 1:
        return dimension.label or None, None
    ((key, node),) = beside.items()
    return dimension.label or key, stored_labels(node[()], {}, key)


def _unwritten(dataset: Any, name: str) -> tuple[str, ...]:
    if dataset.chunks is None or dataset.is_virtual:
        return ()
    counts = -(-np.array(dataset.shape) // dataset.chunks)
    absent = int(counts.prod()) - dataset.id.get_num_chunks()
    if absent <= 0:
        return ()
    return (
        f"{absent:,} of the {counts.prod():,} chunks of {name} were never written, and read as "
        f"{dataset.fillvalue}. Check that the file is complete.",
    )
