"""Singular values and vectors, the noise estimate and Algorithm 2's rank."""

import numpy as np
from scipy.linalg import blas, lapack

from dppflow.core.arrays import Floats
from dppflow.core.screening import rank_threshold

EPSILON = float(np.finfo(np.float64).eps)
# A Gram matrix squares the condition number. Up to this width, an SVD takes over where it must.
_SVD_WIDTH = 32


def nonzero(eigenvalues: Floats) -> Floats:
    """Set to zero what rounding alone could give, among Gram matrices' eigenvalues (last axis)."""
    floor = max(eigenvalues.shape[-1], 64) * EPSILON
    largest = eigenvalues.max(axis=-1, keepdims=True, initial=0.0)
    return np.where(eigenvalues > floor * largest, eigenvalues, 0.0)


def gram_basis(gram: Floats) -> tuple[Floats, Floats]:
    """The left singular vectors and non-zero singular values of any M with M Mᵀ = ``gram``."""
    values, vectors = np.linalg.eigh(gram)
    kept = np.flatnonzero(nonzero(values))[::-1]
    return vectors[:, kept], np.sqrt(values[kept])


def gram_singular_values(gram: Floats) -> Floats:
    values = nonzero(np.asarray(np.linalg.eigvalsh(gram), dtype=np.float64))[::-1]
    return np.sqrt(values[values > 0])


def basis(M: Floats) -> tuple[Floats, Floats]:
    """The left singular vectors and non-zero singular values of M, largest first."""
    wide = M.shape[0] <= M.shape[1]
    vectors, values = gram_basis(M @ M.T if wide else M.T @ M)
    if min(M.shape) <= _SVD_WIDTH and not _well_conditioned(values, min(M.shape)):
        left, values, _ = np.linalg.svd(M, full_matrices=False)
        kept = values > 1e-12 * values.max(initial=0.0)
        return left[:, kept], values[kept]
    return vectors if wide else M @ (vectors / values), values


def _well_conditioned(values: Floats, count: int) -> bool:
    """Whether a Gram matrix gives these singular values, largest first, to ten digits."""
    return 0 < len(values) == count and bool(values[-1] > 1e-3 * values[0])


def singular_values(M: Floats) -> Floats:
    """The non-zero singular values of M, largest first."""
    if min(M.shape) <= _SVD_WIDTH:
        values = np.linalg.svd(M, compute_uv=False)
        return values[values > 1e-12 * values.max(initial=0.0)]
    return gram_singular_values(M @ M.T if M.shape[0] <= M.shape[1] else M.T @ M)


def leading(M: Floats, rank: int) -> Floats:
    """Up to ``rank`` leading right singular vectors of M, as columns."""
    return basis(M.T)[0][:, :rank]


def square_root(gram: Floats) -> tuple[Floats, np.ndarray]:
    """R of full row rank with Rᵀ R = ``gram``, and columns in which it is upper triangular."""
    size = len(gram)
    scale = np.sqrt(np.maximum(np.diag(gram), 0.0))
    scale[scale == 0] = 1.0
    scaled = gram / scale
    scaled /= scale[:, None]
    tolerance = 10 * max(size, 64) * EPSILON
    triangle, order, rank, _ = lapack.dpstrf(scaled.T, tol=tolerance, overwrite_a=True)
    root = np.triu(triangle[:rank])[:, np.argsort(order)]
    root *= scale
    return root, order[:rank] - 1


def span(gram: Floats, n_free: int) -> Floats | None:
    """An orthonormal basis of the range of ``gram``, or None if it has ``n_free`` dimensions."""
    root, _ = square_root(gram)
    return None if len(root) >= n_free else np.linalg.qr(root.T)[0]


def column_span(X: Floats, n_free: int) -> Floats | None:
    """An orthonormal basis of X's columns, or None if they fill all ``n_free`` dimensions."""
    norms = np.linalg.norm(X, axis=0)
    X = X / np.where(norms > 0, norms, 1.0)
    if X.shape[1] >= X.shape[0]:
        return span(X @ X.T, n_free)
    triangle, failed = lapack.dpotrf(X.T @ X)
    if X.size and not failed and triangle.diagonal().min() > 1e-3:  # plainly of full rank
        return blas.dtrsm(1.0, triangle, X, side=1)
    return basis(X)[0]


def noise_level(values: Floats, n: int, m: int) -> float:
    """σ̂: the median of Y's non-zero singular values, over √max(n, m)."""
    return float(np.median(values) / np.sqrt(max(n, m))) if len(values) else 0.0


def noise_bias(n: int, m: int) -> float:
    """σ̂ / σ for pure noise. The Marchenko–Pastur median is close to 1 − β/3 at aspect ratio β."""
    return float(np.sqrt(1 - min(n, m) / max(n, m) / 3))


def count_rank(projected: Floats, sigma: float, n: int, p: int, m: int) -> int:
    """Algorithm 2, given the non-zero singular values of P Y."""
    return int(np.count_nonzero(projected >= rank_threshold(sigma, n, p, m)))


def noise_and_rank(X: Floats, Y: Floats, n_free: int | None = None) -> tuple[float, int]:
    """σ̂ and Algorithm 2's rank for data in memory, centred already if they are to be."""
    (n, p), m = X.shape, Y.shape[1]
    values = singular_values(Y)[:n_free]
    sigma = noise_level(values, n, m)
    columns = column_span(X, n if n_free is None else n_free)
    projected = values if columns is None else singular_values(columns.T @ Y)
    return sigma, count_rank(projected, sigma, n, p, m)


def count_spikes(values: Floats, n: int, m: int, sigma: float | None = None) -> int:
    """How many singular values of an n × m matrix stand clear of those that noise would give.

    Without ``sigma``, all the singular values are needed: their median gives it.
    """
    if not len(values):
        return 0
    if sigma is None:
        sigma = noise_level(values, n, m) / noise_bias(n, m)
    return int(np.count_nonzero(values > sigma * (np.sqrt(n) + np.sqrt(m))))
