"""Block coordinate descent over a working set of rows."""

import numpy as np
from numba import njit

from dppflow.core.arrays import Floats


@njit(cache=True, nogil=True, fastmath=True)
def row_size(pull: float, square: float, lam: float, ridge: float, kind: int) -> float:
    """The t ≥ 0 that minimises ½ (square + ridge) t² − pull t + ρ(t)."""
    curve = square + ridge
    if pull <= lam or square == 0:
        return 0.0
    if kind == 1:
        return min((pull - lam) / (curve - square / 3), pull / curve)
    if kind == 2:
        middle = (pull - 3.7 * lam / 2.7) / (curve - square / 2.7)
        return min(max((pull - lam) / curve, middle), pull / curve)
    return (pull - lam) / curve


@njit(cache=True, nogil=True, fastmath=True)
def sweep(
    columns: Floats, squares: Floats, R: Floats, B: Floats, lam: float, ridge: float, kind: int
) -> float:
    """Update each row of B once, and the transposed residual R with it."""
    width, n = R.shape
    pull = np.empty(width)
    moved = 0.0
    for j in range(len(columns)):
        total = 0.0
        for k in range(width):
            value = squares[j] * B[j, k]
            for i in range(n):
                value += columns[j, i] * R[k, i]
            pull[k] = value
            total += value * value
        total = np.sqrt(total)
        size = row_size(total, squares[j], lam, ridge, kind)
        for k in range(width):
            new = pull[k] * size / total if size > 0 else 0.0
            step = new - B[j, k]
            if step != 0:
                B[j, k] = new
                moved += squares[j] * step * step
                for i in range(n):
                    R[k, i] -= step * columns[j, i]
    return moved
