"""EEA's rank-one regression: ½ ‖Y − X u v'‖² + λ (Σ |u_i| / a_i) (Σ |v_j| / c_j), λ by BIC.

The allowances a and c are the inverses of the adaptive weights.
"""

import numpy as np

from dppflow.baselines.lasso import lasso
from dppflow.core.arrays import Floats, Indices
from dppflow.core.compiled import kernel
from dppflow.core.vectors import add_multiple, dot
from dppflow.runners.serial import cuts

_PATH = np.geomspace(0.9, 1e-5, 100)  # as shares of the λ that empties the layer
_TOL = 1e-5
_MAX_ALTERNATIONS = 1000
_MAX_SWEEPS = 50


def fit_layer(
    X: Floats, Y: Floats, a: Floats, c: Floats, *, outside: float, cells: int
) -> tuple[Floats, Floats, bool]:
    """Return u, v of norm 1 (or zeros), and whether the chosen fit converged.

    ``outside`` is the sum of squares that no X u v' can explain, and ``cells`` the number of
    entries in the original Y. An entry with no allowance stays zero.
    """
    rows, columns = np.flatnonzero(a), np.flatnonzero(c)
    total = outside + np.sum(Y**2)
    X, Y = np.ascontiguousarray(X.T[rows]), np.ascontiguousarray(Y.T[columns])
    u, v = np.zeros(len(a)), np.zeros(len(c))
    a, c = a[rows], c[columns]
    gradients = c * np.concatenate(
        [np.abs(Y[block] @ X.T * a).max(axis=1) for block in cuts(len(Y), len(X))]
    )
    if not gradients.any():
        return u, v, True

    squares = np.sum(X**2, axis=1)
    left, right, entered = np.zeros(len(X)), np.zeros(len(Y)), np.full(len(X), -1)
    lowest, converged = np.log(total), True
    for lam in gradients.max() * _PATH:
        if not right.any():
            right[np.argmax(gradients)] = 1
        gain, settled = alternate(X, Y, squares, a, c, lam, left, right, entered)
        free = np.count_nonzero(left) + np.count_nonzero(right) - 1
        bic = np.log(max(total - gain, 1e-14 * total)) + free * np.log(cells) / cells
        if gain > 0 and bic < lowest:
            u[rows], v[columns], lowest, converged = left, right, bic, settled
    return u, v, converged


@kernel
def alternate(
    X: Floats,
    Y: Floats,
    squares: Floats,
    a: Floats,
    c: Floats,
    lam: float,
    u: Floats,
    v: Floats,
    entered: Indices,
) -> tuple[float, bool]:
    """Improve u and v in place, by turns. X and Y are transposed, and v has norm 1.

    Returns the sum of squares explained, and whether u v' stopped changing.
    """
    residual, score = np.empty(X.shape[1]), np.empty(X.shape[1])
    penalties, old_u, old_v = np.empty(len(u)), np.empty(len(u)), np.empty(len(v))
    gain = 0.0
    _combine(u, X, score)
    for _ in range(_MAX_ALTERNATIONS):
        price = lam * _remember(v, old_v, c)
        _remember(u, old_u, a)
        for i in range(len(u)):
            penalties[i] = price / a[i]
        _combine(v, Y, residual)
        tol = _TOL**2 * dot(residual, residual)
        add_multiple(residual, -1.0, score)
        solved = lasso(X, squares, penalties, u, residual, entered, tol, _MAX_SWEEPS)

        _combine(u, X, score)
        size, price, gain = dot(score, score), lam * _remember(u, penalties, a), 0.0
        for j in range(len(v)):
            gradient = dot(Y[j], score)
            v[j] = (
                np.sign(gradient) * max(abs(gradient) - price / c[j], 0.0) / size if size else 0.0
            )
            gain += v[j] * (2 * gradient - v[j] * size)

        norm = np.sqrt(dot(v, v))
        _scale(u, norm)
        if norm == 0:
            return 0.0, True
        _scale(score, norm)
        _scale(v, 1 / norm)
        moved = dot(u, u) + dot(old_u, old_u) - 2 * dot(u, old_u) * dot(v, old_v)
        if solved and moved <= _TOL**2 * dot(u, u):
            return gain, True
    return gain, False


@kernel
def _combine(weights: Floats, vectors: Floats, total: Floats) -> None:
    total.fill(0.0)
    for i in range(len(weights)):
        if weights[i] != 0:
            add_multiple(total, weights[i], vectors[i])


@kernel
def _remember(vector: Floats, copy: Floats, allowances: Floats) -> float:
    """Copy a vector, and return its weighted absolute sum."""
    total = 0.0
    for i in range(len(vector)):
        copy[i] = vector[i]
        total += abs(vector[i]) / allowances[i]
    return total


@kernel
def _scale(vector: Floats, factor: float) -> None:
    for i in range(len(vector)):
        vector[i] *= factor
