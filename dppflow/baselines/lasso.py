"""Coordinate descent for one response, with a penalty for each coefficient.

The rivals solve thousands of tiny lassos from compiled code, and TSVD's result depends on where
glmnet's stopping rule leaves them, so they cannot use the duality-gap solver of ``core``.
"""

import numpy as np

from dppflow.core.arrays import Floats, Indices
from dppflow.core.compiled import kernel
from dppflow.core.vectors import add_multiple, dot


@kernel
def lasso(
    columns: Floats,
    squares: Floats,
    penalties: Floats,
    coef: Floats,
    residual: Floats,
    entered: Indices,
    tol: float,
    max_sweeps: int,
) -> bool:
    """Minimise ½ ‖y − X coef‖² + Σ penalties · |coef|, updating ``coef`` and ``residual``.

    ``columns`` is X' and ``squares`` its rows' squared norms. ``entered`` lists the coefficients
    that have ever been non-zero, padded with -1; it is kept up to date, and most sweeps visit
    only these. Returns whether a whole sweep came about in which no step changed the fit by more
    than ``tol`` in squared norm.
    """
    count, seen = 0, np.zeros(len(coef), np.bool_)
    while count < len(coef) and entered[count] >= 0:
        seen[entered[count]] = True
        count += 1
    whole = count == 0
    for _ in range(max_sweeps):
        largest = 0.0
        for position in range(len(coef) if whole else count):
            j = position if whole else entered[position]
            if squares[j] == 0:
                continue
            gradient = dot(columns[j], residual) + squares[j] * coef[j]
            value = np.sign(gradient) * max(abs(gradient) - penalties[j], 0.0) / squares[j]
            step = value - coef[j]
            if step != 0:
                add_multiple(residual, -step, columns[j])
                coef[j] = value
                largest = max(largest, squares[j] * step * step)
                if not seen[j]:
                    seen[j], entered[count] = True, j
                    count += 1
        if whole and largest <= tol:
            return True
        whole = largest <= tol
    return False


def lasso_path(columns: Floats, y: Floats, penalties: Floats) -> Floats:
    """The coefficients at each of a decreasing series of penalties, to glmnet's accuracy."""
    squares = np.sum(columns**2, axis=1)
    coef, residual, entered = np.zeros(len(columns)), y.copy(), np.full(len(columns), -1)
    tol = 1e-7 * float(y @ y)
    path = np.empty((len(penalties), len(coef)))
    for row, lam in zip(path, penalties, strict=True):
        lasso(columns, squares, np.full(len(coef), lam), coef, residual, entered, tol, 100_000)
        row[:] = coef
    return path
