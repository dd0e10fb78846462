"""Step 3 for all the penalties of a path at once, a block of responses at a time.

With T = U1ᵀ Y over the screened responses, V1 = Tᵀ S^(−1/2) for S = T Tᵀ, up to a rotation that
row-wise penalties ignore. So Y V1 follows from the sums S and T Yᵀ, without forming V1.
"""

from dataclasses import dataclass

import numpy as np

from dppflow.core.arrays import Floats, Mask
from dppflow.core.folds import Fold
from dppflow.core.spectrum import gram_basis, nonzero

_SHORTCUT_ERROR = 0.1  # how far a direction may lie from the span that stands in for it


@dataclass(frozen=True)
class Directions:
    """U1ᵀ for each penalty, zero outside the training rows, and the rule that screens with it."""

    U: Floats  # penalties × rank × all rows; rows beyond the rank of X B1 are zero
    threshold: float
    strong: Mask  # the responses that step 1 kept

    @classmethod
    def of(cls, fold: Fold, fitted: Floats, threshold: float, strong: Mask) -> "Directions":
        left, values, _ = np.linalg.svd(fitted[:, fold.train], full_matrices=False)
        left *= (values > 1e-10 * values[:, :1])[:, None, :]
        return cls(np.ascontiguousarray(fold.embed(left).swapaxes(1, 2)), threshold, strong)

    def screen(self, Y: Floats, strong: Mask) -> tuple[Floats, Mask]:
        """T for a block, with zeros for the responses that are screened out, and who is left."""
        count, rank, n = self.U.shape
        T = (self.U.reshape(-1, n) @ Y).reshape(count, rank, -1)
        energy = np.einsum("crj,crj->cj", T, T)
        kept = (strong | (energy >= self.threshold)) & (energy > 0)
        T *= kept[:, None, :]
        return T, kept

    def shortcut(self) -> Floats:
        """A few directions Q such that ‖U1ᵀ y‖ ≤ ‖Qᵀ y‖ + ``_SHORTCUT_ERROR`` ‖y‖ for every U1."""
        stack = self.U.reshape(-1, self.U.shape[2])
        mixtures, values = gram_basis(stack @ stack.T)
        kept = values > _SHORTCUT_ERROR
        return (mixtures[:, kept] / values[kept]).T @ stack


def shortcut_slack(squares: Floats, stored_squares: Floats, n: int) -> Floats:
    """How far ‖U1ᵀ y‖ may exceed ‖Qᵀ y‖ when that is found in float32 from y as stored."""
    rounding = 2 * n * float(np.finfo(np.float32).eps)
    return _SHORTCUT_ERROR * np.sqrt(squares) + rounding * np.sqrt(stored_squares)


def whitening(S: Floats) -> Floats:
    """For each penalty, R with V1 = Tᵀ R. Columns beyond the rank of T are zero."""
    values, vectors = np.linalg.eigh(S)
    values = nonzero(values)
    scale = np.divide(1.0, np.sqrt(values), out=np.zeros_like(values), where=values > 0)
    return vectors * scale[:, None, :]


def carry_over(old: Floats, new: Floats) -> Floats:
    """For each penalty, the rotation that best takes old targets to new, to warm-start B."""
    left, _, right = np.linalg.svd(old.swapaxes(1, 2) @ new)
    return left @ right
