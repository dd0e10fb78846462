"""Which predictors and responses matter most, on scales that make them comparable."""

from typing import Any

import numpy as np

from dppflow.core.arrays import Floats, Indices
from dppflow.model.fitted import Fitted

ALL = slice(None)
_TIED = 1e-9  # relative; the weights of duplicate columns differ only by rounding


def standardized_weights(
    fitted: Fitted, rows: Indices | slice, components: int | slice = ALL
) -> Floats:
    """Change in each score per standard deviation of these predictors, in the score's own."""
    estimate = fitted.estimate
    scaled = estimate.B[rows, components].T * estimate.predictor_scale[rows]
    return scaled.T / estimate.strength[components]


def standardized_loadings(
    fitted: Fitted, rows: Indices | slice, components: int | slice = ALL
) -> Floats:
    """Change in these responses, in their fitted units, per standard deviation of each score."""
    estimate = fitted.estimate
    scaled = estimate.V[rows, components].T / estimate.response_scale[rows]
    return scaled.T * estimate.strength[components]


def duplicates(fitted: Fitted) -> tuple[Indices, Indices]:
    """For each predictor: the first of its set of duplicate columns, and the size of that set.

    A fit divides one weight evenly among columns that are equal up to sign, so each alone looks
    weak. They are known here by their tied weights, as the record does not hold X.
    """
    first, count = np.arange(fitted.n_predictors), np.ones(fitted.n_predictors, dtype=np.intp)
    rows = np.flatnonzero(fitted.estimate.B.any(axis=1))
    if len(rows) > 1:
        weights = np.abs(standardized_weights(fitted, rows))
        order = np.argsort(weights.sum(axis=1))
        rows, weights = rows[order], weights[order]
        apart = np.abs(np.diff(weights, axis=0)).max(axis=1) > _TIED * weights[1:].max(axis=1)
        starts = np.flatnonzero(np.r_[True, apart])
        sizes = np.diff(starts, append=len(rows))
        first[rows] = np.repeat(np.minimum.reduceat(rows, starts), sizes)
        count[rows] = np.repeat(sizes, sizes)
    return first, count


def pooling(fitted: Fitted) -> Indices:
    """The factors that give the first of each set of duplicates their whole weight, and 0 to the
    rest."""
    first, count = duplicates(fitted)
    return np.where(first == np.arange(len(first)), count, 0)


def predictor_sizes(fitted: Fitted) -> Floats:
    """The norm of each predictor's standardized weights, with duplicates pooled."""
    return _row_norms(fitted.estimate.B, 1.0) * fitted.estimate.predictor_scale * pooling(fitted)


def response_sizes(fitted: Fitted) -> Floats:
    """The standard deviation of each response's shared signal, in its fitted unit."""
    estimate = fitted.estimate
    return _row_norms(estimate.V, estimate.strength) / estimate.response_scale


def _row_norms(factor: Floats, weights: Any) -> Floats:
    squares = np.broadcast_to(np.square(weights), factor.shape[1:])
    return np.sqrt(np.einsum("ik,ik,k->i", factor, factor, squares))


def largest(sizes: Floats, count: int) -> Indices:
    """Where the ``count`` largest non-zero sizes are, largest first."""
    found = np.flatnonzero(sizes)
    if len(found) > count:
        found = np.sort(found[np.argpartition(-sizes[found], count)[:count]])
    return found[np.argsort(-sizes[found], kind="stable")]
