"""Row-wise penalised least squares: ½ ‖Y − X B‖² + ½ ridge ‖B‖² + Σ_j ρ(‖row j of B‖; λ)."""

from dataclasses import dataclass

import numpy as np

from dppflow.core.arrays import Floats, Indices
from dppflow.core.descent import sweep

KINDS = ("lasso", "mcp", "scad")


@dataclass(frozen=True)
class Penalty:
    lam: float
    ridge: float = 0.0
    kind: str = "lasso"


@dataclass(frozen=True)
class Solution:
    """The non-zero rows of B: their sorted positions, and their values."""

    rows: Indices
    values: Floats
    converged: bool = True


class Design:
    """X, with what repeated solves can share."""

    def __init__(self, X: Floats) -> None:
        self.X = np.asfortranarray(X, dtype=np.float64)
        self.squares = np.einsum("ij,ij->j", self.X, self.X)

    def largest_penalty(self, Y: Floats) -> float:
        """The smallest λ at which B = 0."""
        return float(np.linalg.norm(self.X.T @ Y, axis=1).max(initial=0.0))

    def times(self, solution: Solution) -> Floats:
        """X B."""
        return self.X[:, solution.rows] @ solution.values


def solve(
    design: Design,
    Y: Floats,
    penalty: Penalty,
    *,
    tol: float,
    max_iter: int,
    start: Solution | None = None,
) -> Solution:
    """Minimise the objective until the duality gap is at most ``tol`` times ½ ‖Y‖²."""
    X, lam, ridge = design.X, float(penalty.lam), float(penalty.ridge)
    B = np.zeros((X.shape[1], Y.shape[1]))
    if start is not None:
        B[start.rows] = start.values
    target = max(tol, 1e-14) * 0.5 * np.sum(Y**2)
    epochs, converged = 0, False
    for kind in sorted({0, KINDS.index(penalty.kind)}):
        moved = np.inf
        while True:
            R = Y - X @ B
            sizes = np.linalg.norm(B, axis=1)
            gradient = X.T @ R - ridge * B
            pulls = np.linalg.norm(gradient, axis=1)
            if kind == 0 and lam > 0:
                scale = lam / max(lam, pulls.max(initial=0.0))
                loss = 0.5 * (np.sum(R**2) + ridge * np.sum(B**2))
                gap = (1 - scale) ** 2 * loss + lam * sizes.sum() - scale * np.sum(gradient * B)
                converged = bool(gap <= target)
            else:
                converged = bool(moved <= tol * target and not (pulls[sizes == 0] > lam).any())
            if converged or epochs >= max_iter:
                break
            order = np.argsort(-np.where(sizes > 0, np.inf, pulls))
            rows = np.sort(order[: 20 + 2 * np.count_nonzero(sizes)])
            columns, values, residual = X.T[rows], B[rows], R.T.copy()
            for _ in range(min(20, max_iter - epochs)):
                moved = sweep(columns, design.squares[rows], residual, values, lam, ridge, kind)
                epochs += 1
            B[rows] = values
    rows = np.flatnonzero(B.any(axis=1))
    return Solution(rows, B[rows], converged)
