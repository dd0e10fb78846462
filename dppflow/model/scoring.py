"""R² of a model on new data, from one pass over the observed responses."""

import warnings
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from dppflow.core.arrays import Floats, as_floats
from dppflow.errors import DataError, DPPWarning
from dppflow.io.problem import read_problem
from dppflow.io.table import Table
from dppflow.model.fitted import Fitted
from dppflow.model.matching import NewData, find_columns
from dppflow.model.prediction import (
    features,
    loadings,
    offsets,
    only_labels,
    predicted_block,
    refuse_infinite,
)
from dppflow.runners.session import open_runner
from dppflow.runners.totals import Parts, Rows

_ROUNDING = 1e-13


def mean_r2(r2: Floats) -> float:
    """The mean over the responses that have a score."""
    return np.nan if np.isnan(r2).all() else float(np.nanmean(r2))


def response_r2(fitted: Fitted, new: NewData, y: Any, sample_weight: Any, join: str) -> Floats:
    """Each response's R² about its own mean; NaN unless it is observed twice or more."""
    n_samples = new.X.shape[0]
    weights = _weights(sample_weight, n_samples)
    order = np.arange(n_samples, dtype=np.float64)[:, None]
    X = new.X
    samples = Table(
        order, X.name, X.samples, numbered=X.numbered, people=X.people, codes_known=True
    )
    problem = read_problem(samples, y, join=join)
    for note in problem.notes:
        warnings.warn(note, DPPWarning, stacklevel=3)
    rows, Y = problem.X.values[:, 0].astype(np.intp), _model_responses(fitted, problem.Y)
    found, covariates = np.asarray(features(fitted, new))[rows], new.covariates[rows]
    sums = _sums(Y, _Predictions.centred(fitted, weights[rows], found, covariates, Y))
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
    labels = None if fitted.one_dimensional else fitted.responses
    columns = find_columns(Y, labels, fitted.grid, "responses", fitted.response_space)
    if columns is not None and not np.array_equal(columns, np.arange(Y.shape[1])):
        return Y.take_columns(columns)
    if Y.shape[1] != fitted.n_responses:
        raise DataError(
            f"{Y.name} has {Y.shape[1]:,} responses and the model has {fitted.n_responses:,}. "
            "Pass the responses of the fit, in the same order."
        )
    return Y


@dataclass(frozen=True)
class _Predictions:
    """Predictions less their means, so that a large offset cancels before it is squared."""

    weights: Floats
    features: Floats
    covariates: Floats
    loadings: Any
    offsets: Floats  # with no intercept
    means: Floats  # NaN for a response that the fit never observed
    labels: Table

    @classmethod
    def centred(
        cls, fitted: Fitted, weights: Floats, found: Floats, covariates: Floats, Y: Table
    ) -> Self:
        middles = found.mean(axis=0, keepdims=True), covariates.mean(axis=0, keepdims=True)
        effects, others = loadings(fitted), offsets(fitted)
        means = predicted_block(*middles, effects, others)[0]
        others[:, 0] = 0
        labels = only_labels(Y)
        return cls(
            weights, found - middles[0], covariates - middles[1], effects, others, means, labels
        )

    def sums(self, block: NDArray[Any], rows: slice, columns: slice) -> Floats:
        """For each response: the count, weight, sum, sum of squares and squared error."""
        values = as_floats(block, self.labels.missing)
        refuse_infinite(values, rows.start, columns.start + np.arange(block.shape[1]), self.labels)
        values -= self.means[columns]
        seen, weights = ~np.isnan(values), self.weights[rows]
        values[~seen] = 0
        predicted = predicted_block(
            self.features[rows],
            self.covariates[rows],
            self.loadings[columns],
            self.offsets[columns],
        )
        errors = np.where(seen, values - predicted, 0)
        weighted = (weights @ each for each in (seen, values, values**2, errors**2))
        return np.column_stack([seen[weights > 0].sum(axis=0), *weighted])


def _sums(Y: Table, predicted: _Predictions) -> Floats:
    """One pass over Y, along the axis that its chunks are cut on."""
    (n, m), (tall, wide) = Y.shape, Y.values.chunksize if Y.lazy else Y.shape
    with open_runner([Y], work=10.0 * n * m) as runner:
        if tall * m < wide * n:
            return runner.sweep_rows("Scoring", [Y.values], _row_sums, predicted)["sums"].T
        totals = runner.sweep_columns("Scoring", Y.values, _column_sums, predicted)
        return totals["sums"].joined().T


def _row_sums(blocks: list[NDArray[Any]], rows: slice, predicted: _Predictions) -> Parts:
    yield "sums", predicted.sums(blocks[0], rows, slice(0, None))


def _column_sums(block: NDArray[Any], columns: slice, predicted: _Predictions) -> Parts:
    yield "sums", Rows([predicted.sums(block, slice(0, None), columns)])
