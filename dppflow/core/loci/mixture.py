"""Scores z = effect + N(0, 1) under a learnt mixture of a point mass and normal slabs.

This is adaptive shrinkage (Stephens 2017). Scores come as patterns × responses, and a response
follows at most one pattern.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import ndtr

from dppflow.core.arrays import Floats, Indices
from dppflow.core.compiled import kernel, subroutine

# The slabs' standard deviations, in standard errors. An effect of the first size cannot be told
# from a slightly misjudged noise level, so it helps to predict but is never a discovery.
SLABS = np.array([1.0, 2.0, 4.0, 8.0, 16.0, 64.0])
_NULL_COUNT = 9.0  # Stephens's penalty, which settles doubt in favour of no effect
_SLAB_COUNT = 0.01  # of a response, given to each slab so that the best prior is unique
_STRATUM = 0.01  # the prior is learnt from one response for each such step in rank


@dataclass(frozen=True)
class Posterior:
    """Of the effects along each pattern. Arrays are patterns × responses unless stated."""

    prior: Floats  # patterns × slabs; the point mass has the rest
    log_ratios: Floats  # responses: the log likelihood of each, against no effect
    mean: Floats
    square: Floats  # the second moment
    nonzero: Floats  # the probability of an effect
    active: Floats  # the probability of an effect beyond the first slab
    positive: Floats  # of such an effect that is above zero

    @property
    def log_evidence(self) -> float:
        """Against no effect on any response."""
        return float(self.log_ratios.sum() + _NULL_COUNT * np.log1p(-self.prior.sum()))


def log_bayes_factors(squares: Floats, slabs: Floats) -> Floats:
    """Of each slab (a new last axis) against the point mass, given z²."""
    variances = slabs**2
    return (squares[..., None] * (variances / (1 + variances)) - np.log1p(variances)) / 2


def posterior(z: Floats, handicap: Floats) -> Posterior:
    """Learn the prior and apply it. ``handicap`` is taken off each log Bayes factor."""
    prior = learn_prior(z, handicap)
    log_ratios, moments = _apply(z, handicap, prior, SLABS)
    mean, square, nonzero, active, shrinkage = moments
    positive = active * ndtr(z * np.sqrt(shrinkage))
    return Posterior(prior, log_ratios, mean, square, nonzero, active, positive)


def learn_prior(z: Floats, handicap: Floats) -> Floats:
    """The slabs' weights, by penalised maximum likelihood."""
    ranks, counts = _strata(z.shape[1])
    kept = np.argsort(-(z * z / 2 - handicap).max(axis=0))[ranks]
    z, handicap = z[:, kept], handicap[:, kept]
    logs = log_bayes_factors(z * z, SLABS) - handicap[..., None]
    logs = np.vstack([np.zeros(len(counts)), logs.transpose(0, 2, 1).reshape(-1, len(counts))])
    return _maximise(_likelihoods(logs), counts)[1:].reshape(len(z), len(SLABS))


def _likelihoods(logs: Floats) -> Floats:
    return np.ascontiguousarray(np.exp(np.maximum(logs - logs.max(axis=0), -200.0)))


@lru_cache(maxsize=4)
def _strata(m: int) -> tuple[Indices, Floats]:
    """Ranks that stand for all m, and how many for each. The strongest stand for themselves."""
    edges = [0]
    while edges[-1] < m:
        edges.append(min(edges[-1] + max(int(_STRATUM * edges[-1]), 1), m))
    counts = np.diff(edges)
    return edges[:-1] + counts // 2, counts.astype(float)


