"""The loss that the paper's theorems bound, and their rates. Throughout, ℓ = log max(p, m)."""

import math
from numbers import Real
from typing import Any

import numpy as np

from dppflow.core.arrays import Floats
from dppflow.errors import DataError

__all__ = ["lower_rate", "schatten_loss", "upper_rate"]


def schatten_loss(estimate: Any, truth: Any, q: float = 2) -> float:
    """The squared Schatten-q norm of Â − A: (Σ singular value^q)^(2/q).

    It is computed from the factors, and no p × m matrix is built.

    Parameters
    ----------
    estimate, truth
        Each a fitted model, a result of ``simulate``, or a pair ``(B, V)`` meaning ``B @ V.T``.
    q : float
        From 1 (the nuclear norm) to 2 (the Frobenius norm).
    """
    _check_q(q)
    (B1, V1), (B2, V2) = _factors(estimate, "estimate"), _factors(truth, "truth")
    if (len(B1), len(V1)) != (len(B2), len(V2)):
        raise DataError(
            f"The estimate is {len(B1):,} × {len(V1):,} and the truth is {len(B2):,} × "
            f"{len(V2):,}. Give both for the same predictors and responses."
        )
    left, right = (
        np.asarray(np.linalg.qr(np.hstack(pair), mode="r")) for pair in ((B1, -B2), (V1, V2))
    )
    values = np.linalg.svd(left @ right.T, compute_uv=False)
    return float(np.sum(values**q) ** (2 / q))


def upper_rate(
    *, p: int, m: int, s: int, k: int, rank: int, sigma: float = 1.0, q: float = 2
) -> float:
    """σ² r^(2/q − 1) (k + s)(r + ℓ), which bounds DPP's loss up to a constant.

    A is p × m, of rank r, with s non-zero rows and k non-zero columns. The rate is for columns
    of X of norm about 1: where their norm is √n, as in ``simulate``, give σ / √n as ``sigma``.
    """
    _check_design(p, m, s, k, rank, sigma, q)
    return sigma**2 * rank ** (2 / q - 1) * (k + s) * (rank + math.log(max(p, m)))


def lower_rate(
    *,
    p: int,
    m: int,
    s: int,
    k: int,
    rank: int,
    sigma: float = 1.0,
    q: float = 2,
    d: float = math.inf,
) -> float:
    """The loss that no estimator can be sure to beat, up to a constant.

    r^(2/q − 1) min{d², σ² (r (s + k) + s log(e p / s) + k log(e m / k))}, where ``d`` is a floor
    on A's non-zero singular values. The other arguments are those of ``upper_rate``.
    """
    _check_design(p, m, s, k, rank, sigma, q)
    if not (isinstance(d, Real) and d > 0):
        raise DataError(f"d is a floor on singular values and must be above 0, not {d!r}.")
    supports = s * math.log(math.e * p / s) + k * math.log(math.e * m / k)
    return rank ** (2 / q - 1) * min(d**2, sigma**2 * (rank * (s + k) + supports))


def _factors(source: Any, name: str) -> tuple[Floats, Floats]:
    if hasattr(type(source), "predictor_weights_"):
        source = source.predictor_weights_, source.response_loadings_
    elif hasattr(source, "B") and hasattr(source, "V"):
        source = source.B, source.V
    if not (isinstance(source, tuple | list) and len(source) == 2):
        raise DataError(
            f"The {name} must be a fitted model, a simulation or a pair (B, V), not "
            f"{type(source).__name__}. Give a matrix A as (A, identity)."
        )
    B, V = (np.asarray(factor, dtype=np.float64) for factor in source)
    if B.ndim != 2 or V.ndim != 2 or B.shape[1] != V.shape[1]:
        raise DataError(
            f"The {name}'s factors have the shapes {B.shape} and {V.shape}. They must be "
            "p × rank and m × rank."
        )
    if not (np.isfinite(B).all() and np.isfinite(V).all()):
        raise DataError(f"The {name}'s factors have values that are not finite.")
    return B, V


def _check_q(q: Any) -> None:
    if not (isinstance(q, Real) and 1 <= float(q) <= 2):
        raise DataError(f"q must be a number from 1 to 2, not {q!r}.")


def _check_design(p: int, m: int, s: int, k: int, rank: int, sigma: float, q: float) -> None:
    _check_q(q)
    if not (1 <= rank <= s <= p and rank <= k <= m):
        raise DataError(
            "The rates need 1 ≤ rank ≤ s ≤ p and rank ≤ k ≤ m, and were given "
            f"rank = {rank}, s = {s}, p = {p}, k = {k} and m = {m}."
        )
    if not 0 < sigma < math.inf:
        raise DataError(f"sigma is the noise's deviation and must be above 0, not {sigma!r}.")
