"""Predictions from the factors, in memory or as a Dask graph."""

from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dppflow.core.arrays import Floats, Indices, as_floats
from dppflow.io.table import Table
from dppflow.model.fitted import Fitted
from dppflow.model.matching import NewData
from dppflow.model.terms import TermFeatures, standard_contexts, term_loadings
from dppflow.runners.serial import BLOCK_CELLS, block_length, cuts

_ROWS_PER_CHUNK = 2048  # at least, so that wide predictions are not cut into slivers
_MOST_HELD = 16 * BLOCK_CELLS
_DENSE = 0.05  # the share of non-zeros above which a column is left to BLAS


def component_scores(fitted: Fitted, new: NewData) -> Any:
    """``X @ B``, reading only the predictors that it needs. Lazy if X is."""
    return _features(fitted, new, np.arange(0))


def features(fitted: Fitted, new: NewData) -> Any:
    """The scores, the predictors with trait-specific effects, then dominance and interactions.

    Lazy if X is. These times the transposed ``loadings`` are the predictions less the ``offsets``.
    """
    found = _features(fitted, new, np.unique(fitted.private_effects.col))
    if (terms := TermFeatures.of(fitted)) is None:
        return found
    return np.concatenate([found, _term_features(fitted, new, terms)], axis=1)


def loadings(fitted: Fitted) -> sparse.csr_matrix:
    """The effects of the ``features``. Of millions of responses, few may have any."""
    private = fitted.private_effects
    parts = [sparse.csr_matrix(fitted.estimate.V), private.tocsc()[:, np.unique(private.col)]]
    return sparse.csr_matrix(sparse.hstack([*parts, term_loadings(fitted)]))


def _term_features(fitted: Fitted, new: NewData, terms: TermFeatures) -> Any:
    X, contexts = new.X, standard_contexts(fitted, new.covariates)
    selected = new.columns[terms.predictors]
    width, job = len(selected) * len(terms.terms.names), (terms, selected, only_labels(X))
    selected, every = np.sort(selected), np.arange(X.shape[0])
    if isinstance(X.values, np.ndarray):
        blocks = (
            _term_block(X.values[rows, selected], every[rows], contexts[rows], job)
            for rows in cuts(len(every), width)
        )
        return np.vstack(list(blocks))

    import dask
    import dask.array as da

    values = X.take_columns(selected).values
    values = values.rechunk((min(values.chunksize[0], block_length(width)), -1))
    return da.blockwise(
        _term_block,
        "nf",
        *(values, "np"),
        *(da.from_array(every, chunks=values.chunks[:1]), "n"),
        *(da.from_array(contexts, chunks=(values.chunks[0], -1)), "nc"),
        *(dask.delayed(job, traverse=False), None),
        new_axes={"f": len(terms.column)},
        concatenate=True,
        meta=np.empty((0, 0)),
    )


def _term_block(
    block: NDArray[Any], rows: Indices, contexts: Floats, job: tuple[TermFeatures, Indices, Table]
) -> Floats:
    """The block has the features' columns of X in the order of X."""
    terms, columns, table = job
    doses = as_floats(block, table.missing)[:, np.sort(columns).searchsorted(columns)]
    refuse_infinite(doses, rows[0], columns, table)
    return terms.values(doses, contexts)


def _features(fitted: Fitted, new: NewData, private: Indices) -> Any:
    """Missing values take the training means."""
    used = np.union1d(np.flatnonzero(fitted.estimate.B.any(axis=1)), private)
    used = used[np.argsort(new.columns[used])]
    B, means = fitted.estimate.B[used], fitted.estimate.predictor_mean[used]
    passed = np.argsort(used)[np.isin(np.sort(used), private)]  # the places of `private` in `used`
    X, selected = new.X, new.columns[used]
    n_samples, width = X.shape[0], fitted.rank + len(private)
    labels = only_labels(X)
    if isinstance(X.values, np.ndarray):
        found = np.zeros((n_samples, width))
        for rows in cuts(n_samples, len(selected)):
            block = _filled(X.values[rows, selected], rows.start, selected, means, labels)
            found[rows] = np.hstack([block @ B, block[:, passed]])
        return found

    import dask
    import dask.array as da

    if width == 0:
        return da.zeros((n_samples, 0), chunks=(X.values.chunks[0], -1))
    values = X.take_columns(selected).values
    longest = block_length(max(values.chunksize[1], width))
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
    parts = [filled[:, passed]] if len(passed) else []
    if fitted.rank:
        parts.insert(0, da.tensordot(filled, da.from_array(B, chunks=(values.chunks[1], -1)), 1))
    return da.concatenate(parts, axis=1)


