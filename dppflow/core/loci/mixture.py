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
_STRATUM = 0.01  # the prior is learnt from one response for each such step in rank


@dataclass(frozen=True)
class Posterior:
    """Of the effects along each pattern. Arrays are patterns × responses unless stated."""

    prior: Floats  # patterns × slabs; the point mass has the rest
    log_evidence: float  # against no effect on any response
    mean: Floats
    square: Floats  # the second moment
    nonzero: Floats  # the probability of an effect
    active: Floats  # the probability of an effect beyond the first slab
    positive: Floats  # of such an effect that is above zero
    precision: Floats  # responses: the expected 1 / Var(z), a weight for what else z holds


def log_bayes_factors(squares: Floats, slabs: Floats) -> Floats:
    """Of each slab (a new last axis) against the point mass, given z²."""
    variances = slabs**2
    return (squares[..., None] * (variances / (1 + variances)) - np.log1p(variances)) / 2


def posterior(z: Floats, handicap: Floats, start: Floats | None = None) -> Posterior:
    """Learn the prior and apply it. ``handicap`` is taken off each log Bayes factor."""
    prior = learn_prior(z, handicap, start)
    log_evidence, moments, precision = _apply(z, handicap, prior, SLABS)
    mean, square, nonzero, active, shrinkage = moments
    log_evidence += _NULL_COUNT * np.log1p(-prior.sum())
    positive = active * ndtr(z * np.sqrt(shrinkage))
    return Posterior(prior, float(log_evidence), mean, square, nonzero, active, positive, precision)


def learn_prior(z: Floats, handicap: Floats, start: Floats | None) -> Floats:
    """The slabs' weights, by penalised maximum likelihood."""
    ranks, counts = _strata(z.shape[1])
    kept = np.argsort(-(z * z / 2 - handicap).max(axis=0))[ranks]
    z, handicap = z[:, kept], handicap[:, kept]
    logs = log_bayes_factors(z * z, SLABS) - handicap[..., None]
    logs = np.vstack([np.zeros(len(counts)), logs.transpose(0, 2, 1).reshape(-1, len(counts))])
    likelihoods = _likelihoods(logs)
    size = len(logs) - 1
    slabs = np.full(size, 0.1 / size) if start is None else start.ravel()
    slabs = np.maximum(slabs, 0.1 / (counts.sum() + _NULL_COUNT) / size)  # zero is a fixed point
    weights = np.r_[max(1 - slabs.sum(), 1e-3), slabs]
    return _maximise(likelihoods, counts, weights / weights.sum())[1:].reshape(len(z), len(SLABS))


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
def _maximise(likelihoods: Floats, counts: Floats, weights: Floats) -> Floats:
    """EM with squared extrapolation (Varadhan and Roland 2008), to a thousandth of a nat."""
    best, first = -np.inf, weights
    for _ in range(50):
        first, value = _step(likelihoods, counts, weights)
        if value - best < 1e-3:
            break
        second, best = _step(likelihoods, counts, first)
        change, bend = first - weights, second - 2 * first + weights
        length = max(np.sqrt((change * change).sum() / max((bend * bend).sum(), 1e-300)), 1.0)
        leap = np.maximum(weights + 2 * length * change + length**2 * bend, second / 10)
        third, value = _step(likelihoods, counts, leap / leap.sum())
        weights = third if value > best else second
    return first


@subroutine
def _step(likelihoods: Floats, counts: Floats, weights: Floats) -> tuple[Floats, float]:
    """The next weights, and the penalised log likelihood of these."""
    density, expected = np.zeros(len(counts)), np.zeros(len(weights))
    for state in range(len(weights)):
        for j in range(len(counts)):
            density[j] += weights[state] * likelihoods[state, j]
    value = _NULL_COUNT * np.log(weights[0])
    for j in range(len(counts)):
        value += counts[j] * np.log(density[j])
        density[j] = counts[j] / density[j]
    for state in range(len(weights)):
        total = 0.0
        for j in range(len(counts)):
            total += likelihoods[state, j] * density[j]
        expected[state] = weights[state] * total
    expected[0] += _NULL_COUNT
    return expected / expected.sum(), value


@kernel
def _apply(
    z: Floats, handicap: Floats, prior: Floats, slabs: Floats
) -> tuple[float, Floats, Floats]:
    patterns, m = z.shape
    shrink = slabs**2 / (1 + slabs**2)
    base = np.log(np.maximum(prior, 1e-300)) + np.log1p(-shrink) / 2
    log_null = np.log1p(-prior.sum())
    moments, precision = np.zeros((5, patterns, m)), np.empty(m)
    mean, square, nonzero = moments[0], moments[1], moments[2]
    active, shrinkage = moments[3], moments[4]
    chances, log_evidence = np.empty((patterns, len(slabs))), 0.0
    for j in range(m):
        top = log_null
        for a in range(patterns):
            for s in range(len(slabs)):
                chances[a, s] = base[a, s] + shrink[s] * z[a, j] ** 2 / 2 - handicap[a, j]
                top = max(top, chances[a, s])
        total = precision[j] = np.exp(log_null - top)
        for a in range(patterns):
            for s in range(len(slabs)):
                gap = chances[a, s] - top
                chances[a, s] = np.exp(gap) if gap > -25 else 0.0
                total += chances[a, s]
        log_evidence += top + np.log(total)
        precision[j] /= total
        for a in range(patterns):
            for s in range(len(slabs)):
                chance = chances[a, s] / total
                mean[a, j] += chance * shrink[s] * z[a, j]
                square[a, j] += chance * shrink[s] * (1 + shrink[s] * z[a, j] ** 2)
                precision[j] += chance * (1 - shrink[s])
                nonzero[a, j] += chance
                if s:
                    active[a, j] += chance
                    shrinkage[a, j] += chance * shrink[s]
            shrinkage[a, j] /= max(active[a, j], 1e-300)
    return log_evidence, moments, precision


def mixing_weights(log_likelihoods: Floats) -> Floats:
    """The prior over alternatives (rows) that best explains many responses, favouring the first."""
    likelihoods = _likelihoods(log_likelihoods)
    start = np.full(len(likelihoods), 1 / len(likelihoods))
    return _maximise(likelihoods, np.ones(likelihoods.shape[1]), start)
