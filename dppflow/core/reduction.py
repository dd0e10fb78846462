"""The default's regressions, on responses reduced to what one fold can learn of them.

Any V that a fold can learn is a combination of its training rows of Y. So a few columns, Y W for
an orthonormal W, stand for any number of responses, and a whole search needs no pass over Y.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from dppflow.core import spectrum
from dppflow.core.arrays import Floats
from dppflow.core.folds import Fold
from dppflow.core.products import Product
from dppflow.core.regression import FoldDesign, Solver
from dppflow.core.solver.solve import Solution
from dppflow.core.truncation import LoadingSums, truncated_gains


@dataclass(frozen=True)
class Reduced:
    """Columns are ordered by how well X could explain them, so the first r give V0."""

    scores: Floats  # Y W on all rows, in the units of the fit
    dual: Floats  # W = Yᵀ dual; zero outside the training rows
    cross: Floats  # G dual on the held-out rows, G being Y Yᵀ in the units of the error
    metric: Floats  # dualᵀ G dual
    spikes: int  # a first guess at the rank

    def outline(self) -> "Outline":
        return Outline(self.scores.shape[1], self.spikes)

    def leading(self, rank: int) -> Floats:
        """Y V0."""
        return self.scores[:, :rank].copy()

    def dual_of(self, C: Floats) -> Floats:
        """D such that Yᵀ D is W C."""
        return self.dual @ C


@dataclass(frozen=True)
class Outline:
    """What steers a search, of a ``Reduced``."""

    width: int
    spikes: int


@dataclass(frozen=True)
class Prediction:
    """``scores (W C)ᵀ`` for the held-out rows, and what it takes off their sum of squares."""

    scores: Floats
    C: Floats
    gain: float


@dataclass(frozen=True)
class LassoFit:
    """The estimate is X B (W C)ᵀ, with B the ``solution`` and C that of the prediction."""

    first: Solution
    solution: Solution
    prediction: Prediction
    lam: float
    converged: bool


def reduce_responses(
    fitted: Product, scored: Product, fold: Fold, components: Floats | None, width: int, m: int
) -> Reduced:
    """From the products of the same responses in the units of the fit and of the error.

    ``components`` are X's principal scores. W is then the leading right singular vectors of
    H^½ Y, for the hat matrix H of the ridge regression that halves a typical component. Without
    them it is those of Y. Spikes are counted only if the number of responses, m, is not 0.
    """
    if components is None:
        vectors, values = fitted.basis(fold)
        dual = fold.embed(vectors[:, :width] / values[:width])
    else:
        variances = _squares(components, fold)
        root = components[fold.train] / np.sqrt(
            variances + variances.sum() / max(len(variances), 1)
        )
        dual = fitted.dual_within(fold, root, width)
    cross = fold.adjust(scored.times(dual))
    scores = cross if scored is fitted else fold.adjust(fitted.times(dual))
    spikes = spectrum.count_spikes(fitted.singular_values(fold), fold.n_free, m) if m else 0
    return Reduced(scores, dual, cross[fold.test], dual.T @ cross, spikes)


def largest_penalties(design: FoldDesign, reduced: Reduced) -> Floats:
    """The λ at which B = 0, for each rank from 1."""
    squares = design.train.X.T @ reduced.scores[design.rows]
    return np.sqrt(np.square(squares, out=squares).cumsum(axis=1).max(axis=0, initial=0.0))


def fit_lasso(
    design: FoldDesign,
    reduced: Reduced,
    rank: int,
    lam_ratio: float,
    solver: Solver,
    n_rounds: int,
    start: Solution | None,
) -> LassoFit:
    """Regress, project and regress again, at ``lam_ratio`` times the λ at which B = 0."""
    Y = reduced.scores[design.rows]
    rank = min(rank, Y.shape[1])
    C = np.eye(Y.shape[1], rank)
    if not rank:
        nothing = Solution.empty(0)
        return LassoFit(nothing, nothing, predict(design, reduced, nothing, C), 0.0, True)
    lam = lam_ratio * design.train.largest_penalty(Y[:, :rank])
    if start is not None:
        start = Solution(start.rows, start.values @ np.eye(start.values.shape[1], rank))
    first = solution = solver(design.train, Y[:, :rank], lam, start)
    converged = first.converged
    for _ in range(n_rounds if rank < Y.shape[1] and len(first.rows) else 0):
        U = spectrum.basis(design.train.times(solution))[0]
        previous, C = C, spectrum.leading(U.T @ Y, rank)
        start = Solution(solution.rows, solution.values @ (previous.T @ C))
        solution = solver(design.train, Y @ C, lam, start)
        converged &= solution.converged
        if np.linalg.norm(C - previous @ (previous.T @ C)) < 1e-7:
            break
    return LassoFit(first, solution, predict(design, reduced, solution, C), lam, converged)


def predict(design: FoldDesign, reduced: Reduced, solution: Solution, C: Floats) -> Prediction:
    F = design.test[solution.rows].T @ solution.values
    gain = np.sum(F * (2 * reduced.cross @ C - F @ (C.T @ reduced.metric @ C)))
    return Prediction(F, C, float(gain))


def lasso_residuals(
    design: FoldDesign, reduced: Reduced, fit: LassoFit, lam_ratio: float
) -> list[Floats]:
    """Residuals over their penalties, at B = 0 and after the first and the last regression.

    The fit is that of any larger design whose other columns have ‖xᵀ R‖ ≤ 1 for each.
    """
    if not fit.lam:
        return []
    targets = reduced.scores[:, : fit.first.values.shape[1]]
    residuals = [targets * lam_ratio, targets - design.times(fit.first)]
    if fit.solution is not fit.first:
        residuals.append(reduced.scores @ fit.prediction.C - design.times(fit.solution))
    return [R / fit.lam for R in residuals]


def ridge_gains(components: Floats, reduced: Reduced, fold: Fold, ridges: Floats) -> Floats:
    """The held-out gains of reduced-rank ridge regression, ridge terms × ranks from 1.

    Ridge terms are multiples of the mean eigenvalue of Xᵀ X. The responses must have been reduced
    in the units of the error, where each column adds to the gain on its own.
    """
    variances, moments = _ridge_sums(components, reduced, fold)
    held_out, gains = components[fold.test], []
    for ridge in ridges * variances.sum() / max(len(variances), 1):
        F = held_out / (variances + ridge) @ moments
        gains.append(np.sum(F * (2 * reduced.cross - F * reduced.metric.diagonal()), axis=0))
    return np.cumsum(gains, axis=1)


@dataclass(frozen=True)
class RidgeFit:
    """The estimate is X Xᵀ dual (W C)ᵀ, for the standardised X."""

    dual: Floats | None  # only of a fit to all the samples
    scores: Floats  # X Xᵀ dual, on all rows
    prediction: Prediction


def fit_ridge(
    components: Floats, reduced: Reduced, fold: Fold, rank: int, ridge: float
) -> RidgeFit:
    variances, moments = _ridge_sums(components, reduced, fold)
    C = np.eye(moments.shape[1], min(rank, moments.shape[1]))
    ridge *= variances.sum() / max(len(variances), 1)
    weights = moments @ C / (variances + ridge)[:, None]
    scores = components @ weights
    F = scores[fold.test]
    gain = np.sum(F * (2 * reduced.cross @ C - F @ (C.T @ reduced.metric @ C)))
    dual = None
    if not len(fold.test):
        # Rounding leaves some of the first components in the last, which X Xᵀ would magnify.
        U = np.linalg.qr(components[fold.train])[0]
        dual = fold.embed(U / (variances + ridge) @ (U.T @ reduced.scores[fold.train] @ C))
    return RidgeFit(dual, scores, Prediction(F, C, float(gain)))


def smoothed(components: Floats, reduced: Reduced, fold: Fold, ridge: float) -> Reduced:
    """With each response halfway to its ridge regression on all of X, which has less noise."""
    fitted = fit_ridge(components, reduced, fold, reduced.scores.shape[1], ridge).scores
    return replace(reduced, scores=(reduced.scores + fitted) / 2)


def _ridge_sums(components: Floats, reduced: Reduced, fold: Fold) -> tuple[Floats, Floats]:
    return _squares(components, fold), components[fold.train].T @ reduced.scores[fold.train]


def _squares(components: Floats, fold: Fold) -> Floats:
    return np.square(components[fold.train]).sum(axis=0)


@dataclass(frozen=True)
class Outsider:
    """An estimate F Vᵀ whose V is not made from W. It is in the units of the error."""

    scores: Floats  # F on all rows
    targets: Floats  # Y V on all rows
    gram: Floats  # Vᵀ V

    def times(self, weight: float) -> "Outsider":
        return replace(self, scores=weight * self.scores)

    def beside(self, reduced: Reduced) -> Floats:
        """The Gram matrix of W and V side by side."""
        across = reduced.dual.T @ self.targets
        return np.block([[reduced.metric, across], [across.T, self.gram]])


def inner_products(
    reduced: Reduced, fold: Fold, predictions: list[Prediction], other: Outsider | None
) -> Floats:
    """The Gram matrix of held-out predictions, in the units of the error. ``other`` comes last."""
    metric = reduced.metric
    if other is not None:
        width, rank, metric = len(metric), len(other.gram), other.beside(reduced)
        predictions = [replace(a, C=np.pad(a.C, ((0, rank), (0, 0)))) for a in predictions]
        own = np.eye(width + rank, rank, -width)
        predictions.append(Prediction(other.scores[fold.test], own, np.nan))
    return np.array(
        [
            [np.vdot(a.scores.T @ b.scores, a.C.T @ metric @ b.C) for b in predictions]
            for a in predictions
        ]
    )


def gains_by_rank(
    reduced: Reduced, fold: Fold, terms: list[tuple[Floats, Floats]], other: Outsider | None
) -> Floats:
    """The held-out gains of the truncations of a sum of terms F (W C)ᵀ, and of any ``other``."""
    nothing = reduced.scores[:, :0], reduced.metric[:, :0]
    scores, C = map(np.hstack, zip(nothing, *terms, strict=True))
    if C.shape[1] > len(C):
        scores, C = scores @ C.T, np.eye(len(C))
    metric, cross = reduced.metric, reduced.cross
    if other is not None:
        metric, cross = other.beside(reduced), np.hstack([cross, other.targets[fold.test]])
        scores, C = np.hstack([scores, other.scores]), block_diag(C, np.eye(len(other.gram)))
    metric = C.T @ metric @ C
    gram = C.T @ C if other is None else metric
    return truncated_gains(scores, LoadingSums(gram, metric, scores[fold.test].T @ cross @ C), fold)
