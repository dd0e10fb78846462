"""Coordinate descent for one response, with a penalty for each coefficient.

The rivals solve thousands of tiny lassos from compiled code, and TSVD's result depends on where
glmnet's stopping rule leaves them, so they cannot use the duality-gap solver of ``core``.
"""

import numpy as np
from numba import njit

from dppflow.core.arrays import Floats, Indices


@njit(cache=True, nogil=True, fastmath={"reassoc", "contract"})
def dot(first: Floats, second: Floats) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@njit(cache=True, nogil=True, fastmath={"contract"})
def add_multiple(target: Floats, factor: float, vector: Floats) -> None:
    for i in range(len(target)):
        target[i] += factor * vector[i]


@njit(cache=True, nogil=True)
def lasso(
    columns: Floats,
    squares: Floats,
    penalties: Floats,
    coef: Floats,
    residual: Floats,
    tol: float,
    max_sweeps: int,
) -> bool:
    """Minimise ½ ‖y − X coef‖² + Σ penalties · |coef|, updating ``coef`` and ``residual``.

    ``columns`` is X' and ``squares`` its rows' squared norms. Returns whether a sweep over all
    of the coefficients came about in which no step changed the fit by ``tol`` in squared norm.
    """
    active: Indices = np.empty(len(coef), np.intp)
    count, whole = 0, True
    for _ in range(max_sweeps):
        largest = 0.0
        for position in range(len(coef) if whole else count):
            j = position if whole else active[position]
            if squares[j] == 0:
                continue
            pull = dot(columns[j], residual) + squares[j] * coef[j]
            value = np.sign(pull) * max(abs(pull) - penalties[j], 0.0) / squares[j]
            step = value - coef[j]
            if step != 0:
                add_multiple(residual, -step, columns[j])
                coef[j] = value
                largest = max(largest, squares[j] * step * step)
        if whole:
            if largest <= tol:
                return True
            count = 0
            for j in range(len(coef)):
                if coef[j] != 0:
                    active[count] = j
                    count += 1
        whole = largest <= tol
    return False


def lasso_path(columns: Floats, y: Floats, penalties: Floats) -> Floats:
    """The coefficients at each of a decreasing series of penalties, to glmnet's accuracy."""
    squares = np.sum(columns**2, axis=1)
    coef, residual = np.zeros(len(columns)), y.copy()
    path = np.empty((len(penalties), len(coef)))
    for row, lam in zip(path, penalties, strict=True):
        lasso(columns, squares, np.full(len(coef), lam), coef, residual, 1e-7 * (y @ y), 100_000)
        row[:] = coef
    return path
