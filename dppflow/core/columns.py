"""Stored columns to clean ones: float64, missing values imputed, the fit to Z taken off."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dppflow.core.arrays import Floats, Indices, Mask, as_floats, observed_mean
from dppflow.core.copies import CopyNoise
from dppflow.core.folds import Fold
from dppflow.core.imputation import Imputation

_LARGEST = np.float64(1e150)  # squares of more than this overflow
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
    incomplete: Indices  # the columns with missing values
    missing: Mask  # rows × incomplete columns
    added: Floats  # the sum of squares that the imputation's weights added

    @property
    def n_missing(self) -> Indices:
        counts = np.zeros(len(self.mean), dtype=np.intp)
        counts[self.incomplete] = self.missing.sum(axis=0)
        return counts


@dataclass(frozen=True)
class Cleaner:
    """Cleans blocks of whole columns. Without an imputation, missing values get the column mean."""

    name: str  # X or Y
    fold: Fold
    missing: int | None  # the code of a missing integer
    imputation: Imputation | None = None
    copy_noise: CopyNoise | None = None

    def __call__(self, block: NDArray[Any], columns: Indices) -> Cleaned:
        """Clean a block that holds these columns of its matrix."""
        values = as_floats(block, self.missing)
        with np.errstate(over="ignore", invalid="ignore"):
            raw_squares = np.einsum("ij,ij->j", values, values)
        if not (raw_squares < _LARGEST**2).all():
            check_finite(values, 0, columns, self.name)
        incomplete = np.flatnonzero(np.isnan(raw_squares))
        missing = np.isnan(values[:, incomplete])
        added = np.zeros(values.shape[1])
        if len(incomplete):
            values[:, incomplete], added[incomplete] = self._impute(values[:, incomplete], missing)
        if self.copy_noise is not None:
            values += self.copy_noise.noise(len(values), columns) * (np.ptp(values, axis=0) > 0)
        mean = values.mean(axis=0)
        coefficients, squares = _adjust_in_place(values, self.fold)
        return Cleaned(values, mean, coefficients, squares, incomplete, missing, added)

    def _impute(self, values: Floats, missing: Mask) -> tuple[Floats, Floats | float]:
        if self.imputation is None:
            return np.where(missing, observed_mean(values), values), 0.0
        return self.imputation(values)


def standardized(block: NDArray[Any], missing: int | None, fold: Fold, standardize: bool) -> Floats:
    """Predictors as a fold sees them, on all rows.

    Missing values get the mean of the training rows. A predictor constant there becomes zero.
    """
    X = as_floats(block, missing)
    incomplete = np.flatnonzero(np.isnan(X.sum(axis=0)))
    if len(incomplete):
        part = X[:, incomplete]
        X[:, incomplete] = np.where(np.isnan(part), observed_mean(part[fold.train]), part)
    _, squares = _adjust_in_place(X, fold)
    if standardize:
        X /= np.sqrt(np.where(squares > 0, squares / fold.n_train, 1.0))
    return X


def _adjust_in_place(values: Floats, fold: Fold) -> tuple[Floats, Floats]:
    """Take off the fit to Z. Return its coefficients, and the training rows' sums of squares."""
    coefficients = fold.coefficients(values)
    if len(coefficients) == 1 and np.ptp(fold.basis) == 0:  # only an intercept
        values -= fold.basis[0, 0] * coefficients
    elif len(coefficients):
        values -= fold.basis @ coefficients
    if fold.unseen.size:
        values -= fold.unseen @ (fold.unseen.T @ values)
    train = values if len(fold.train) == len(values) else values[fold.train]
    squares = np.einsum("ij,ij->j", train, train)
    constant = squares <= _ROUNDING * np.square(coefficients).sum(axis=0)
    values[:, constant] = squares[constant] = 0.0
    return coefficients, squares
