"""A few rows that stand for many: least squares sees [Z X Y] only through its Gram matrix."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import solve_triangular

from dppflow.core.arrays import BLOCK_CELLS, Floats
from dppflow.core.folds import without_cancelled
from dppflow.core.spectrum import square_root


def compressed_rows(gram: Floats, q: int, p: int, *, held_out: bool = False) -> list[Floats]:
    """Rows with this Gram matrix, which is overwritten: in steps, without their leading zeros.

    Only the first step holds the q columns of Z, and only the first two the p of X. Held-out rows
    need only give the errors of predictions from Z and X. So what those leave of Y is cut to one
    row, which keeps each response's sum of squares.
    """
    width, squares = len(gram), np.diag(gram).copy()
    steps = []
    for count in (q, p):
        steps.append(_eliminate(gram, count))
        gram = gram[count:, count:]
        lost = without_cancelled(np.diag(gram), squares[width - len(gram) :]) == 0
        gram[lost] = gram[:, lost] = 0.0
    return [*steps, np.sqrt(np.diag(gram))[None] if held_out else square_root(gram)[0]]


def side_by_side(steps: Sequence[Floats], q: int, p: int) -> list[Floats]:
    """Z, X and Y, from the steps of some ``compressed_rows``."""
    width, ends = steps[0].shape[1], np.cumsum([len(rows) for rows in steps])
    matrices = []
    for start, stop in ((0, q), (q, q + p), (q + p, width)):
        matrices.append(M := np.zeros((ends[-1], stop - start)))
        for rows, end in zip(steps, ends, strict=True):
            if (zeros := width - rows.shape[1]) <= start:
                M[end - len(rows) : end] = rows[:, start - zeros : stop - zeros]
    return matrices


def _eliminate(gram: Floats, count: int) -> Floats:
    """Rows that span the first columns. The others' Gram matrix becomes that of what they leave."""
    if not gram[:count, :count].any():
        return np.zeros((0, len(gram)))
    root, pivots = square_root(gram[:count, :count])
    rest = solve_triangular(root[:, pivots], gram[pivots, count:], trans="T")
    others, step = gram[count:, count:], max(BLOCK_CELLS // len(gram), 1)
    for start in range(0, len(others), step):
        others[start : start + step] -= rest[:, start : start + step].T @ rest
    return np.hstack([root, rest])
