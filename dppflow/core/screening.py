"""The paper's thresholds and penalties. Throughout, ℓ = log max(p, m)."""

from math import log, sqrt

ALPHA = 2 * sqrt(3)
BETA = 1.0


def norm_threshold(sigma: float, n: int, p: int, m: int, alpha: float = ALPHA) -> float:
    """Step 1 keeps a response whose squared norm reaches σ² (n + α √(n ℓ))."""
    tie = 1 - 1e-12  # with one predictor and one response, the two sides are equal
    return tie * sigma**2 * (n + alpha * sqrt(n * log(max(p, m))))


def projection_threshold(sigma: float, rank: int, p: int, m: int, beta: float = BETA) -> float:
    """Step 3 adds a response whose squared projection reaches β σ² (r + 2 √(3 r ℓ) + 6 ℓ)."""
    ell = log(max(p, m))
    return beta * sigma**2 * (rank + 2 * sqrt(3 * rank * ell) + 6 * ell)


def rank_threshold(sigma: float, n: int, p: int, m: int) -> float:
    """Algorithm 2 counts the singular values of P Y that reach σ (√(2m) + √(2 min(n, p)))."""
    return sigma * (sqrt(2 * m) + sqrt(2 * min(n, p)))


def universal_penalty(sigma: float, n: int, p: int, rank: int) -> float:
    """λ = σ √(2 n log p) √r / 2, for columns of X of norm √n. The docs explain this scale."""
    return sigma * sqrt(2 * n * log(p)) * sqrt(rank) / 2


def theorem_penalty(sigma: float, largest_norm: float, p: int, m: int, rank: int) -> float:
    """λ = 4 σ max ‖X_j‖ (√r + √(4 ℓ)), which the paper's upper bound assumes."""
    return 4 * sigma * largest_norm * (sqrt(rank) + sqrt(4 * log(max(p, m))))
