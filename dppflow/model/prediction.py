"""Predictions from the factors, in memory or as a Dask graph."""

from dataclasses import replace
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dppflow.core.arrays import Floats, Indices, as_floats
from dppflow.errors import DataError
from dppflow.io.table import Table
from dppflow.model.fitted import Fitted
from dppflow.model.matching import NewData
from dppflow.runners.serial import BLOCK_CELLS, cuts

_ROWS_PER_CHUNK = 2048  # at least, so that wide predictions are not cut into slivers


def component_scores(fitted: Fitted, new: NewData) -> Any:
    """``X @ B`` with X's gaps filled, reading only the selected predictors. Lazy if X is."""
    used = np.flatnonzero(fitted.selected_predictors)
    used = used[np.argsort(new.columns[used])]
    B, means = fitted.estimate.B[used], fitted.estimate.predictor_mean[used]
    X, selected = new.X, new.columns[used]
    n_samples = X.shape[0]
    labels = replace(X, values=None, origin=None)
    if isinstance(X.values, np.ndarray):
        scores = np.zeros((n_samples, fitted.rank))
        for rows in cuts(n_samples, len(selected)):
            block = X.values[rows, selected]
            scores[rows] = _filled(block, rows.start, selected, means, labels) @ B
        return scores

    import dask
    import dask.array as da

    if fitted.rank == 0:
        return da.zeros((n_samples, 0), chunks=(X.values.chunks[0], -1))
    values = X.take_columns(selected).values
    longest = max(BLOCK_CELLS // max(values.chunksize[1], fitted.rank), 1)
    if values.chunksize[0] > longest:
        values = values.rechunk({0: longest})
    filled = da.blockwise(
        _filled_chunk,
        "np",
        *(values, "np"),
        *(da.arange(n_samples, chunks=values.chunks[:1]), "n"),
        *(da.from_array(selected, chunks=values.chunks[1:]), "p"),
        *(da.from_array(means, chunks=values.chunks[1:]), "p"),
        *(dask.delayed(labels, traverse=False), None),
        meta=np.empty((0, 0)),
    )
    return da.tensordot(filled, da.from_array(B, chunks=(values.chunks[1], -1)), axes=1)


def predictions(fitted: Fitted, new: NewData) -> Any:
    """The predicted responses, in the shape that they were given in. Lazy if X is."""
    scores = component_scores(fitted, new)
    if isinstance(scores, np.ndarray):
        flat = predicted_block(scores, new.covariates, fitted.estimate.V, _offsets(fitted))
    else:
        flat = _lazy_predictions(fitted, scores, new.covariates, _ROWS_PER_CHUNK)
    return flat.reshape(scores.shape[0], *fitted.response_shape)


def prediction_table(fitted: Fitted, new: NewData, *, whole_rows: bool) -> Table:
    """Lazy predictions for a writer. X is read now, once, and only its scores are held.

    ``whole_rows`` chunks them for a text file, which is written row by row.
    """
    import dask.array as da

    scores = da.from_array(np.asarray(component_scores(fitted, new)), chunks=-1)
    return Table(
        _lazy_predictions(fitted, scores, new.covariates, 1 if whole_rows else _ROWS_PER_CHUNK),
        "The predictions",
        new.X.samples,
        fitted.responses,
        grid=fitted.grid,
        one_dimensional=fitted.one_dimensional,
    )


def _offsets(fitted: Fitted) -> Floats:
    return np.column_stack([fitted.estimate.intercept, fitted.estimate.covariate_coef])


def _lazy_predictions(fitted: Fitted, scores: Any, covariates: Floats, least_rows: int) -> Any:
    import dask.array as da

    rows, columns = _chunk_shape((scores.shape[0], *fitted.response_shape), least_rows)
    # V travels as a sparse matrix: of millions of responses, few may be selected.
    V = sparse.csr_matrix(fitted.estimate.V)
    return da.blockwise(
        predicted_block,
        "nm",
        *(scores.rechunk((rows, -1)), "nr"),
        *(da.from_array(covariates, chunks=(rows, -1)), "nq"),
        *(da.from_array(V, chunks=(columns, -1), asarray=False, name=False), "mr"),
        *(da.from_array(_offsets(fitted), chunks=(columns, -1)), "mo"),
        concatenate=True,
        meta=np.empty((0, 0)),
    )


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
    block: NDArray[Any], rows: Indices, columns: Indices, means: Floats, table: Table
) -> Floats:
    return _filled(block, rows[0], columns, means, table)


def _chunk_shape(shape: tuple[int, ...], least_rows: int) -> tuple[int, int]:
    """Rows and flat columns of a chunk. Columns hold whole slices of a grid, so it reshapes."""
    n_samples, n_responses, stride = shape[0], prod(shape[1:]), prod(shape[2:])
    rows = min(n_samples, max(BLOCK_CELLS // n_responses, least_rows))
    columns = min(n_responses, max(BLOCK_CELLS // rows // stride, 1) * stride)
    return min(rows, max(BLOCK_CELLS // columns, 1)), columns
