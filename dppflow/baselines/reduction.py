"""A regression rewritten with as few rows as X has rank, which is all that least squares sees."""

from dataclasses import dataclass

import numpy as np

from dppflow.core.arrays import Floats


@dataclass(frozen=True)
class Reduction:
    """With the SVD ``L diag(singular) right`` of the original X: L'X, L'Y and the rest of Y.

    For any C, the original ‖Y − X C‖² is ``outside`` plus the same expression in these X and Y.
    """

    X: Floats
    Y: Floats
    singular: Floats
    right: Floats
    outside: float
    n_samples: int

    @classmethod
    def of(cls, X: Floats, Y: Floats) -> "Reduction":
        left, singular, right = np.linalg.svd(X, full_matrices=False)
        kept = singular > 1e-8 * singular[0]
        left = left[:, kept]
        inside = left.T @ Y
        outside = float(np.sum((Y - left @ inside) ** 2))
        return cls(left.T @ X, inside, singular[kept], right[kept], outside, len(X))

    def layers(self, coordinates: Floats, rank: int) -> tuple[Floats, Floats, Floats]:
        """The leading SVD of the coefficients ``right.T @ coordinates``, as U', d and V'."""
        left, d, Vt = np.linalg.svd(coordinates, full_matrices=False)
        rank = min(rank, int(np.sum(d > 1e-10 * d[0])))
        return left[:, :rank].T @ self.right, d[:rank], Vt[:rank]
