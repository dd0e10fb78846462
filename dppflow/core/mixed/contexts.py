"""Noise whose variance differs between contexts, which would otherwise pass for an interaction."""

import numpy as np
from scipy.special import chdtrc

from dppflow.core.arrays import Floats
from dppflow.core.linalg import orthonormal, squares, without

# Variances are left equal, as other tools have them, unless they plainly differ or would make an
# interaction's χ² this much too large. At that, a P of 1e-6 is really 1e-5.
_PLAIN, _INFLATION = 1e-3, 1.2
_ROUNDS = 8
_STEP = 0.05  # of a log variance, to which it is rounded so that responses can share a model
_WIDEST = 7.0  # of a log variance about its mean: a thousandfold


def context_scale(y: Floats, terms: Floats, contexts: Floats) -> Floats | None:
    """One over each sample's relative standard deviation, or None if they may be taken as equal.

    The log variance is linear in the contexts and their squares, by a gamma regression of the
    squared residuals. The test is Koenker's (1981), which holds for heavy tails.
    """
    seen = ~np.isnan(y)
    basis = orthonormal(terms[seen])
    free = 1 - squares(basis.T)
    if free.sum() < 2 * contexts.shape[1] + 3:
        return None
    left = np.square(without(basis, y[seen] - y[seen].mean())) / np.maximum(free, 0.1)
    if np.ptp(left) == 0:
        return None
    left /= left.mean()
    shapes = np.hstack([contexts, np.square(contexts)])[seen]
    shapes = orthonormal(shapes - shapes.mean(axis=0))
    varied = contexts[seen] - contexts[seen].mean(axis=0)
    inflation = (left @ np.square(varied)) / np.maximum(squares(varied), 1e-300)
    chance = chdtrc(shapes.shape[1], np.square(shapes.T @ left).sum() / left.var())
    if not (chance < _PLAIN or inflation.max() > _INFLATION):
        return None
    logs = np.zeros(len(left))
    for _ in range(_ROUNDS):
        ratios = left * np.exp(-logs)
        logs += np.clip(shapes @ (shapes.T @ (ratios / ratios.mean())), -2, 2)
    scale = np.ones(len(y))
    scale[seen] = np.exp(-_STEP * np.round(logs.clip(-_WIDEST, _WIDEST) / _STEP) / 2)
    return scale


def context_freedom(contexts: Floats, scale: Floats) -> float:
    """Welch's degrees of freedom for an interaction, whose error rests on the rarest context."""
    weights = np.square(scale)
    shares = np.square((contexts - weights @ contexts / weights.sum()) * scale[:, None])
    sums = shares.sum(axis=0)
    return float(np.min(sums[sums > 0] ** 2 / squares(shares)[sums > 0], initial=len(scale)))
