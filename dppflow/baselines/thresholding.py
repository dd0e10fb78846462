"""TSVD's iteration, run for many pairs of thresholds at once so that its products are large."""

from dataclasses import dataclass

import numpy as np

from dppflow.baselines.reduction import Reduction
from dppflow.core.arrays import Floats, Mask
from dppflow.core.compiled import kernel
from dppflow.core.vectors import add_multiple, dot

_NEGLIGIBLE = 1e-6


@dataclass(frozen=True)
class Layers:
    """The coefficients Σ_k d_k u_k v_k', with unit vectors in the rows of U and V."""

    U: Floats
    d: Floats
    V: Floats


@dataclass(frozen=True)
class Run:
    layers: Layers
    error: float  # the sum of squares left
    converged: bool


def iterate(
    data: Reduction, start: Layers, thresholds: Floats, max_iter: int, tol: float
) -> list[Run | None]:
    """Run from ``start`` with each row (θ1, θ2) of ``thresholds``; None where a layer vanished.

    The arrays have one run, then one layer, on their first two axes.
    """
    X, Y = data.X, data.Y
    step = X / data.singular[0] ** 2
    total = data.outside + np.sum(Y**2)
    runs: list[Run | None] = [None] * len(thresholds)
    going = np.arange(len(thresholds))
    U, d, V, scores, targets = (
        np.repeat(part[None], len(going), axis=0)
        for part in (start.U, start.d, start.V, start.U @ X.T, start.V @ Y.T)
    )
    for iteration in range(1, max_iter + 1):
        new_U = _times(targets - scores * d[..., None], step)
        new_U += U * d[..., None]
        sound = _sparse_basis(new_U, thresholds[going, 0], np.empty_like(d))
        new_V = _times(_dual_basis(_times(new_U, X.T), sound), Y)
        new_d = np.empty_like(d)
        sound &= _sparse_basis(new_V, thresholds[going, 1], new_d)
        converged = _tidy(new_U, new_d, new_V, U, d, V) <= tol

        U, d, V = new_U, new_d, new_V
        scores, targets = _times(U, X.T), _times(V, Y.T)
        done = ~sound | converged | (iteration == max_iter)
        for i in np.flatnonzero(done & sound):
            fit = scores[i] * d[i, :, None]
            error = total - 2 * np.vdot(fit, targets[i]) + np.vdot(fit @ fit.T, V[i] @ V[i].T)
            layers = Layers(U[i].copy(), d[i].copy(), V[i].copy())
            runs[going[i]] = Run(layers, max(error, 1e-14 * total), bool(converged[i]))
        if done.all():
            break
        if done.any():
            going = going[~done]
            U, d, V, scores, targets = (part[~done] for part in (U, d, V, scores, targets))
    return runs


def _times(stack: Floats, matrix: Floats) -> Floats:
    return (stack.reshape(-1, stack.shape[2]) @ matrix).reshape(*stack.shape[:2], -1)


def _dual_basis(scores: Floats, sound: Mask) -> Floats:
    """(S S')⁻¹ S for each run's scores S. Runs where it does not exist leave ``sound``."""
    gram = scores @ scores.transpose(0, 2, 1)
    spectrum = np.linalg.eigvalsh(gram)
    sound &= spectrum[:, 0] > 1e-14 * spectrum[:, -1]
    gram[~sound] = np.eye(gram.shape[1])
    return np.linalg.inv(gram) @ scores


@kernel
def _sparse_basis(stack: Floats, thresholds: Floats, lengths: Floats) -> Mask:
    """Threshold and orthonormalise each run's layers in place; say which runs kept them all.

    ``lengths`` receives the length of each thresholded vector along the vector that it became.
    """
    sound = np.ones(len(stack), np.bool_)
    kept, everywhere = np.empty(stack.shape[2]), np.ones(stack.shape[2])
    for run in range(len(stack)):
        for k in range(stack.shape[1]):
            vector = stack[run, k]
            cut = thresholds[run] * np.sqrt(dot(vector, vector))
            for i in range(len(vector)):
                kept[i] = vector[i] = vector[i] if abs(vector[i]) > cut else 0.0
            for earlier in range(k):
                _sweep(vector, stack[run, earlier], kept)
            if dot(vector, vector) <= 1e-24 * dot(kept, kept):
                add_multiple(vector, 1.0, kept)
                for earlier in range(k):
                    _sweep(vector, stack[run, earlier], everywhere)
            norm = np.sqrt(dot(vector, vector))
            if norm**2 > 1e-24 * dot(kept, kept):
                for i in range(len(vector)):
                    vector[i] /= norm
            else:
                sound[run] = False
            lengths[run, k] = abs(dot(vector, kept))
    return sound


@kernel
def _sweep(vector: Floats, earlier: Floats, support: Floats) -> None:
    """Make a vector orthogonal to an earlier one, changing it only where ``support`` is not 0."""
    overlap = size = 0.0
    for i in range(len(vector)):
        overlap += vector[i] * earlier[i]
        size += earlier[i] * earlier[i] if support[i] != 0 else 0.0
    factor = overlap / size if size > 0 else 0.0
    for i in range(len(vector)):
        vector[i] -= factor * earlier[i] if support[i] != 0 else 0.0


@kernel
def _tidy(U: Floats, d: Floats, V: Floats, old_U: Floats, old_d: Floats, old_V: Floats) -> Floats:
    """Sort the layers and zero negligible entries, in place; return how far each run moved."""
    changes = np.empty(len(d))
    for run in range(len(d)):
        for k in range(1, d.shape[1]):
            while k and d[run, k] > d[run, k - 1]:
                d[run, k], d[run, k - 1] = d[run, k - 1], d[run, k]
                _swap(U[run, k], U[run, k - 1])
                _swap(V[run, k], V[run, k - 1])
                k -= 1
        changes[run] = (
            _change(U[run].reshape(-1), old_U[run].reshape(-1), _NEGLIGIBLE)
            + _change(V[run].reshape(-1), old_V[run].reshape(-1), _NEGLIGIBLE)
            + _change(d[run], old_d[run], 0.0)
        )
    return changes


@kernel
def _swap(first: Floats, second: Floats) -> None:
    for i in range(len(first)):
        first[i], second[i] = second[i], first[i]


@kernel
def _change(new: Floats, old: Floats, negligible: float) -> float:
    moved = size = 0.0
    for i in range(len(new)):
        new[i] = new[i] if abs(new[i]) > negligible else 0.0
        moved += (new[i] - old[i]) ** 2
        size += new[i] ** 2
    return moved / size if size > 0 else np.inf
