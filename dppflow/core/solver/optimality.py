"""When a solve may stop, and which predictors it should work on if it may not."""

import math

from dppflow.core.arrays import Floats, Indices
from dppflow.core.compiled import kernel
from dppflow.core.solver.penalties import LASSO, slope

ROUNDING = 1e-14


@kernel
def assess(
    rows: Indices,
    C: Floats,
    B: Floats,
    squares: Floats,
    lam: float,
    kind: int,
    loss: float,
    null_loss: float,
    tol: float,
    priority: Floats,
) -> float:
    """How far B is from optimal on ``rows``, as a multiple of what ``tol`` allows.

    C holds x_jᵀ R for those rows, ``loss`` is ½ ‖R‖² and ``null_loss`` ½ ‖Y‖². Either bound will
    do: the duality gap at R scaled to be feasible, or the largest ‖gradient_j‖ / ‖x_j‖. Where a gap
    exists, the latter must be rounding.

    ``priority`` gets −‖x_j‖ ‖B_j‖, or 1 / ‖x_jᵀ R‖² for a row of zeros. So sorting it puts the
    non-zero rows first, largest first, and then the others by their gradient.
    """
    largest = lam * lam
    worst = slack = sizes = mass = 0.0
    for i in range(len(rows)):
        j = rows[i]
        size = norm2 = along = 0.0
        for k in range(B.shape[1]):
            size += B[j, k] * B[j, k]
            norm2 += C[i, k] * C[i, k]
            along += C[i, k] * B[j, k]
        if size == 0:
            priority[i] = 1 / norm2
            if norm2 <= lam * lam:
                continue
            error = math.sqrt(norm2) - lam
            error *= error
        else:
            size = math.sqrt(size)
            priority[i] = -size * math.sqrt(squares[j])
            slack, sizes, mass = slack + along, sizes + size, mass - priority[i]
            weight, error = slope(size, squares[j], lam, kind) / size, 0.0
            for k in range(B.shape[1]):
                gradient = C[i, k] - weight * B[j, k]
                error += gradient * gradient
        largest = norm2 if norm2 > largest else largest
        worst = error / squares[j] if error > worst * squares[j] else worst

    norm = math.sqrt(2 * null_loss)
    noise = ROUNDING * (norm + 0.1 * mass)
    if kind != LASSO or lam == 0:
        return math.sqrt(worst) / (0.1 * tol * norm + noise)
    # Terms that are quadratic in B's error must shrink faster than tol, to give as many digits.
    linear = tol * null_loss
    quadratic = linear * math.sqrt(1e4 * tol) if tol < 1e-4 else linear
    scale = lam / math.sqrt(largest)
    gap = (1 - scale) * (1 - scale) * loss / quadratic + (lam * sizes - scale * slack) / linear
    least = math.sqrt(worst) / noise
    return gap if gap < least else least
