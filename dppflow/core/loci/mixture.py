"""Scores z = effect + N(0, 1) under a learnt mixture of a point mass and normal slabs.

This is adaptive shrinkage (Stephens 2017). Scores come as patterns × responses, and a response
follows at most one pattern.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from dppflow.core.arrays import Floats
from dppflow.core.compiled import kernel

# The slabs' standard deviations, in standard errors. An effect of the first size cannot be told
# from a slightly misjudged noise level, so it helps to predict but is never a discovery.
SLABS = np.array([1.0, 2.0, 4.0, 8.0, 16.0, 64.0])
_NULL_COUNT = 9.0  # Stephens's penalty, which settles doubt in favour of no effect
_MOST_LEARNT_FROM = 8192  # strong responses, and as many of the others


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
    counts = np.ones(z.shape[1])
    if z.shape[1] > 2 * _MOST_LEARNT_FROM:  # evenly spaced ranks stand for the weak responses
        order = np.argsort(-np.abs(z).max(axis=0), kind="stable")
        rest = len(order) - _MOST_LEARNT_FROM
        ranks = ((np.arange(_MOST_LEARNT_FROM) + 0.5) * rest / _MOST_LEARNT_FROM).astype(int)
        kept = np.r_[order[:_MOST_LEARNT_FROM], order[_MOST_LEARNT_FROM + ranks]]
        counts = np.repeat([1.0, rest / _MOST_LEARNT_FROM], _MOST_LEARNT_FROM)
        z, handicap = z[:, kept], handicap[:, kept]
    logs = log_bayes_factors(z * z, SLABS) - handicap[..., None]
    logs = np.vstack([np.zeros(len(counts)), logs.transpose(0, 2, 1).reshape(-1, len(counts))])
    likelihoods = np.exp(np.maximum(logs - logs.max(axis=0), -200.0))
    size = len(logs) - 1
    slabs = np.full(size, 0.1 / size) if start is None else start.ravel()
    slabs = np.maximum(slabs, 0.1 / (counts.sum() + _NULL_COUNT) / size)  # zero is a fixed point
    weights = np.r_[max(1 - slabs.sum(), 1e-3), slabs]
    return _maximise(likelihoods, counts, weights / weights.sum())[1:].reshape(len(z), len(SLABS))


def _maximise(likelihoods: Floats, counts: Floats, weights: Floats) -> Floats:
    """EM with squared extrapolation (Varadhan and Roland 2008), to a thousandth of a nat."""
    total = counts.sum() + _NULL_COUNT

    def step(weights: Floats) -> tuple[Floats, float]:
        density = weights @ likelihoods
        expected = weights * (likelihoods @ (counts / density))
        expected[0] += _NULL_COUNT
        return expected / total, counts @ np.log(density) + _NULL_COUNT * np.log(weights[0])

    best = -np.inf
    for _ in range(50):
        first, value = step(weights)
        if value - best < 1e-3:
            break
        second, best = step(first)
        change, bend = first - weights, second - 2 * first + weights
        length = max(np.sqrt((change @ change) / max(bend @ bend, 1e-300)), 1.0)
        leap = np.maximum(weights + 2 * length * change + length**2 * bend, second / 10)
        third, value = step(leap / leap.sum())
        weights = third if value > best else second
    return first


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
    likelihoods = np.exp(log_likelihoods - log_likelihoods.max(axis=0))
    start = np.full(len(likelihoods), 1 / len(likelihoods))
    return _maximise(np.maximum(likelihoods, 1e-100), np.ones(likelihoods.shape[1]), start)
