"""A training set, its held-out rows, and the intercept and covariates that are learnt on it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dppflow.core.arrays import Floats, Indices

# A sum of squares found by subtraction counts as zero below this share of what it came from.
_CANCELLED = 1e-12
# Training rows with less than this much of their due share of a term cannot speak for held-out
# ones: extrapolating from them would multiply the noise's variance by ten or more.
_SCARCE = 0.1


@dataclass(frozen=True)
class Fold:
    """``basis`` spans the unpenalised terms Z on all rows, and is orthonormal on ``train``.

    A term that the training rows all but lack, such as a rare level of a covariate, is fitted on
    the held-out rows themselves. ``unseen`` is orthonormal, and spans such terms there.

    The counts are of samples. They differ from the lengths of ``train`` and ``test`` only where
    rows have been compressed.
    """

    train: Indices
    test: Indices
    basis: Floats
    unseen: Floats
    to_basis: Floats  # on the training rows, basis = Z @ to_basis
    n_train: int
    n_test: int
    n_free: int  # n_train less the rank of Z
    n: int  # the n of the paper's formulas: n_train less the covariates, but not the intercept

    def coefficients(self, M: Floats) -> Floats:
        return self.embed(self.basis[self.train]).T @ M

    def adjust(self, M: Floats) -> Floats:
        """Take off all of M's rows the fit to Z that the training rows give."""
        if self.basis.size:
            fitted = self.basis @ self.coefficients(M)
            M = np.subtract(M, fitted, out=fitted)
        return M - self.unseen @ (self.unseen.T @ M) if self.unseen.size else M

    def adjoint(self, M: Floats) -> Floats:
        """The transpose of ``adjust``: Yᵀ adjoint(M) is adjust(Y)ᵀ M."""
        M = M - self.unseen @ (self.unseen.T @ M)
        return M - self.embed(self.basis[self.train] @ (self.basis.T @ M))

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
    to_basis, shares = _orthonormalising(Z, train, test)
    scarce = np.flatnonzero(shares < _SCARCE * n_train / (n_train + n_test))
    unseen = np.zeros((len(Z), len(scarce)))
    unseen[test] = Z[test] @ to_basis[:, scarce] / np.sqrt(1 - shares[scarce])
    rank = int(np.count_nonzero(shares > _CANCELLED))
    to_basis[:, :rank] /= np.sqrt(shares[:rank])
    to_basis[:, rank:] = 0.0
    basis = Z @ to_basis
    basis[np.ix_(test, scarce)] = 0.0
    n_free = n_train - rank
    return Fold(train, test, basis, unseen, to_basis, n_train, n_test, n_free, n_free + intercept)


def _orthonormalising(Z: Floats, train: Indices, test: Indices) -> tuple[Floats, Floats]:
    """A map to terms that are orthonormal on both sets of rows together, and orthogonal on each.

    Also the share of each term's sum of squares that lies in the training rows, largest first.
    """
    to_basis, rows = np.zeros((Z.shape[1], Z.shape[1])), Z[np.concatenate([train, test])]
    if not rows.any():
        return to_basis, np.zeros(0)
    norms = np.linalg.norm(rows, axis=0)
    norms[norms == 0] = 1.0
    left, values, right = np.linalg.svd(rows / norms, full_matrices=False)
    rank = int(np.count_nonzero(values > 1e-6 * values[0]))
    to_basis[:, :rank] = right[:rank].T / values[:rank] / norms[:, None]
    if not len(test):
        return to_basis, np.ones(rank)
    inside = left[: len(train), :rank]
    shares, axes = np.linalg.eigh(inside.T @ inside)
    to_basis[:, :rank] = to_basis[:, :rank] @ axes[:, ::-1]
    return to_basis, shares[::-1]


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
        self._unseen = [fold.unseen for fold in folds]
        self.test_shares = np.array([len(fold.test) / n for fold in folds])

    def __call__(self, M: Floats) -> tuple[Floats, Floats]:
        """The training and the held-out sums, each folds × columns."""
        width = M.shape[1]
        train, test = (self._inside @ np.square(M)).reshape(*self._shape, width)
        learnt, seen = (self._bases @ M).reshape(*self._shape, self._q, width)
        test = test + (learnt * (self._test_grams @ learnt - 2 * seen)).sum(axis=1)
        for sums, unseen in zip(test, self._unseen, strict=True):
            sums -= np.square(unseen.T @ M).sum(axis=0)
        return without_cancelled(train - np.square(learnt).sum(axis=1), train), test
