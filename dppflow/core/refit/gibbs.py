"""Gibbs sampling of which rows of B are non-zero, with their values and π integrated out.

In the coordinates of the slab's axes, component k has K_k = (I + slab_k X_S X_Sᵀ)⁻¹ for the
support S. The chain keeps Xᵀ K_k X and Xᵀ K_k T_k, from which the odds of every row follow at once.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dppflow.core.arrays import Floats, Mask
from dppflow.core.compiled import kernel, subroutine

_SWEEPS = 600
_HOT = 0.7  # the first inverse temperature, so that the chain can leave the support it was given
_MOST_WORK = 1e8  # multiplications
_LARGEST_RATIO = 1e6  # of the slab's variance to a row's noise; beyond it the updates cancel


@dataclass(frozen=True)
class Averages:
    """Over the second half of the chain."""

    inclusion: Floats
    mean: Floats
    moment: Floats  # E[Bᵀ B]
    freedom: float  # the variance of X B, summed over samples and averaged over components
    last: Mask


def sample_supports(
    gram: Floats,
    gradient: Floats,
    slab: Floats,
    start: Mask,
    n_predictors: int,
    seed: Sequence[int],
) -> Averages | None:
    """From Xᵀ X and Xᵀ T. None if so many rows are in doubt that it would take too long."""
    size, rank = gradient.shape
    moves = int(_MOST_WORK / (rank * size**2))
    if 2 * start.sum() > moves or slab.max() * gram.diagonal().max() > _LARGEST_RATIO:
        return None
    draws = np.random.default_rng(seed).logistic(size=(_SWEEPS, size))
    draws /= np.minimum(np.linspace(_HOT, 2 - _HOT, _SWEEPS), 1)[:, None]
    grams, gradients = np.tile(gram, (rank, 1, 1)), gradient.T.copy()
    on, means, variances = _chain(grams, gradients, slab, start, draws, n_predictors, moves)
    if not len(on):
        return None
    mean, count = means.mean(axis=0), len(on)
    used = np.flatnonzero(on.any(axis=0))
    deviations = (means - mean)[:, used].swapaxes(1, 2).reshape(count * rank, len(used))
    between = np.sum(deviations @ gram[np.ix_(used, used)] * deviations) / count
    within = on.sum() / count - variances / count / np.maximum(slab, 1e-300)
    flat = means[:, used].reshape(-1, rank)
    moment = (flat.T @ flat + np.diag(variances)) / count
    freedom = (between + within[slab > 0].sum()) / rank
    return Averages(on.mean(axis=0), mean, moment, float(freedom), on[-1])


@kernel
def _chain(
    grams: Floats,
    gradients: Floats,
    slab: Floats,
    start: Mask,
    draws: Floats,
    total: int,
    moves: int,
) -> tuple[Mask, Floats, Floats]:
    """The kept supports, E[B] given each, and their rows' summed variances.

    There are no supports if the ``moves`` ran out.
    """
    (sweeps, size), rank = draws.shape, len(slab)
    skipped = sweeps // 2
    supports = np.zeros((sweeps - skipped, size), dtype=np.bool_)
    means, variances = np.zeros((sweeps - skipped, size, rank)), np.zeros(rank)
    on, count = start.copy(), 0
    for j in range(size):
        if on[j]:
            _move(grams, gradients, slab, j, 1.0)
            count += 1
    odds, known = np.empty(size), np.zeros(size, dtype=np.bool_)
    for sweep in range(sweeps):
        for j in range(size):
            sign = -1.0 if on[j] else 1.0
            if not known[j]:
                odds[j] = _log_odds(grams, gradients, slab, j, sign, count - on[j], total)
                known[j] = True
            if (odds[j] > draws[sweep, j]) != on[j]:
                moves -= 1
                if moves < 0:
                    return supports[:0], means, variances
                _move(grams, gradients, slab, j, sign)
                on[j], known[:] = not on[j], False
                count += int(sign)
        if sweep >= skipped:
            for j in range(size):
                supports[sweep - skipped, j] = on[j]
                for k in range(rank if on[j] else 0):
                    means[sweep - skipped, j, k] = slab[k] * gradients[k, j]
                    variances[k] += slab[k] * (1 - slab[k] * grams[k, j, j])
    return supports, means, variances


@subroutine
def _log_odds(
    grams: Floats, gradients: Floats, slab: Floats, j: int, sign: float, others: int, total: int
) -> float:
    """Of row j being in the support, given the others. π is Beta(1, total + 1) beforehand."""
    odds = np.log((others + 1) / (2 * total - others))
    for k in range(len(slab)):
        factor = max(1 + sign * slab[k] * grams[k, j, j], 1e-12)
        odds += 0.5 * (slab[k] * gradients[k, j] ** 2 / factor - sign * np.log(factor))
    return odds


@kernel
def _move(grams: Floats, gradients: Floats, slab: Floats, j: int, sign: float) -> None:
    """Add row j to the support, or with a negative sign take it out."""
    for k in range(len(slab)):
        gram, column, gradient = grams[k], grams[k, j].copy(), gradients[k, j]
        gain = sign * slab[k] / max(1 + sign * slab[k] * column[j], 1e-12)
        for a in range(len(column)):
            factor = gain * column[a]
            gradients[k, a] -= factor * gradient
            for b in range(len(column)):
                gram[a, b] -= factor * column[b]
