"""One way to write a low-rank estimate, so that results repeat."""

import numpy as np

from dppflow.core.arrays import Floats

_NEGLIGIBLE = 1e-10


def canonical_factors(B: Floats, V: Floats, scores: Floats) -> tuple[Floats, Floats, Floats]:
    """Rewrite ``B @ V.T`` with orthonormal V and orthogonal scores, given ``scores = X @ B``.

    Returns B, V and the norms of the new scores, which decrease. Empty components are dropped,
    and each component's largest loading is positive. Rows of zeros stay exactly zero.
    """
    if not (scores.any() and V.any()):
        return B[:, :0], V[:, :0], np.zeros(0)
    triangle = np.asarray(np.linalg.qr(V, mode="r"))
    left, norms, right = np.linalg.svd(scores @ triangle.T, full_matrices=False)
    kept = norms > _NEGLIGIBLE * norms[0]
    left, norms, right = left[:, kept], norms[kept], right[kept]
    B, V = B @ (triangle.T @ right.T), V @ (scores.T @ left / norms)
    # The first of the near-largest loadings decides, so that rounding cannot break a tie.
    size = np.abs(V)
    leader = np.argmax(size >= (1 - 1e-6) * size.max(axis=0), axis=0)
    signs = np.sign(V[leader, np.arange(V.shape[1])])
    return B * signs, V * signs, norms
