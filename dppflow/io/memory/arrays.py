"""Arrays without labels: NumPy's, SciPy's sparse ones and Dask's."""

import uuid
from typing import Any

import numpy as np
import pandas as pd

from dppflow.errors import DataError
from dppflow.io.lazy import block_shape, check_shape, check_type
from dppflow.io.options import option
from dppflow.io.table import Cube, Table

DENSE_CELLS = 2**24  # sparse input up to this size is made dense at once


def from_array(source: Any, name: str) -> Cube:
    if isinstance(source, np.ma.MaskedArray):
        masked = np.ma.getmaskarray(source)
        source = (
            np.where(masked, np.nan, as_numbers(source.data, name)) if masked.any() else source.data
        )
    try:
        values = np.asarray(source)
    except ValueError as error:
        raise DataError(f"{name} has rows of different lengths. Pad them with NaN.") from error
    if values.ndim == 0:
        raise DataError(
            f"{name} is a single {type(source).__name__}. Pass an array, a data frame or a path."
        )
    return Cube(as_numbers(values, name), (None,) * values.ndim)


def as_numbers(values: np.ndarray, name: str, labels: tuple[Any, Any] = (None, None)) -> np.ndarray:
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
                f"{found}. Name a code for missing values with {option('missing')}, or a column of "
                f"ids with {option('ids', 'NAME')}. Categories belong among the covariates."
            ) from None
    raise DataError(f"{name} holds sequences where numbers should be. Pass a plain matrix.")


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


def from_dask(values: Any, name: str) -> Any:
    check_type(values.dtype, name)
    if np.isnan(values.shape).any():
        values = values.copy().compute_chunk_sizes()
    if type(values._meta) is not np.ndarray:
        dtype = np.float64 if isinstance(values._meta, np.ma.MaskedArray) else values.dtype
        values = values.map_blocks(_densify, meta=np.empty((0,) * values.ndim, dtype))
    if values.size and any(0 in sizes for sizes in values.chunks):
        values = values.rechunk(tuple(tuple(filter(None, sizes)) for sizes in values.chunks))
    return values
