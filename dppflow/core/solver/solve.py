"""Row-wise penalised least squares: ½ ‖Y − X B‖² + Σ_j ρ(‖row j of B‖; λ).

Columns that are equal up to sign are one predictor to ρ, and share its row evenly.
"""

import math

import numpy as np

from dppflow.core.arrays import Floats, Indices
from dppflow.core.solver.descent import descend
from dppflow.core.solver.design import Design, Solution
from dppflow.core.solver.newton import newton
from dppflow.core.solver.optimality import ROUNDING, assess
from dppflow.core.solver.penalties import KINDS, LASSO, Penalty, slope

__all__ = ["KINDS", "Design", "Penalty", "Solution", "solve"]

_NEARLY = 0.95  # a row whose gradient is this share of λ may join the working set
_LARGE = 2**19  # values in X from which a shortlist is checked before all of it
_NEWTON_ROWS = 2000  # at most, as a Newton step holds several square matrices


def solve(
    design: Design,
    Y: Floats,
    penalty: Penalty,
    *,
    tol: float,
    max_iter: int,
    start: Solution | None = None,
) -> Solution:
    """Minimise the objective until the duality gap is at most ``tol`` times ½ ‖Y‖².

    MCP and SCAD go on from ``start``, or else from the lasso, to a stationary point. They have no
    gap, nor has λ = 0: those stop once no ‖gradient_j‖ exceeds ``tol`` ‖x_j‖ ‖Y‖ / 10.
    ``max_iter`` bounds the sweeps over the working set.
    """
    kind = KINDS.index(penalty.kind)
    search = _Search(design, Y, penalty, max(float(tol), ROUNDING), int(max_iter))
    converged = design.finite and math.isfinite(search.null_loss)
    if converged and search.null_loss > 0:
        if start is not None:
            search.B, search.active = design.merge(start)
        elif kind != LASSO:
            search.run(LASSO)
        converged = search.run(kind)
    return design.share(search.B, search.active, converged)


class _Search:
    """One solve: B so far, its non-zero rows in order, and the sweeps that are left."""

    def __init__(self, design: Design, Y: Floats, penalty: Penalty, tol: float, sweeps: int):
        self.design, self.tol, self.sweeps = design, tol, sweeps
        self.lam = float(penalty.lam)
        self.targets = np.ascontiguousarray(Y.T, dtype=np.float64)
        self.null_loss = 0.5 * float(np.vdot(self.targets, self.targets))
        self.B, self.active = np.zeros((len(design.columns), Y.shape[1])), np.empty(0, np.intp)
        self.stalled = False

    def run(self, kind: int) -> bool:
        """Alternate between checking the predictors and solver for those that matter."""
        design, B, lam = self.design, self.B, self.lam
        terms = (design.column_squares, lam, kind)
        entry = 1 / (lam * lam) if lam * lam > 0 else math.inf  # the priority of a gradient of λ
        checked = every_row = np.arange(len(B))
        R = design.residual(self.targets, B, self.active)
        while math.isfinite(loss := 0.5 * float(np.vdot(R, R))):
            C = design.products(R) if checked is every_row else design.some_products(R, checked)
            priority = np.empty(len(checked))
            far = assess(checked, C, B, *terms, loss, self.null_loss, self.tol, priority)
            if not far > 1 or self.sweeps <= 0:
                if checked is every_row:
                    return far <= 1
                checked = every_row
                continue

            # The order of the working set comes from the data, not from the order of the columns.
            places = (priority < entry / _NEARLY**2).nonzero()[0]
            places = places[priority[places].argsort()]
            room = len(self.active) + max(32, len(self.active) // 2)
            crowded = len(places) > room and priority[places[room]] < entry
            places = places[:room]
            rows = checked[places]
            if checked is every_row and design.columns.size > _LARGE:
                size = 4 * room + len(B) // 20
                if 2 * size < len(B):
                    priority[places] = -math.inf
                    checked = np.sort(priority.argpartition(size)[:size])
            # While others wait to get in, a rough solve will do.
            reduction = max(0.5 / far, 0.05 if crowded else 1e-4 if design.small else 0.003)
            self.improve(rows, C.take(places, axis=0), R, kind, reduction)
            R = design.residual(self.targets, B, self.active)
        return False

    def improve(self, rows: Indices, C: Floats, R: Floats, kind: int, reduction: float) -> None:
        """Descend on a working set, after Newton steps if descent has taken as long as they do."""
        design, count, (width, n) = self.design, len(rows), R.shape
        B, squares = self.B.take(rows, axis=0), design.column_squares[rows]
        limit = patience = 100 + 5 * count**2 // (min(n, count) * width + 100)
        if self.stalled and count <= _NEWTON_ROWS:
            columns, sizes = design.columns[rows], np.linalg.norm(B, axis=1)
            slopes = [slope(*row, self.lam, kind) for row in zip(sizes, squares, strict=True)]
            old, B = B, newton(columns @ columns.T, C, B, np.array(slopes))
            R = R - (B - old).T @ columns
            C, limit = columns @ R.T, 10
        gram = count <= min(n, max(n // 2, 64 * width))
        B, sweeps = descend(
            design.gram(rows) if gram else design.columns.take(rows, axis=0),
            gram,
            C.T if gram else R,
            B,
            (squares, self.lam, kind),
            rounding=2 * ROUNDING * self.null_loss,
            reduction=reduction,
            limit=min(limit, self.sweeps),
        )
        self.sweeps, self.stalled = self.sweeps - sweeps, sweeps == patience
        self.B[rows], self.active = B, rows[np.vecdot(B, B) != 0]
        self.active.sort()
