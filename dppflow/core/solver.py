"""Row-wise penalised least squares: ½ ‖Y − X B‖² + ½ ridge ‖B‖² + Σ_j ρ(‖row j of B‖; λ).

ρ is the group lasso, or MCP (γ = 3) or SCAD (γ = 3.7) with their bends scaled to each column's
norm. Columns that are equal up to sign are one predictor to ρ, and share its row evenly.
"""

import math
from dataclasses import dataclass

import numpy as np

from dppflow.core.arrays import Floats, Indices
from dppflow.core.descent import BLOCK, LASSO, Goal, descend, distance
from dppflow.core.design import Design, Solution

__all__ = ["KINDS", "Design", "Penalty", "Solution", "solve"]

KINDS = ("lasso", "mcp", "scad")
_ROUNDING = 1e-14
_NEARLY = 0.9  # a row whose pull is this share of λ may join the working set
_LARGE = 2**19  # values in X from which a shortlist is checked before all of it


@dataclass(frozen=True)
class Penalty:
    lam: float
    ridge: float = 0.0
    kind: str = "lasso"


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
    gap, nor has least squares: those stop once no ‖gradient_j‖ exceeds ``tol`` ‖x_j‖ ‖Y‖ / 10.
    ``max_iter`` bounds the passes over the working set.
    """
    kind = KINDS.index(penalty.kind)
    search = _Search(design, Y, penalty, start, max_iter)
    converged = math.isfinite(search.total)
    if converged and search.total > 0:
        if kind != LASSO and start is None:
            search.run(LASSO, tol)
        converged = search.run(kind, tol)
    else:
        search.keep(search.rows, np.zeros_like(search.values))
    return design.share(search.rows, search.values, converged)


class _Search:
    """One solve: the non-zero rows so far, and the passes that are left."""

    def __init__(
        self, design: Design, Y: Floats, penalty: Penalty, start: Solution | None, passes: int
    ) -> None:
        self.design, self.columns, self.passes = design, design.X.T, int(passes)
        self.lam, self.ridge = float(penalty.lam), float(penalty.ridge)
        self.targets = np.ascontiguousarray(Y.T, dtype=np.float64)
        self.total = float(np.vdot(self.targets, self.targets))
        self.rows, self.values = np.empty(0, dtype=np.intp), np.empty((0, Y.shape[1]))
        if start is not None:
            self.rows, self.values = design.merge(start)

    def keep(self, rows: Indices, B: Floats) -> None:
        kept = B.any(axis=1).nonzero()[0]
        kept = kept[rows[kept].argsort()]
        self.rows, self.values = rows[kept], B[kept]

    def bounds(self, kind: int, tol: float) -> tuple[float, float, float]:
        """The goal's bounds. The gap that a ridge term allows is quadratic in B's error, where the
        other is linear, so it must shrink faster than ``tol`` to give as many digits."""
        tol = max(tol, _ROUNDING)
        gradient = _ROUNDING if kind == LASSO and self.lam > 0 else max(tol / 10, _ROUNDING)
        gap = 0.5 * tol * self.total
        return gap, gap * min(1.0, math.sqrt(1e4 * tol)), gradient * math.sqrt(self.total)

    def run(self, kind: int, tol: float) -> bool:
        """Alternate between checking the predictors and solving for those that matter."""
        design, lam = self.design, self.lam
        bounds = self.bounds(kind, tol)
        shortlist = None
        while True:
            R = self.targets - self.values.T @ self.columns[self.rows]
            goal = (0.5 * float(np.vdot(R, R)), *bounds)
            C = design.products(R, shortlist)
            pulls = np.vecdot(C, C)
            if shortlist is None:
                active = self.rows
                if len(design.distinct) < len(pulls):
                    pulls[design.copies == 0] = 0.0
            else:
                active = shortlist.searchsorted(self.rows)
            pulls[active] = np.inf
            places = (pulls > (_NEARLY * lam) ** 2).nonzero()[0]
            rows = places if shortlist is None else shortlist[places]
            C, squares = C[places], design.squares[rows]
            B = np.zeros(C.shape)
            B[places.searchsorted(active)] = self.values
            ridges = self.ridge / design.copies[rows]
            far = distance(C, B, squares, ridges, lam, kind, goal)
            if far <= 1 or self.passes <= 0 or not math.isfinite(far):
                if shortlist is None:
                    return far <= 1
                shortlist = None
                continue

            # Largest first: an order that the data decide, and not the order of the columns.
            reach = C + squares[:, None] * B
            order = (-np.vecdot(reach, reach)).argsort()
            room = len(active) + max(2 * BLOCK, int(len(active) * 0.5))
            enough = max(0.5, 0.003 * far)
            if len(order) > room:
                ranked = (-pulls[places]).argsort()
                if pulls[places[ranked[room]]] > lam**2:
                    enough = max(0.5, 0.1 * far)
                order = order[np.isin(order, ranked[:room], kind="table")]
            if shortlist is None and design.X.size > _LARGE:
                size = 3 * room + len(pulls) // 20
                if 2 * size < len(pulls):
                    shortlist = np.sort((-pulls).argpartition(size)[:size])
                    shortlist = shortlist[design.copies[shortlist] > 0]
            rows, B = rows[order], B[order]
            self.improve(rows, B, C[order], R, ridges[order], kind, goal, enough)
            self.keep(rows, B)

    def improve(
        self,
        rows: Indices,
        B: Floats,
        C: Floats,
        R: Floats,
        ridges: Floats,
        kind: int,
        goal: Goal,
        enough: float,
    ) -> None:
        """Solve for the working set, changing B in place."""
        count, n = len(rows), R.shape[1]
        gram = count <= n
        basis = self.design.gram(rows) if gram else self.columns[rows]
        state = C.T.copy() if gram else R
        squares = self.design.squares[rows]
        k = descend(
            basis, gram, state, B, squares, ridges, self.lam, kind, goal, enough, self.passes
        )
        self.passes -= k
