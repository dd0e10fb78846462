"""Objects that are already in Python: NumPy, pandas, SciPy sparse, Dask, xarray and the like."""

from __future__ import annotations

import uuid
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dppflow.errors import DataError
from dppflow.io.formats.variables import choose_variable
from dppflow.io.genotypes.sgkit import as_dosages
from dppflow.io.labels import as_text, is_default, listing, names_features, names_ids
from dppflow.io.lazy import block_shape, check_shape, check_type
from dppflow.io.options import Options, locate, option
from dppflow.io.packing import unpack
from dppflow.io.stores.borrowed import guard_dask, guard_xarray, with_zeros_unmasked
from dppflow.io.stores.layout import with_sites
from dppflow.io.table import Cube, Table

DENSE_CELLS = 2**24  # sparse input up to this size is made dense at once


def library_of(source: Any) -> set[str]:
    """The packages that define an object's class and its bases, found without importing them."""
    return {kind.__module__.partition(".")[0] for kind in type(source).__mro__}


def from_object(source: Any, name: str, options: Options) -> Cube:
    """Read any array or table that is not a path."""
    if isinstance(source, np.ndarray | list | tuple):
        return from_array(source, name)
    if isinstance(source, pd.DataFrame | pd.Series):
        return from_pandas(source, name, options)
    library = library_of(source)
    if "xarray" in library:
        return _from_xarray(source, name, options)
    if "scipy" in library and hasattr(source, "toarray"):
        return Cube(from_sparse(source, name), (None,) * source.ndim)
    if "dask" in library:
        if hasattr(source, "npartitions") and not hasattr(source, "chunks"):
            labels = as_text(source.columns) if source.ndim == 2 else None
            values = _from_dask(source.astype(float).to_dask_array(lengths=True), name)
            numbered = source.index.name is None and source.index.dtype.kind == "i"
            samples = None if numbered else source.index.compute()
            return Cube(values, (samples, labels)[: source.ndim])
        source, notes = guard_dask(source, name)
        return Cube(_from_dask(source, name), (None,) * source.ndim, notes=notes)
    if "zarr" in library:
        from dppflow.io.formats.zarr_store import from_zarr

        return from_zarr(source, name, options)
    if "anndata" in library:
        from dppflow.io.formats.annotated import from_anndata

        return from_anndata(source, name, options, from_object)
    if "h5py" in library:
        from dppflow.io.formats.hdf5 import read_hdf5

        variable = options.variable or source.name.strip("/") or None
        return read_hdf5(locate(source.file.filename), name, replace(options, variable=variable))
    if hasattr(source, "to_pandas"):
        return from_pandas(source.to_pandas(), name, options)
    if isinstance(source, Mapping):
        return from_pandas(pd.DataFrame(source), name, options)
    return from_array(source, name)


def from_array(source: Any, name: str) -> Cube:
    if isinstance(source, np.ma.MaskedArray):
        gaps = np.ma.getmaskarray(source)
        source = np.where(gaps, np.nan, _numbers(source.data, name)) if gaps.any() else source.data
    try:
        values = np.asarray(source)
    except ValueError as error:
        raise DataError(f"{name} has rows of different lengths. Fill gaps with NaN.") from error
    if values.ndim == 0:
        raise DataError(
            f"{name} is a single {type(source).__name__}. Pass an array, a data frame or a path."
        )
    if values.dtype.names:
        return from_pandas(pd.DataFrame(values), name, Options())
    return Cube(_numbers(values, name), (None,) * values.ndim)


def _numbers(values: np.ndarray, name: str, labels: tuple[Any, Any] = (None, None)) -> np.ndarray:
    """Keep numbers as they are; convert objects and text, or name the first cell that is none."""
    if values.dtype.kind not in "OUST":
        check_type(values.dtype, name)
        return values
    cells = values.astype(object)
    cells[pd.isna(cells)] = np.nan
    try:
        return cells.astype(np.float64)
    except (TypeError, ValueError):
        pass
    for (row, column), cell in np.ndenumerate(cells.reshape(len(cells), -1)):
        try:
            float(cell)
        except (TypeError, ValueError) as error:
            place = Table(None, name, *labels).describe_cell(row, column)
            found = f"{name} has the non-numeric value {cell!r:.60} at {place}"
            if isinstance(error, TypeError):
                raise TypeError(f"{found}: {error}") from None
            raise DataError(
                f"{found}. Use NaN for gaps, name a column of ids with {option('ids', 'NAME')}, "
                "and code categories as numbers or pass them as covariates."
            ) from None
    raise DataError(f"{name} holds sequences where numbers should be. Pass a plain matrix.")


def _sample_labels(index: pd.Index) -> pd.Index | None:
    return None if is_default(index) else index


