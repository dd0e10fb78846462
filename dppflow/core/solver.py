"""Row-wise penalised least squares: ½ ‖Y − X B‖² + ½ ridge ‖B‖² + Σ_j ρ(‖row j of B‖; λ)."""

from dataclasses import dataclass

import numpy as np

from dppflow.core.arrays import Floats, Indices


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
        self.X = np.asfortranarray(X)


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
    raise NotImplementedError