@kernel
def _maximise(likelihoods: Floats, counts: Floats) -> Floats:
    """The weights of the alternatives (rows), by a primal-dual Newton method.

    It runs to rounding error. EM crawls here, and where it stopped would depend on the chunks.
    """
    size, m = likelihoods.shape
    extra = np.full(size, _SLAB_COUNT)
    extra[0] = _NULL_COUNT
    total = counts.sum() + extra.sum()
    weights, duals = np.full(size, 1 / size), np.full(size, total)
    scaled, density = np.empty((size, m)), np.empty(m)
    gradient, hessian = np.empty(size), np.empty((size, size))
    for _ in range(200):
        density[:] = 0.0
        for a in range(size):
            for j in range(m):
                density[j] += weights[a] * likelihoods[a, j]
        barrier = np.maximum(extra, 0.2 * (weights[1:] * duals[1:]).mean())
        for a in range(size):
            slope = barrier[a] / weights[a] - total
            for j in range(m):
                scaled[a, j] = likelihoods[a, j] / density[j]
                slope += counts[j] * scaled[a, j]
            gradient[a] = slope
            for b in range(a + 1):
                bend = 0.0
                for j in range(m):
                    bend += counts[j] * scaled[a, j] * scaled[b, j]
                hessian[a, b] = bend
            hessian[a, a] += duals[a] / weights[a]
        step = _solve(hessian, gradient) / weights
        dual_step = barrier / (weights * duals) - 1 - step
        weights = weights * (1 + step / max(-step.min() / 0.9, 1.0))
        duals = duals * (1 + dual_step / max(-dual_step.min() / 0.9, 1.0))
        if max(np.abs(step).max(), np.abs(dual_step).max()) < 1e-6:
            break
    return weights / weights.sum()


@subroutine
def _solve(lower: Floats, right: Floats) -> Floats:
    """By elimination, in place. Numba's own solver takes several seconds to compile."""
    for a in range(len(right)):
        for b in range(a + 1, len(right)):
            share = lower[b, a] / lower[a, a]
            right[b] -= share * right[a]
            for c in range(a + 1, b + 1):
                lower[b, c] -= share * lower[c, a]
    for a in range(len(right) - 1, -1, -1):
        for b in range(a + 1, len(right)):
            right[a] -= lower[b, a] * right[b]
        right[a] /= lower[a, a]
    return right


@kernel
def _apply(z: Floats, handicap: Floats, prior: Floats, slabs: Floats) -> tuple[Floats, Floats]:
    patterns, m = z.shape
    shrink = slabs**2 / (1 + slabs**2)
    base = np.log(np.maximum(prior, 1e-300)) + np.log1p(-shrink) / 2
    log_null = np.log1p(-prior.sum())
    moments = np.zeros((5, patterns, m))
    mean, square, nonzero = moments[0], moments[1], moments[2]
    active, shrinkage = moments[3], moments[4]
    chances, log_ratios = np.empty((patterns, len(slabs))), np.empty(m)
    for j in range(m):
        top = log_null
        for a in range(patterns):
            for s in range(len(slabs)):
                chances[a, s] = base[a, s] + shrink[s] * z[a, j] ** 2 / 2 - handicap[a, j]
                top = max(top, chances[a, s])
        total = np.exp(log_null - top)
        for a in range(patterns):
            for s in range(len(slabs)):
                gap = chances[a, s] - top
                chances[a, s] = np.exp(gap) if gap > -25 else 0.0
                total += chances[a, s]
        log_ratios[j] = top + np.log(total)
        for a in range(patterns):
            for s in range(len(slabs)):
                chance = chances[a, s] / total
                mean[a, j] += chance * shrink[s] * z[a, j]
                square[a, j] += chance * shrink[s] * (1 + shrink[s] * z[a, j] ** 2)
                nonzero[a, j] += chance
                if s:
                    active[a, j] += chance
                    shrinkage[a, j] += chance * shrink[s]
            shrinkage[a, j] /= max(active[a, j], 1e-300)
    return log_ratios, moments


def mixing_weights(log_likelihoods: Floats) -> Floats:
    """The prior over alternatives (rows) that best explains many responses, favouring the first."""
    return _maximise(_likelihoods(log_likelihoods), np.ones(log_likelihoods.shape[1]))