def with_ids(frame: pd.DataFrame, name: str, ids: bool | str | None) -> pd.DataFrame:
    """Move a column of ids to the index: the one named, or a first column headed as ids."""
    if ids is False or frame.shape[1] == 0:
        return frame
    if isinstance(ids, str):
        if ids not in frame.columns:
            raise DataError(f"{name} has no column {ids!r}. It has {listing(frame.columns)}.")
        return frame.set_index(ids)
    if ids is None:
        unlabelled = frame.index.name is None and frame.index.dtype.kind == "i"
        if not unlabelled or frame.shape[1] == 1 or not names_ids(frame.columns[0]):
            return frame
        first = frame.iloc[:, 0]
        if first.dtype.kind in "fb" or not first.is_unique:
            return frame
        if first.dtype.kind != "O" and names_features(frame.columns[0]):
            return frame
    return frame.iloc[:, 1:].set_axis(pd.Index(frame.iloc[:, 0]))


def from_pandas(source: pd.DataFrame | pd.Series, name: str, options: Options) -> Cube:
    if isinstance(source, pd.Series):
        frame = source.to_frame()
    else:
        frame = with_ids(source, name, options.ids)
    samples = _sample_labels(frame.index)
    columns = _sample_labels(frame.columns)
    if isinstance(columns, pd.MultiIndex):
        columns = as_text(columns)
    kinds = set(frame.dtypes)
    if all(isinstance(kind, np.dtype) and kind.kind in "biuf" for kind in kinds):
        values = frame.to_numpy(dtype=np.result_type(*kinds) if kinds else float)
    elif all(kind.kind in "biuf" for kind in kinds):
        values = frame.to_numpy(dtype=np.float64, na_value=np.nan)
    else:
        for label, kind in frame.dtypes.items():
            if kind.kind in "cmM":
                check_type(kind, f"column {label!r} of {name}")
        values = _numbers(frame.astype(object).to_numpy(), name, (samples, columns))
    if isinstance(source, pd.Series):
        return Cube(values[:, 0], (samples,), numbered=samples is None)
    return Cube(values, (samples, columns), numbered=samples is None)


def from_sparse(matrix: Any, name: str) -> Any:
    """A dense array if that is small, else blocks that are made dense as they are read."""
    check_type(matrix.dtype, name)
    if matrix.ndim != 2 or matrix.shape[0] * matrix.shape[1] <= DENSE_CELLS:
        return matrix.toarray()
    import dask.array as da

    check_shape(matrix.shape, matrix.dtype, name)
    height, width = block_shape(matrix.shape)
    by_column = matrix.tocsc()
    token = f"sparse-{uuid.uuid4().hex}"
    graph = {}
    for column, left in enumerate(range(0, matrix.shape[1], width)):
        strip = by_column[:, left : left + width].tocsr()
        for row, top in enumerate(range(0, matrix.shape[0], height)):
            graph[token, row, column] = (_densify, strip[top : top + height].tocoo())
    chunks = da.core.normalize_chunks((height, width), matrix.shape)
    return da.Array(graph, token, chunks, meta=np.empty((0, 0), matrix.dtype))


def _densify(block: Any) -> np.ndarray:
    if isinstance(block, np.ma.MaskedArray):
        return np.ma.filled(block.astype(np.float64), np.nan)
    return block.toarray() if hasattr(block, "toarray") else block.todense()


def _from_dask(values: Any, name: str) -> Any:
    check_type(values.dtype, name)
    if np.isnan(values.shape).any():
        values = values.copy().compute_chunk_sizes()
    if type(values._meta) is not np.ndarray:
        dtype = np.float64 if isinstance(values._meta, np.ma.MaskedArray) else values.dtype
        values = values.map_blocks(_densify, meta=np.empty((0,) * values.ndim, dtype))
    if values.size and any(0 in sizes for sizes in values.chunks):
        values = values.rechunk(tuple(tuple(filter(None, sizes)) for sizes in values.chunks))
    return values


def _from_xarray(source: Any, name: str, options: Options) -> Cube:
    beside = (source.variables if hasattr(source, "data_vars") else source.coords).get
    if hasattr(source, "data_vars"):
        shapes = {str(key): each.shape for key, each in source.items() if each.dtype.kind in "biuf"}
        chosen = choose_variable(shapes, options.variable, name)
        labelled = {f"{dim[:-1]}_id": dim for dim in map(str, source.dims)}  # as in sgkit
        ids = {dim: source[key].to_numpy() for key, dim in labelled.items() if key in source}
        source = source.assign_coords(ids)[chosen]
    if source.chunks is None and source.size > DENSE_CELLS and not source.variable._in_memory:
        check_shape(source.shape, source.dtype, name)
        source = source.chunk("auto")
    source, absent = guard_xarray(source, name)
    source, notes = with_zeros_unmasked(source, name)
    cube = from_object(source.data, name, Options())
    values, missing = unpack(cube.values, source.attrs)
    labels = tuple(source.indexes.get(dim) for dim in source.dims)
    cube = Cube(
        values, labels, tuple(map(str, source.dims)), missing, notes=absent + cube.notes + notes
    )
    return with_sites(as_dosages(cube, source.name, beside), beside)
