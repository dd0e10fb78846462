"""A training set, its held-out rows, and the intercept and covariates that are learnt on it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dppflow.core.arrays import Floats, Indices

# A sum of squares found by subtraction counts as zero below this share of what it came from.
_CANCELLED = 1e-12


@dataclass(frozen=True)
class Fold:
    """``basis`` spans the unpenalised terms Z on all rows, and is orthonormal on ``train``.

    The counts are of samples. They differ from the lengths of ``train`` and ``test`` only where
    rows have been compressed.
    """

    train: Indices
    test: Indices
    basis: Floats
    to_basis: Floats  # basis = Z @ to_basis
    n_train: int
    n_test: int
    n_free: int  # n_train less the rank of Z
    n: int  # the n of the paper's formulas: n_train less the covariates, but not the intercept

    def coefficients(self, M: Floats) -> Floats:
        return self.basis.take(self.train, axis=0).T @ M.take(self.train, axis=-2)

    def adjust(self, M: Floats) -> Floats:
        """Take off all of M's rows the fit to Z that the training rows give."""
        return M - self.basis @ self.coefficients(M) if self.basis.size else M

    def on_train(self, M: Floats) -> Floats:
        """The training rows of ``adjust(M)``."""
        rows, basis = M[self.train], self.basis[self.train]
        rows -= basis @ (basis.T @ rows)
        return rows

    def embed(self, M: Floats) -> Floats:
        """Put training rows in their places among all rows, with zeros elsewhere."""
        whole = np.zeros((*M.shape[:-2], len(self.basis), M.shape[-1]))
        whole[..., self.train, :] = M
        return whole


def make_fold(
    Z: Floats,
    intercept: bool,
    train: Indices,
    test: Indices,
    counts: tuple[int, int] | None = None,
) -> Fold:
    """Learn Z on the training rows. Terms that are redundant there get columns of zeros."""
    n_train, n_test = counts or (len(train), len(test))
    to_basis = np.zeros((Z.shape[1], Z.shape[1]))
    rank = 0
    if Z.size:
        norms = np.linalg.norm(Z[train], axis=0)
        norms[norms == 0] = 1.0
        _, values, right = np.linalg.svd(Z[train] / norms, full_matrices=False)
        rank = int(np.count_nonzero(values > 1e-6 * values[0]))
        to_basis[:, :rank] = right[:rank].T / values[:rank] / norms[:, None]
    n_free = n_train - rank
    return Fold(train, test, Z @ to_basis, to_basis, n_train, n_test, n_free, n_free + intercept)


def without_cancelled(difference: Floats, total: Floats) -> Floats:
    return np.where(difference > _CANCELLED * total, difference, 0.0)


class FoldSums:
    """The adjusted sums of squares of every fold, from two thin products with a block."""

    def __init__(self, folds: Sequence[Fold]) -> None:
        n, q = folds[0].basis.shape
        self._shape = (2, len(folds))
        inside = np.zeros((*self._shape, n))
        for index, fold in enumerate(folds):
            inside[0, index, fold.train] = inside[1, index, fold.test] = 1.0
        bases = inside[:, :, None, :] * np.stack([fold.basis.T for fold in folds])
        self._test_grams = bases[1] @ bases[1].swapaxes(1, 2)
        self._inside = inside.reshape(-1, n)
        self._bases = bases.reshape(2 * len(folds) * q, n)
        self._q = q
        self.test_shares = np.array([len(fold.test) / n for fold in folds])

    def __call__(self, M: Floats) -> tuple[Floats, Floats]:
        """The training and the held-out sums, each folds × columns."""
        width = M.shape[1]
        train, test = (self._inside @ np.square(M)).reshape(*self._shape, width)
        learnt, seen = (self._bases @ M).reshape(*self._shape, self._q, width)
        test = test + (learnt * (self._test_grams @ learnt - 2 * seen)).sum(axis=1)
        return without_cancelled(train - np.square(learnt).sum(axis=1), train), test
