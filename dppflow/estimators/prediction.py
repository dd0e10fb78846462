"""Predictions from the factors, in memory or as a Dask graph."""

from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dppflow.core.arrays import Floats, Indices, as_floats
from dppflow.errors import DataError
from dppflow.estimators.fitted import Fitted
from dppflow.graph.runner import BLOCK_CELLS, cuts
from dppflow.io.table import Table

_ROWS_PER_CHUNK = 2048  # at least, so that wide predictions are not cut into slivers


def component_scores(fitted: Fitted, X: Table) -> Any:
    """``X @ B`` with X's gaps filled, reading only the selected predictors. Lazy if X is."""
    selected = np.flatnonzero(fitted.selected_predictors)
    B, means = fitted.estimate.B[selected], fitted.estimate.predictor_mean[selected]
    n_samples = X.shape[0]
    labels = Table(None, X.name, X.samples, X.columns, X.missing)
    if isinstance(X.values, np.ndarray):
        scores = np.zeros((n_samples, fitted.rank))
        for rows in cuts(n_samples, len(selected)):
            block = X.values[rows][:, selected]
            scores[rows] = _filled(block, rows.start, selected, means, labels) @ B
        return scores

    import dask.array as da

    if fitted.rank == 0:
        return da.zeros((n_samples, 0), chunks=(X.values.chunks[0], -1))
    values = X.values[:, selected]
    longest = max(BLOCK_CELLS // max(values.chunksize[1], fitted.rank), 1)
    if values.chunksize[0] > longest:
        values = values.rechunk({0: longest})
    filled = values.map_blocks(_filled_chunk, selected, means, labels, meta=np.empty((0, 0)))
    return da.tensordot(filled, da.from_array(B, chunks=(values.chunks[1], -1)), axes=1)


def predictions(fitted: Fitted, scores: Any, covariates: Floats) -> Any:
    """The predicted responses, in the shape that they were given in. Lazy if the scores are."""
    estimate = fitted.estimate
    shape = (scores.shape[0], *fitted.response_shape)
    offsets = np.column_stack([estimate.intercept, estimate.covariate_coef])
    if isinstance(scores, np.ndarray):
        return predicted_block(scores, covariates, estimate.V, offsets).reshape(shape)

    import dask.array as da

    rows, columns = _chunk_shape(shape)
    # V travels as a sparse matrix: of millions of responses, few may be selected.
    V = da.from_array(
        sparse.csr_matrix(estimate.V), chunks=(columns, -1), asarray=False, name=False
    )
    flat = da.blockwise(
        predicted_block,
        "nm",
        *(scores.rechunk((rows, -1)), "nr"),
        *(da.from_array(covariates, chunks=(rows, -1)), "nq"),
        *(V, "mr"),
        *(da.from_array(offsets, chunks=(columns, -1)), "mo"),
        concatenate=True,
        meta=np.empty((0, 0)),
    )
    return flat.reshape(shape)


def predicted_block(scores: Floats, covariates: Floats, V: Any, offsets: Floats) -> Floats:
    """One block of predictions. ``offsets`` holds the intercept, then the covariates' effects."""
    loadings = V.toarray() if sparse.issparse(V) else V
    design = np.hstack([scores, np.ones((len(scores), 1)), covariates])
    return design @ np.hstack([loadings, offsets]).T


def refuse_infinite(values: Floats, first_row: int, columns: Indices, table: Table) -> None:
    """Name the first infinite cell of a block that holds these columns of the table."""
    infinite = np.isinf(values)
    if infinite.any():
        row, column = np.argwhere(infinite)[0]
        raise DataError(
            f"{table.name} has an infinite value in "
            f"{table.describe_cell(first_row + row, columns[column])}. "
            "Replace it with a number, or with NaN if it is unknown."
        )


def _filled(
    block: NDArray[Any], first_row: int, columns: Indices, means: Floats, table: Table
) -> Floats:
    values = as_floats(block, table.missing)
    refuse_infinite(values, first_row, columns, table)
    np.copyto(values, means, where=np.isnan(values))
    return values


def _filled_chunk(
    block: NDArray[Any], columns: Indices, means: Floats, table: Table, block_info: Any = None
) -> Floats:
    (first_row, _), (start, stop) = block_info[0]["array-location"]
    return _filled(block, first_row, columns[start:stop], means[start:stop], table)


def _chunk_shape(shape: tuple[int, ...]) -> tuple[int, int]:
    """Rows and flat columns of a chunk. Columns hold whole slices of a grid, so it reshapes."""
    n_samples, n_responses, stride = shape[0], prod(shape[1:]), prod(shape[2:])
    rows = min(n_samples, max(BLOCK_CELLS // n_responses, _ROWS_PER_CHUNK))
    columns = min(n_responses, max(BLOCK_CELLS // rows // stride, 1) * stride)
    return min(rows, max(BLOCK_CELLS // columns, 1)), columns
