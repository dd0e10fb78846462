"""The row-wise group lasso with X = G⁻¹: ½ ‖Y − X B − D Θ‖² + λ Σ_t ‖row t of B‖, Θ free."""

import numpy as np

from dppflow.calcium.dynamics import convolve, correlate
from dppflow.core.arrays import Floats

_CHECK_EVERY = 10
_MEDIAN_SIZE = 0.6745  # of a standard normal variable


def without(covariates: Floats, values: Floats) -> Floats:
    """What is left of the columns of ``values`` after regression on orthonormal covariates."""
    return values - covariates @ (covariates.T @ values)


def robust_sd(values: Floats) -> Floats:
    """The deviation, along the last axis, of normal values around 0 with some outliers."""
    return np.median(np.abs(values), axis=-1) / _MEDIAN_SIZE


def regress_on_spikes(
    Y: Floats, gamma: float, lam: float, covariates: Floats, *, tol: float, max_iter: int
) -> tuple[Floats, bool]:
    """Return B, and whether the duality gap came down to ``tol`` times ½ ‖Y‖².

    Accelerated proximal gradient with restarts. A step is two runs of the filter, and the
    condition number, ((1 + γ) / (1 − γ))², does not grow with the length of the movie.
    """
    Y = np.ascontiguousarray(without(covariates, Y))
    step = (1 - gamma) ** 2
    allowed_gap = tol * np.vdot(Y, Y) / 2
    B = ahead = np.zeros_like(Y)
    run = 0
    for iteration in range(max_iter):
        if iteration % _CHECK_EVERY == 0 and _gap(Y, B, gamma, lam, covariates) <= allowed_gap:
            return B, True
        moved = ahead + step * correlate(Y - without(covariates, convolve(ahead, gamma)), gamma)
        norms = np.maximum(_row_norms(moved), step * lam)
        moved *= (1 - step * lam / norms)[:, None]
        change = moved - B
        run = 0 if np.vdot(ahead - moved, change) > 0 else run + 1
        B, ahead = moved, moved + run / (run + 3) * change
    return B, bool(_gap(Y, B, gamma, lam, covariates) <= allowed_gap)


def _row_norms(matrix: Floats) -> Floats:
    return np.sqrt(np.einsum("ij,ij->i", matrix, matrix))


def _gap(Y: Floats, B: Floats, gamma: float, lam: float, covariates: Floats) -> float:
    residual = Y - without(covariates, convolve(B, gamma))
    dual = residual * (lam / max(_row_norms(correlate(residual, gamma)).max(), lam))
    primal = np.vdot(residual, residual) / 2 + lam * _row_norms(B).sum()
    return float(primal - np.vdot(dual, Y - dual / 2))
