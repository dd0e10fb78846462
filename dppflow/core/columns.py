"""Stored columns to clean ones: float64, gaps filled, the fit to Z taken off."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dppflow.core.arrays import Floats, Indices, as_floats, observed_mean
from dppflow.core.completion import Completion
from dppflow.core.folds import Fold
from dppflow.core.splitting import Splitting

_LARGEST = 1e150  # squares of more than this overflow
_ROUNDING = 1e-24  # the share of a sum of squares that subtracting its mean can leave


class BadCellError(ValueError):
    """Raised with the matrix, row and column of a value that is infinite or too large to square."""


def check_finite(values: Floats, first_row: int, columns: Indices, name: str) -> None:
    for row, column in np.argwhere(np.abs(values) > _LARGEST)[:1]:
        raise BadCellError(name, first_row + int(row), int(columns[column]))


@dataclass(frozen=True)
class Cleaned:
    values: Floats
    mean: Floats
    coefficients: Floats  # on the basis of Z, terms × columns
    squares: Floats  # exactly zero for a column that Z explains
    incomplete: Indices  # the columns with gaps
    gaps: NDArray[np.bool_]  # rows × incomplete columns
    added: Floats  # the sum of squares that reweighing added

    @property
    def gap_counts(self) -> Indices:
        counts = np.zeros(len(self.mean), dtype=np.intp)
        counts[self.incomplete] = self.gaps.sum(axis=0)
        return counts


@dataclass(frozen=True)
class Cleaner:
    """Cleans blocks of whole columns. Without a completion, gaps get their column's mean."""

    name: str  # X or Y
    everyone: Fold
    missing: int | None
    completion: Completion | None = None
    splitting: Splitting | None = None

    def __call__(self, block: NDArray[Any], columns: Indices) -> Cleaned:
        """Clean a block that holds these columns of its matrix."""
        values = as_floats(block, self.missing)
        with np.errstate(over="ignore", invalid="ignore"):
            raw_squares = np.einsum("ij,ij->j", values, values)
        if not (raw_squares < _LARGEST**2).all():
            check_finite(values, 0, columns, self.name)
        incomplete = np.flatnonzero(np.isnan(raw_squares))
        gaps = np.isnan(values[:, incomplete])
        added = np.zeros(values.shape[1])
        if len(incomplete):
            values[:, incomplete], added[incomplete] = self._fill(values[:, incomplete], gaps)
        if self.splitting is not None:
            values += self.splitting.noise(len(values), columns) * (np.ptp(values, axis=0) > 0)
        mean, coefficients = self._take_off_terms(values)
        fold = self.everyone
        train = values if fold.n_test == 0 else values[fold.train]
        squares = np.einsum("ij,ij->j", train, train)
        constant = squares <= _ROUNDING * np.square(coefficients).sum(axis=0)
        values[:, constant] = squares[constant] = 0.0
        return Cleaned(values, mean, coefficients, squares, incomplete, gaps, added)

    def _fill(self, values: Floats, gaps: NDArray[np.bool_]) -> tuple[Floats, Floats | float]:
        if self.completion is None:
            return np.where(gaps, observed_mean(values), values), 0.0
        return self.completion.fill(values)

    def _take_off_terms(self, values: Floats) -> tuple[Floats, Floats]:
        fold = self.everyone
        learners = fold.embed(fold.basis[fold.train])
        sums = np.vstack([np.ones(len(values)), learners.T]) @ values
        coefficients = sums[1:]
        if len(coefficients) == 1 and np.ptp(fold.basis) == 0:  # only an intercept
            values -= fold.basis[0, 0] * coefficients
        elif len(coefficients):
            values -= fold.basis @ coefficients
        return sums[0] / len(values), coefficients


def standardized(block: NDArray[Any], missing: int | None, fold: Fold, standardize: bool) -> Floats:
    """Predictors as a fold sees them, on all rows.

    Gaps get the mean of the training rows. A predictor that is constant there becomes zero.
    """
    X = as_floats(block, missing)
    incomplete = np.flatnonzero(np.isnan(X.sum(axis=0)))
    if len(incomplete):
        part = X[:, incomplete]
        X[:, incomplete] = np.where(np.isnan(part), observed_mean(part[fold.train]), part)
    coefficients = fold.coefficients(X)
    X -= fold.basis @ coefficients
    train = X[fold.train]
    squares = np.einsum("ij,ij->j", train, train)
    constant = squares <= _ROUNDING * np.square(coefficients).sum(axis=0)
    X[:, constant] = 0.0
    if standardize:
        X /= np.sqrt(np.where(constant, 1.0, squares / fold.n_train))
    return X
