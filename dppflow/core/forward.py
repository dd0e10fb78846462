"""Short models: forward selection for reduced-rank ridge regression.

With X's columns scaled to norm 1, each step adds the predictor that most lowers the least value of
‖T − X_S B‖² + ridge ‖B‖². A small ridge gives the classical forward selection, and a large one
ranks predictors by their own correlations, so that correlated ones enter together.

Let L Lᵀ = X_Sᵀ X_S + ridge I, and Z = L⁻¹ X_Sᵀ Y. The fit of rank r is L⁻ᵀ Z C Cᵀ, with C the r
leading right singular vectors of Z. The first s rows of L and Z are those of the first s
predictors, so one path holds the fit of every size.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from dppflow.core import spectrum
from dppflow.core.arrays import Floats, Indices
from dppflow.core.reduction import Prediction, Reduced, predict
from dppflow.core.regression import FoldDesign
from dppflow.core.solver.solve import Solution
from dppflow.core.truncation import at_ranks, cumulative_gains

_TIED = 1e-9  # relative; gains and correlations this close differ only by rounding


@dataclass(frozen=True)
class ShortFit:
    """The estimate is X B (W C)ᵀ, with B the ``solution`` and C that of the prediction."""

    solution: Solution
    prediction: Prediction


@dataclass(frozen=True)
class _Path:
    rows: Indices  # in the order of entry
    lower: Floats  # L
    Z: Floats
    C: Floats  # the predictors were chosen for T = Y C

    def weights(self, size: int, C: Floats) -> Floats:
        return solve_triangular(self.lower[:size, :size], self.Z[:size] @ C, trans="T", lower=True)


class _Selector:
    """Paths on one design, which share the correlations of the predictors that enter them."""

    def __init__(self, design: FoldDesign, reduced: Reduced) -> None:
        self._X, squares = design.train.X, design.train.squares
        self.scale = 1 / np.sqrt(np.where(squares > 0, squares, np.inf))
        self._products = self._X.T @ reduced.scores[design.rows] * self.scale[:, None]
        self._correlations: dict[int, Floats] = {}

    def path(self, rank: int, ridge: float, size: int) -> _Path:
        """Select for Y's leading directions; and again for those that this selection explains."""
        width = self._products.shape[1]
        first = self._select(np.eye(width, min(rank, width)), ridge, size)
        if rank >= width or len(first.rows) <= rank:
            return first
        return self._select(spectrum.leading(first.Z, rank), ridge, size)

    def _select(self, C: Floats, ridge: float, size: int) -> _Path:
        gradients = C.T @ self._products.T
        free = self.scale > 0
        left = np.full(len(free), 1.0 + ridge)  # of each column's square, beyond those selected
        steps, rows = np.empty((min(size, len(free)), len(free))), []
        floor = _TIED**2 * float(np.square(gradients).sum(axis=0).max(initial=0.0))
        for count, step in enumerate(steps):
            gains = np.einsum("ij,ij->j", gradients, gradients) * free / np.maximum(left, ridge)
            if gains.max() <= floor:
                break
            row = int(np.argmax(gains >= (1 - _TIED) * gains.max()))
            correlations, root = self._correlated(row), np.sqrt(max(left[row], ridge))
            step[:] = (correlations - steps[:count, row] @ steps[:count]) / root
            step[row] = root
            gradients -= np.outer(gradients[:, row] / root, step)
            left -= np.square(step)
            free &= np.abs(correlations) < 1 - _TIED  # a duplicate would waste a place
            rows.append(row)
        lower = np.tril(steps[: len(rows), rows].T)
        Z = solve_triangular(lower, self._products[rows], lower=True)
        return _Path(np.array(rows, dtype=np.intp), lower, Z, C)

    def _correlated(self, row: int) -> Floats:
        if row not in self._correlations:
            if len(self._correlations) >= len(self._X):  # never more memory than X has
                self._correlations.popitem()
            self._correlations[row] = self._X[:, row] @ self._X * (self.scale * self.scale[row])
        return self._correlations[row]


def score_paths(
    design: FoldDesign,
    reduced: Reduced,
    rank: int,
    ridges: Sequence[float],
    sizes: Indices,
    ranks: Indices,
) -> Floats:
    """Held-out gains, ridges × sizes × ranks, of predictors that are selected at ``rank``."""
    selector, gains = _Selector(design, reduced), np.zeros((len(ridges), len(sizes), len(ranks)))
    for ridge, by_size in zip(ridges, gains, strict=True):
        path = selector.path(rank, ridge, int(sizes.max()))
        if not len(path.rows):
            continue
        held_out = design.test[path.rows] * selector.scale[path.rows, None]
        Q = solve_triangular(path.lower, held_out, lower=True)
        root, products = np.asarray(np.linalg.qr(Q.T, mode="r")), Q @ reduced.cross
        for size, by_rank in zip(sizes, by_size, strict=True):
            C = spectrum.leading(path.Z[:size], int(ranks.max()))
            weights = path.Z[:size] @ C
            matched = np.sum(weights * (products[:size] @ C), axis=0)
            F = root[:size, :size] @ weights  # has the Gram matrix of the held-out scores
            by_rank[:] = at_ranks(cumulative_gains(F, matched, C.T @ reduced.metric @ C), ranks)
    return gains


def fit_short(
    design: FoldDesign, reduced: Reduced, rank: int, ridge: float, limit: int, size: int, kept: int
) -> ShortFit:
    """The first ``size`` of a path of ``limit`` predictors, with ``kept`` components."""
    selector = _Selector(design, reduced)
    path = selector.path(rank, ridge, limit)
    rows, C = path.rows[:size], spectrum.leading(path.Z[:size], kept)
    order = np.argsort(rows)
    solution = Solution(rows[order], (path.weights(size, C) * selector.scale[rows, None])[order])
    return ShortFit(solution, predict(design, reduced, solution, C))


def short_residuals(
    design: FoldDesign, reduced: Reduced, rank: int, ridge: float, limit: int, sizes: Indices
) -> list[Floats]:
    """Residuals before the predictors at these places of a path enter it.

    They are scaled so that a predictor of typical norm with ‖xᵀ R‖ > 1 would have entered instead.
    """
    selector, found = _Selector(design, reduced), []
    path = selector.path(rank, ridge, limit)
    for count in sizes[sizes <= len(path.rows)] - 1:
        rows = path.rows[:count]
        before = Solution(rows, path.weights(count, path.C) * selector.scale[rows, None])
        gain = np.square(path.Z[count] @ path.C).sum()
        bar = np.sqrt(gain * (1 + ridge) * design.train.squares.mean())
        found.append((reduced.scores @ path.C - design.times(before)) / bar)
    return found
