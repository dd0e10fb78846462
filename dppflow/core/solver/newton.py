"""Newton steps on the rows that matter, for predictors so collinear that descent crawls.

The penalty is curved only across each row's direction. Eliminating those coordinates leaves a
quadratic in the rows' sizes, which must not be negative: a step costs the same for any rank.
"""

import numpy as np

from dppflow.core.arrays import Floats

_STEPS = 8
_DAMPING = 1e-11  # on columns of unit norm; keeps a singular Gram matrix positive definite
_STIFFEST = 1e4  # curvature across a row that is all but zero


def newton(G: Floats, C: Floats, B: Floats, slopes: Floats) -> Floats:
    """Lower ½ ‖R‖² + Σ_j slopes_j ‖B_j‖, given G = Xᵀ X and C = Xᵀ R."""
    norms = np.sqrt(G.diagonal())[:, None]
    gradient, G = C / norms, G / (norms * norms.T)
    B, slopes = B * norms, slopes / norms[:, 0]
    for _ in range(_STEPS):
        try:
            step, growth = _step(G, gradient, B, slopes)
        except (np.linalg.LinAlgError, RuntimeError):  # descent carries on, and has the last word
            break
        move = _line_search(G, gradient, B, slopes, step, growth)
        B, gradient = B + move, gradient - G @ move
        if np.abs(move).max() <= 1e-7 * np.abs(B).max():
            break
    return B / norms


def _step(G: Floats, gradient: Floats, B: Floats, slopes: Floats) -> tuple[Floats, Floats]:
    """The step that minimises the quadratic model, and how much each row grows in that model."""
    from scipy.linalg import solve_triangular
    from scipy.optimize import nnls

    sizes = _sizes(B)
    U = np.where(sizes[:, None] > 0, B, gradient)
    U[~U.any(axis=1), 0] = 1.0
    U /= _sizes(U)[:, None]
    across = np.divide(
        slopes, np.maximum(sizes, slopes / _STIFFEST), out=np.zeros(len(B)), where=slopes > 0
    )
    M = np.linalg.inv(G + np.diag(across + _DAMPING))
    free = M @ (gradient - slopes[:, None] * U)
    stiffness = np.linalg.inv(M * (U @ U.T))
    linear = stiffness @ np.vecdot(free, U)
    L = np.linalg.cholesky((stiffness + stiffness.T) / 2 - np.diag(across * (1 - 1e-14)))
    growth = nnls(L.T, solve_triangular(L, linear, lower=True) + L.T @ sizes)[0] - sizes
    return free + M @ ((stiffness @ growth - linear)[:, None] * U), growth


def _line_search(
    G: Floats, gradient: Floats, B: Floats, slopes: Floats, step: Floats, growth: Floats
) -> Floats:
    """The first move that lowers the objective as the step is halved, or else no move.

    Each step is also tried with the sizes that the model meant, so that dropped rows are zero.
    """
    sizes = _sizes(B)

    def rise(move: Floats) -> float:
        both = _sizes(B + move) + sizes
        grown = np.vecdot(move, 2 * B + move) / np.where(both > 0, both, 1.0)
        return float(np.vdot(move, G @ move / 2 - gradient) + slopes @ grown)

    for share in 0.5 ** np.arange(20):
        ahead = B + share * step
        reached = _sizes(ahead)
        ahead *= ((sizes + share * growth) / np.where(reached > 0, reached, 1.0))[:, None]
        move = min(ahead - B, share * step, key=rise)
        if rise(move) < 0:
            return move
    return np.zeros_like(B)


def _sizes(B: Floats) -> Floats:
    return np.sqrt(np.vecdot(B, B))
