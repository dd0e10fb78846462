"""Bases and projections."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import qr

from dppflow.core.arrays import Floats

_TALL = 4096  # rows, from which a Gram matrix is several times as quick as a pivoted QR


def squares(M: NDArray[Any]) -> NDArray[Any]:
    """Each column's sum of squares."""
    return np.einsum("ij,ij->j", M, M)


def orthonormal(M: Floats) -> Floats:
    """A basis of M's columns. Redundant ones add nothing."""
    if len(M) > _TALL and M.shape[1] > 1 and M.dtype == np.float64:
        gram = M.T @ M
        norms = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
        values, vectors = np.linalg.eigh(gram / norms / norms[:, None])
        if values[0] > 1e-3:  # so rounding grows a thousandfold at most
            return M @ (vectors / np.sqrt(values) / norms[:, None])
    norms = np.linalg.norm(M, axis=0)
    M = M[:, norms > 0] / norms[norms > 0]
    if M.shape[1] < 2:
        return M
    basis, triangle, _ = qr(M, mode="economic", pivoting=True, check_finite=False)
    return basis[:, np.abs(triangle.diagonal()) > 1e-7]


def without(basis: Floats, M: Floats) -> Floats:
    """What is left of M's columns outside an orthonormal basis."""
    along = basis.T @ M
    if M.ndim != 2:
        return M - basis @ along
    # In M's own order, and by ``dot``, which is quick for a basis of one column too.
    part = np.dot(along.T, basis.T).T if M.flags.f_contiguous else np.dot(basis, along)
    return np.subtract(M, part, out=part)


def extended(basis: Floats, M: Floats) -> Floats:
    """An orthonormal basis that starts with this one, and also spans M."""
    left = without(basis, M)
    new = squares(left) > 1e-14 * squares(M)
    return np.hstack([basis, orthonormal(left[:, new])]) if new.any() else basis


def unit(M: Floats) -> tuple[Floats, Floats]:
    """M with columns of norm one, or zero, and their norms."""
    norms = np.linalg.norm(M, axis=0)
    return M / np.where(norms > 0, norms, 1.0), norms