def predictions(fitted: Fitted, new: NewData) -> Any:
    """The predicted responses, in the shape that they were given in. Lazy if X is."""
    found = features(fitted, new)
    if isinstance(found, np.ndarray):
        flat = predicted_block(found, new.covariates, loadings(fitted), offsets(fitted))
    else:
        flat = _lazy_predictions(fitted, found, new.covariates, _ROWS_PER_CHUNK)
    return flat.reshape(found.shape[0], *fitted.response_shape)


def prediction_table(fitted: Fitted, new: NewData, *, whole_rows: bool) -> Table:
    """Lazy predictions for a writer. X is read now, once, unless its features are too many to hold.

    ``whole_rows`` chunks them for a text file, which is written row by row.
    """
    import dask.array as da

    found = features(fitted, new)
    if isinstance(found, np.ndarray) or found.size <= _MOST_HELD:
        found = da.from_array(np.asarray(found), chunks=-1)
    return Table(
        _lazy_predictions(fitted, found, new.covariates, 1 if whole_rows else _ROWS_PER_CHUNK),
        "The predictions",
        new.X.samples,
        fitted.responses,
        grid=fitted.grid,
        one_dimensional=fitted.one_dimensional,
        space=fitted.response_space,
    )


def offsets(fitted: Fitted) -> Floats:
    """Each response's intercept, and then its covariates' effects."""
    return np.column_stack([fitted.estimate.intercept, fitted.estimate.covariate_coef])


def _lazy_predictions(fitted: Fitted, features: Any, covariates: Floats, least_rows: int) -> Any:
    import dask.array as da

    rows, columns = _chunk_shape((features.shape[0], *fitted.response_shape), least_rows)
    rows = min(rows, block_length(features.shape[1]))
    return da.blockwise(
        predicted_block,
        "nm",
        *(features.rechunk((rows, -1)), "nr"),
        *(da.from_array(covariates, chunks=(rows, -1)), "nq"),
        *(da.from_array(loadings(fitted), chunks=(columns, -1), asarray=False, name=False), "mr"),
        *(da.from_array(offsets(fitted), chunks=(columns, -1)), "mo"),
        concatenate=True,
        meta=np.empty((0, 0)),
    )


def predicted_block(features: Floats, covariates: Floats, loadings: Any, offsets: Floats) -> Floats:
    """The predictions for some rows of ``features`` and of ``loadings``."""
    loadings = sparse.csc_matrix(loadings)
    dense = np.diff(loadings.indptr) > _DENSE * loadings.shape[0]
    design = np.hstack([features[:, dense], np.ones((len(features), 1)), covariates])
    predicted = design @ np.hstack([loadings[:, dense].toarray(), offsets]).T
    rest = loadings[:, ~dense].tocsr()
    touched = np.flatnonzero(np.diff(rest.indptr))
    predicted[:, touched] += (rest[touched] @ features[:, ~dense].T).T
    return predicted


def only_labels(table: Table) -> Table:
    """As much of a table as a task needs to read a block of it and to name a cell."""
    return Table(None, table.name, table.samples, table.columns, table.missing, table.grid)


def refuse_infinite(values: Floats, first_row: int, columns: Indices, table: Table) -> None:
    """Name the first infinite cell of a block that holds these columns of the table."""
    infinite = np.isinf(values)
    if infinite.any():
        row, column = np.argwhere(infinite)[0]
        raise table.infinite_at(first_row + row, columns[column])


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
