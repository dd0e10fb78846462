"""R² of a model on new data, from one pass over the observed responses."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dppflow.core.arrays import Floats, as_floats
from dppflow.errors import DataError
from dppflow.io.problem import read_problem
from dppflow.io.table import Table
from dppflow.model.fitted import Fitted
from dppflow.model.matching import NewData, find_columns
from dppflow.model.prediction import component_scores, refuse_infinite
from dppflow.runners.serial import cuts

_SUMS = 5  # the rows of _block_sums
_ROUNDING = 1e-13


def mean_r2(r2: Floats) -> float:
    """The mean over the responses that have a score."""
    return np.nan if np.isnan(r2).all() else float(np.nanmean(r2))


def response_r2(fitted: Fitted, new: NewData, y: Any, sample_weight: Any, join: str) -> Floats:
    """Each response's R² about its own mean; NaN unless it is observed twice or more."""
    estimate, n_samples = fitted.estimate, new.X.shape[0]
    scores = np.asarray(component_scores(fitted, new))
    design = np.column_stack([_weights(sample_weight, n_samples), scores, new.covariates])
    rows = Table(design, new.X.name, new.X.samples, numbered=new.X.numbered)
    problem = read_problem(rows, y, join=join)
    design, Y = problem.X.values, _model_responses(fitted, problem.Y)
    # Sums are taken about the mean prediction, so that a large offset cancels before squaring.
    slopes, middle = np.hstack([estimate.V, estimate.covariate_coef]), design[:, 1:].mean(axis=0)
    coefficients = np.column_stack([estimate.intercept + slopes @ middle, slopes])
    design = np.column_stack([design[:, 0], design[:, 1:] - middle])
    sums = _sums(Y, design, coefficients)
    r2, scored = np.full(Y.shape[1], np.nan), sums[0] > 1
    _, weight, total, squares, error = sums[:, scored]
    spread = squares - total**2 / weight
    varies = spread > _ROUNDING * squares
    # A constant response scores 1 if it is predicted exactly and else 0, as in scikit-learn.
    r2[scored] = np.where(varies, 1 - error / np.where(varies, spread, 1), error == 0)
    return r2


def _weights(sample_weight: Any, n_samples: int) -> Floats:
    weights = np.ones(n_samples) if sample_weight is None else np.asarray(sample_weight, float)
    if weights.shape != (n_samples,) or not (np.isfinite(weights) & (weights >= 0)).all():
        raise DataError(
            f"sample_weight must hold {n_samples:,} finite numbers from 0 up, one a row of X."
        )
    return weights


def _model_responses(fitted: Fitted, Y: Table) -> Table:
    columns = find_columns(Y, fitted.responses, fitted.grid, "responses")
    if columns is not None and not np.array_equal(columns, np.arange(Y.shape[1])):
        return Y.take_columns(columns)
    if Y.shape[1] != fitted.n_responses:
        raise DataError(
            f"{Y.name} has {Y.shape[1]:,} responses and the model has {fitted.n_responses:,}. "
            "Pass the responses of the fit, in the same order."
        )
    return Y


def _sums(Y: Table, design: Floats, coefficients: Floats) -> Floats:
    labels = replace(Y, values=None, origin=None)
    if not Y.lazy:
        blocks = (
            _block_sums(Y.values[:, part], design, coefficients[part], (0, part.start), labels)
            for part in cuts(Y.shape[1], Y.shape[0])
        )
        return np.hstack(list(blocks))

    import dask
    import dask.array as da

    rows, columns = Y.values.chunks
    each = da.blockwise(
        _chunk_sums,
        "nsm",
        *(Y.values, "nm"),
        *(da.from_array(design, chunks=(rows, -1)), "nr"),
        *(da.from_array(coefficients, chunks=(columns, -1)), "mc"),
        *(da.arange(Y.shape[0], chunks=(rows,)), "n"),
        *(da.arange(Y.shape[1], chunks=(columns,)), "m"),
        *(dask.delayed(labels, traverse=False), None),
        new_axes={"s": _SUMS},
        adjust_chunks={"n": 1},
        concatenate=True,
        meta=np.empty((0, 0, 0)),
    )
    return each.sum(axis=0).compute()


def _chunk_sums(
    block: NDArray[Any], design: Floats, coefficients: Floats, rows: Any, columns: Any, Y: Table
) -> Floats:
    return _block_sums(block, design, coefficients, (rows[0], columns[0]), Y)[None]


def _block_sums(
    block: NDArray[Any], design: Floats, coefficients: Floats, corner: tuple[int, int], Y: Table
) -> Floats:
    """For each response: the count, weight, sum, sum of squares and squared error.

    The first column of ``design`` holds the weights, and that of ``coefficients`` the centres.
    """
    values = as_floats(block, Y.missing)
    refuse_infinite(values, corner[0], corner[1] + np.arange(values.shape[1]), Y)
    values -= coefficients[:, 0]  # NaN for a response that the fit never observed
    seen, weights = ~np.isnan(values), design[:, 0]
    values[~seen] = 0
    errors = np.where(seen, values - design[:, 1:] @ coefficients[:, 1:].T, 0)
    weighted = (weights @ each for each in (seen, values, values**2, errors**2))
    return np.stack([seen[weights > 0].sum(axis=0), *weighted])
