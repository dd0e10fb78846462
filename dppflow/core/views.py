"""The default's fits, on responses that have been reduced to what one fold can see of them.

Any V that a fold can learn is a combination of its training rows of Y. So a few columns, Y W for
an orthonormal W, stand for any number of responses, and a whole search needs no pass over Y.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve

from dppflow.core import spectrum
from dppflow.core.arrays import Floats
from dppflow.core.folds import Fold
from dppflow.core.products import Product
from dppflow.core.regression import FoldDesign, Solving
from dppflow.core.solver.solve import Solution

WIDEST = 256  # columns of a view, which bounds the rank


@dataclass(frozen=True, order=True)
class Point:
    """λ is ``lam_ratio`` times the λ at which B = 0. The ridge term is ``ridge`` n times that."""

    rank: int
    ridge: float
    step: int

    @property
    def lam_ratio(self) -> float:
        return float(2 ** (-self.step / 2))


@dataclass(frozen=True)
class View:
    """Columns are ordered by how well X could explain them, so the first r give V0."""

    scores: Floats  # Y W on all rows, in the units of the fit
    back: Floats  # W = Yᵀ back; zero outside the training rows
    cross: Floats  # G back on the held-out rows, G being Y Yᵀ in the units of the error
    metric: Floats  # backᵀ G back
    spikes: int  # a first guess at the rank


@dataclass(frozen=True)
class ViewFit:
    """The estimate is X B (W C)ᵀ."""

    first: Solution
    solution: Solution
    C: Floats
    lam: float
    gain: float
    converged: bool


def make_view(
    fitted: Product, scored: Product, fold: Fold, design: FoldDesign | None, width: int
) -> View:
    """From the products of the same ``width`` responses in the units of the fit and the error."""
    if design is not None and len(fold.train) != fold.n_train and len(design.rows) > WIDEST:
        # Of compressed rows, X can explain only the few on which it is not zero.
        leading, values = spectrum.basis(fitted.values[design.rows])
        vectors = np.zeros((len(fold.train), len(values)))
        vectors[design.rows] = leading
        spikes = spectrum.count_spikes(values, len(design.rows), max(width, 1))
    else:
        vectors, values = fitted.basis(fold)
        spikes = spectrum.count_spikes(values, fold.n_free, max(width, 1))
    turn = np.eye(len(values), min(len(values), WIDEST))
    if design is not None and len(values):
        scores = vectors[fold.train.searchsorted(design.rows)] * values
        turn = np.linalg.eigh(_explained(design.train.X, scores))[1][:, ::-1][:, :WIDEST]
    back = fold.embed(vectors @ (turn / values[:, None]))
    cross = fold.adjust(scored.times(back))
    return View(fold.adjust(fitted.times(back)), back, cross[fold.test], back.T @ cross, spikes)


def _explained(X: Floats, Y: Floats) -> Floats:
    """Yᵀ H Y for the hat matrix H of a ridge regression that halves a typical direction."""
    wide = X.shape[1] > X.shape[0]
    gram = X @ X.T if wide else X.T @ X
    ridge = np.trace(gram) / len(gram) or 1.0
    gram[np.diag_indices_from(gram)] += ridge
    if wide:
        return Y.T @ (Y - ridge * solve(gram, Y, assume_a="pos"))
    cross = X.T @ Y
    return cross.T @ solve(gram, cross, assume_a="pos")


def largest_penalties(design: FoldDesign, view: View) -> Floats:
    """The λ at which B = 0, for each rank from 1."""
    slopes = design.train.X.T @ view.scores[design.rows]
    return np.sqrt(np.square(slopes).cumsum(axis=1).max(axis=0, initial=0.0))


def fit_view(
    design: FoldDesign,
    view: View,
    point: Point,
    solving: Solving,
    n_rounds: int,
    start: Solution | None,
) -> ViewFit:
    """Regress, project and regress again."""
    Y = view.scores[design.rows]
    rank = min(point.rank, Y.shape[1])
    C = np.eye(Y.shape[1], rank)
    if not rank:
        nothing = Solution(np.zeros(0, dtype=np.intp), np.zeros((0, 0)))
        return ViewFit(nothing, nothing, C, 0.0, 0.0, True)
    lam = point.lam_ratio * design.train.largest_penalty(Y[:, :rank])
    squares = design.train.squares  # each is n, if X is standardised
    ridge = point.ridge * point.lam_ratio * squares.sum() / max(np.count_nonzero(squares), 1)
    if start is not None:
        start = Solution(start.rows, start.values @ np.eye(start.values.shape[1], rank))
    first = solution = solving(design.train, Y[:, :rank], lam, start, ridge)
    converged = first.converged
    for _ in range(n_rounds if rank < Y.shape[1] and len(first.rows) else 0):
        U = spectrum.basis(design.train.times(solution))[0]
        previous, C = C, spectrum.leading(U.T @ Y, rank)
        start = Solution(solution.rows, solution.values @ (previous.T @ C))
        solution = solving(design.train, Y @ C, lam, start, ridge)
        converged &= solution.converged
        if np.linalg.norm(C - previous @ (previous.T @ C)) < 1e-7:
            break
    F = design.test[solution.rows].T @ solution.values
    gain = np.sum(F * (2 * view.cross @ C - F @ (C.T @ view.metric @ C)))
    return ViewFit(first, solution, C, lam, float(gain), converged)
