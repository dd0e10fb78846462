"""A few rows that stand for many: least squares sees [Z X Y] only through its Gram matrix."""

import numpy as np
from scipy.linalg import solve_triangular

from dppflow.core.arrays import Floats
from dppflow.core.folds import without_cancelled
from dppflow.core.spectrum import square_root


def compressed_rows(gram: Floats, q: int, p: int, *, held_out: bool = False) -> Floats:
    """Rows with this Gram matrix, of which only the first q hold Z and the next p hold X.

    Held-out rows need only give the errors of predictions from Z and X. So what those leave of Y
    is cut to one row, which keeps each response's sum of squares.
    """
    width, squares = len(gram), np.diag(gram).copy()
    parts = []
    for count in (q, p):
        rows, gram = _eliminate(gram, count)
        parts.append(rows)
        lost = without_cancelled(np.diag(gram), squares[width - len(gram) :]) == 0
        gram[lost] = gram[:, lost] = 0.0
    parts.append(np.sqrt(np.diag(gram))[None] if held_out else square_root(gram)[0])
    return np.vstack([np.pad(rows, ((0, 0), (width - rows.shape[1], 0))) for rows in parts])


def _eliminate(gram: Floats, count: int) -> tuple[Floats, Floats]:
    """Rows that span the first columns, and the Gram matrix of what they leave of the others."""
    if not gram[:count, :count].any():
        return np.zeros((0, len(gram))), gram[count:, count:].copy()
    root, pivots = square_root(gram[:count, :count])
    rest = solve_triangular(root[:, pivots], gram[pivots, count:], trans="T")
    return np.hstack([root, rest]), gram[count:, count:] - rest.T @ rest
