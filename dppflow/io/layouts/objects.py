"""Tell what kind of object a source is: NumPy, pandas, SciPy sparse, Dask, xarray and the like."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dppflow.io.labels import as_text
from dppflow.io.layouts.data_frames import from_pandas, holds_letters
from dppflow.io.lazy import check_shape
from dppflow.io.memory.arrays import DENSE_CELLS, from_array, from_dask, from_sparse
from dppflow.io.memory.coordinates import with_coordinates
from dppflow.io.memory.sgkit import as_dosages
from dppflow.io.memory.variables import choose_variable
from dppflow.io.missing import Codes
from dppflow.io.options import Options
from dppflow.io.packing import unpack
from dppflow.io.samples import PEDIGREE, has_pedigree, id_columns
from dppflow.io.stores.borrowed import guard_dask, guard_xarray, with_zeros_unmasked
from dppflow.io.stores.layout import with_sites
from dppflow.io.table import Cube


def library_of(source: Any) -> set[str]:
    """The packages that define an object's class and its bases, found without importing them."""
    return {kind.__module__.partition(".")[0] for kind in type(source).__mro__}


def from_object(source: Any, name: str, options: Options) -> Cube:
    """Read any array or table that is neither a path nor a handle on a file."""
    if isinstance(source, Cube):
        return source
    if isinstance(source, np.ndarray | list | tuple):
        return _from_numpy(source, name, options)
    if isinstance(source, pd.DataFrame | pd.Series):
        return from_pandas(source, name, options)
    library = library_of(source)
    if "xarray" in library:
        return _from_xarray(source, name, options)
    if "scipy" in library and hasattr(source, "toarray"):
        return Cube(from_sparse(source, name), (None,) * source.ndim)
    if "dask" in library:
        if hasattr(source, "npartitions") and not hasattr(source, "chunks"):
            return _from_dask_frame(source, name, options)
        source, notes = guard_dask(source, name)
        return Cube(from_dask(source, name), (None,) * source.ndim, notes=notes)
    if hasattr(source, "to_pandas"):
        return from_pandas(source.to_pandas(), name, options)
    if isinstance(source, Mapping):
        return from_pandas(pd.DataFrame(source), name, options)
    return from_array(source, name)


def _from_numpy(source: Any, name: str, options: Options) -> Cube:
    """Named fields, letters and words for missing values are read as in a data frame."""
    if isinstance(source, np.ndarray) and source.dtype.names:
        return from_pandas(pd.DataFrame(source), name, options)
    if isinstance(source, np.ndarray) and source.ndim == 2 and source.dtype.kind in "OUT":
        frame = pd.DataFrame(source.astype(object))
        if Codes.of(options.missing).words or holds_letters(frame):
            return replace(from_pandas(frame, name, options), numbered=False)
    return from_array(source, name)


def _from_dask_frame(source: Any, name: str, options: Options) -> Cube:
    numbered = source.index.name is None and source.index.dtype.kind == "i"
    places = id_columns(source.columns) if source.ndim == 2 and options.ids is not False else {}
    if places:
        extra = PEDIGREE if has_pedigree(source.columns) else source.columns[list(places.values())]
        ids = source[list(extra)].compute().assign(value=0)
        front, source = from_pandas(ids, name, options), source.drop(columns=list(extra))
    else:
        front = Cube(None, (None if numbered else source.index.compute(),))
    labels = as_text(source.columns) if source.ndim == 2 else None
    values = from_dask(source.astype(float).to_dask_array(lengths=True), name)
    return replace(front, values=values, labels=(front.labels[0], labels)[: source.ndim])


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

    cube = replace(cube, title=source.name)

    def large(key: str) -> Any:
        return None if (found := beside(key)) is None else found.data

    cube = as_dosages(cube, source.name, beside, large, options.variable is not None)
    return with_coordinates(with_sites(cube, beside), beside)
